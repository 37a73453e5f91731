import numpy as np

from varq_torch import solve, value_at_risk
from varq_torch.evaluation.calibration import calibrate
from varq_torch.evaluation.report import fresh_returns
from varq_torch.policies.target import TargetPolicy
from varq_torch.risk import Distribution
from varq_torch.seeds import Stream


def test_calibration_steps_back_from_a_jump(history):
    solution = solve(**history)
    problem, exact = solution._problem, solution._optimum.lower
    too_high = Distribution(exact.values + 0.01, exact.cumulative)

    def policy_for(target):
        return TargetPolicy(problem, solution.policy()._values, target, reset=False)

    def earned(target):
        return value_at_risk(fresh_returns(problem, policy_for(target), 4000, 0), 0.3)

    assert earned(too_high.var(0.3)) == 4
    assert earned(calibrate(problem, policy_for, too_high, 0.3, 0.3, budget=30_000, seed=0)) == 11


def test_no_two_purposes_share_episodes():
    draws = [child.random() for stream in Stream for seed in range(4) for child in stream.rng(seed).spawn(3)]
    draws += [child.random() for stage in range(3) for child in Stream.CALIBRATION.rng(0, stage).spawn(3)]
    assert len(np.unique(draws)) == len(draws)
