"""Amounts of which only a small part of the range is useful."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from varq_torch import load, train
from varq_torch.config.constants import WarpingConstants
from varq_torch.nn.focus import inward, outward
from varq_torch.training.sources.exploration import fitted_focus

SETTINGS = {"horizon": 1, "steps": 16_000, "update_every": 16, "hidden": (32, 32), "quantiles": 16}


class Small(gymnasium.vector.VectorEnv):
    """The best order is the observation, from 10 to 30 of the 2,000 that are allowed."""

    single_observation_space, single_action_space = Box(10, 30, (1,)), Box(0, 2000, (1,))

    def __init__(self, num_envs):
        self.num_envs = num_envs

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.need = self.np_random.uniform(10, 30, (self.num_envs, 1)).astype(np.float32)
        return self.need, {}

    def step(self, action):
        ended = np.ones(self.num_envs, bool)
        return self.need, -np.abs(action - self.need)[:, 0], ended, ~ended, {}


@pytest.mark.parametrize("centre", [-0.95, 0.3, 0.95])
def test_a_focus_magnifies_and_keeps_the_limits(centre):
    focus = fitted_focus(np.random.default_rng(0).uniform(centre - 0.05, centre + 0.05, (500, 1)), WarpingConstants())
    played = outward(amounts := torch.linspace(-1, 1, 201)[:, None], focus)
    assert played[[0, -1], 0].tolist() == [-1, 1] and (played.diff(dim=0) > 0).all()
    assert ((played - centre).abs() < 0.05).float().mean() > 0.2  # it was 0.05
    torch.testing.assert_close(inward(played, focus), amounts, atol=1e-4, rtol=0)
    assert fitted_focus(np.c_[np.zeros(9), np.linspace(-1, 1, 9)], WarpingConstants()) is None
    mostly_small = np.r_[np.linspace(-1, -0.9, 80), np.linspace(-0.9, 1, 20)][:, None]
    assert fitted_focus(mostly_small, WarpingConstants()) is None
    assert fitted_focus(mostly_small, WarpingConstants(), strays=0.25)[0].item() == pytest.approx(-0.95, abs=0.06)


def test_small_orders_are_learned_saved_resumed_and_exported():
    settings = SETTINGS | {"episodes": 500, "calibration": 0}
    run = train(Small, **settings)
    assert run.q.focus.any()
    policy, needs = load(run.directory).policy(), np.float32([[12], [20], [28]])
    assert run.report.var > -1.5 and policy.start(needs) == pytest.approx(needs, abs=1.5)
    with pytest.raises(ZeroDivisionError):
        train(Small, **settings, out="cut", callback=lambda at: 1 / (at.steps < 6000))
    assert train(Small, resume="cut").report.var == run.report.var
    policy.to_onnx("policy.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession("policy.onnx")
    played = session.run(None, {"observation": needs, "reward": np.zeros(3), "memory": np.zeros((3, 2))})[0]
    assert played == pytest.approx(policy.start(needs), abs=0.01)


def test_a_short_run_at_a_low_level_does_not_stick_at_the_far_limit():
    assert train(Small, **SETTINGS, alpha=0.05, seed=1, episodes=500, calibration=0).report.var > -3


def test_warping_can_be_turned_off():
    run = train(Small, **SETTINGS, episodes=0, action_warping=False, callback=lambda at: at.steps < 5200)
    assert not run.q.focus.any()
