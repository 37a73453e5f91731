"""These checks count false confidence bounds, in two cases that each take many whole runs."""

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from scipy.stats import norm

from benchmarks import bound_coverage
from varq_torch import train


class OwnGenerator(gymnasium.Env):
    """An episode is one step, which pays a normal draw from a generator that `reset` does not seed."""

    observation_space = Discrete(1)
    action_space = Discrete(1)

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict]:
        return 0, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        return 0, self.rng.normal(), True, False, {}


def check_the_bound_has_its_coverage_with_an_own_generator() -> None:
    true_var = norm.ppf(0.05)
    measured = []
    false_bounds = 0
    for seed in range(40):
        env = OwnGenerator(seed)
        run = train(env, horizon=1, steps=60, quantiles=4, calibration=0, alpha=0.05, episodes=600, max_envs=16)
        measured.append(run.report.var)
        false_bounds += run.report.var_lower_bound > true_var

    assert false_bounds <= 5, false_bounds  # Two are expected.
    assert len(set(measured)) == 40
    assert abs(np.array(measured).mean() - true_var) <= 0.05


def check_the_bound_from_a_logs_model_holds_on_heavy_tails() -> None:
    false, _, given = bound_coverage.logged("Pareto losses, index 1.5", 0.25, "model", 12, 0).split()
    assert int(false) <= 1, false
    assert given == "12", given
