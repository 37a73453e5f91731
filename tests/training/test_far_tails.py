"""Levels such as 99% and beyond."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from varq_torch import evaluate, solve, train


class Cover(gymnasium.vector.VectorEnv):
    """Without insurance the return is uniform on [1, 2], but once in 100 it is −5. With it, the return is 0."""

    single_observation_space, single_action_space = Discrete(1), Discrete(2)

    def __init__(self, num_envs):
        self.num_envs = num_envs

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(self.num_envs, int), {}

    def step(self, insured):
        luck, ended = self.np_random.random(self.num_envs), np.ones(self.num_envs, bool)
        return 0 * insured, np.where(luck < 0.01, -5, 1 + luck) * (1 - insured), ended, ~ended, {}


@pytest.mark.parametrize("model", ["table", "mlp"])
def test_a_rare_loss_is_insured_only_at_the_levels_that_it_reaches(model):
    run = train(Cover, model=model, horizon=1, alpha=0.002, steps=100_000, update_every=128, calibration=0)
    assert (run.report.var, run.report.var_lower_bound, run.policy().start(0)) == (0, 0, 1)
    assert (run.policy(0.05).start(0), evaluate(run, alpha=0.05).var) == (0, pytest.approx(1.05, abs=0.01))
    levels, values = run.policy().levels, run.policy().values(0)[0]
    assert values[levels > 0.1] == pytest.approx(1 + levels[levels > 0.1], abs=0.1)
    asked = run.q(torch.tensor([0]), torch.tensor([0.002, 0.05]), torch.tensor([1]))[0, :, 0]
    assert asked[0] < 0 < asked[1]  # the module takes levels at their word, though its cells are uneven


def test_a_level_below_the_lowest_cell_is_warned_of():
    with pytest.warns(match="cells resolve"):
        train("ruin", alpha=0.001, quantiles=16, steps=5, episodes=0)
    with pytest.warns(match="cells resolve"):
        solve("ruin", alpha=0.001, quantiles=16, episodes=100)
