"""A solved policy's values have the form of a learned one's. test_brute_force.py checks their numbers."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from varq_torch import InputError, solve, train


def test_they_are_the_array_that_a_learner_reaches(history):
    task = history | {"quantiles": 4, "episodes": 0}
    learned, solved = train(**task, steps=500).policy(calibrate=False), solve(**task).policy()
    assert solved.values(0)[0].tolist() == [4, 11, 11, 18]
    assert solved.values(1, steps_left=1).tolist() == [[3, 3, 3, 3], [-4, -4, 10, 10]]
    for steps_left in (1, 2):
        np.testing.assert_allclose(*(each.values([0, 1, 2, 1], steps_left) for each in (learned, solved)), atol=0.01)
    solved.start([0, 1])
    assert solved.quantiles([0.1, 0.9]).tolist() == [[4, 18], [3, 10]]


@pytest.mark.parametrize("horizon", [7, math.inf])
@pytest.mark.parametrize(
    "settings", [{}, {"bound": "upper"}, {"method": "soft", "levels": "lower"}, {"method": "soft"}]
)
def test_their_best_is_what_the_solver_predicts_and_a_pickle_keeps_them(settings, horizon):
    solution = solve("machine", gamma=0.5, horizon=horizon, quantiles=8, alpha=0.2, episodes=0, **settings)
    policy = solution.policy()
    values = policy.values(0)
    assert values[:, 1].max() == pytest.approx(solution.report.predicted)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(policy)).values(0), values)


def test_a_method_without_quantiles_says_so():
    with pytest.raises(InputError, match="none for CVaR"):
        solve("ruin", horizon=3, risk="cvar", episodes=0).policy().values(4)


def test_they_need_no_torch():
    program = "import sys, varq_torch; varq_torch.solve(horizon=2, episodes=0).policy().values(4)"
    program += "; print('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
