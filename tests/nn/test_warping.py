"""Action warping serves continuous actions of which only a small part of the range is useful."""

import numpy as np
import pytest
import torch

from benchmarks.checks.continuous_actions import SMALL_ORDER_SETTINGS, SmallOrders
from varq_torch import load, train
from varq_torch.config.constants import WarpingConstants
from varq_torch.nn.warping import unwarp, warp
from varq_torch.training.sources.warping import fit_warping


@pytest.mark.parametrize("centre", [-0.95, 0.3, 0.95])
def test_warping_magnifies_the_useful_range_and_keeps_the_bounds(centre):
    useful = np.random.default_rng(0).uniform(centre - 0.05, centre + 0.05, (500, 1))
    warping = fit_warping(useful, WarpingConstants())
    actions = torch.linspace(-1, 1, 201)[:, None]
    played = warp(actions, warping)

    assert played[[0, -1], 0].tolist() == [-1, 1] and (played.diff(dim=0) > 0).all()
    assert ((played - centre).abs() < 0.05).float().mean() > 0.2  # Without warping it is 0.05.
    torch.testing.assert_close(unwarp(played, warping), actions, atol=1e-4, rtol=0)


def test_actions_that_use_the_whole_range_are_not_warped():
    assert fit_warping(np.c_[np.zeros(9), np.linspace(-1, 1, 9)], WarpingConstants()) is None
    mostly_small = np.r_[np.linspace(-1, -0.9, 80), np.linspace(-0.9, 1, 20)][:, None]
    assert fit_warping(mostly_small, WarpingConstants()) is None
    assert fit_warping(mostly_small, WarpingConstants(), outliers=0.25)[0].item() == pytest.approx(-0.95, abs=0.06)


def test_warped_actions_are_saved_resumed_and_exported():
    """benchmarks/checks/continuous_actions.py trains to the end, and checks that the small orders are learned."""
    settings = SMALL_ORDER_SETTINGS | {"episodes": 500, "calibration": 0}

    def stop_soon_after_warping(at):
        return at.steps < 6400

    run = train(SmallOrders, **settings, callback=stop_soon_after_warping)
    assert run.q.focus.any()
    policy = load(run.directory).policy()
    needs = np.float32([[12], [20], [28]])

    with pytest.raises(ZeroDivisionError):
        train(SmallOrders, **settings, out="cut", callback=lambda at: 1 / (at.steps < 6000))
    assert train(SmallOrders, resume="cut", callback=stop_soon_after_warping).report.var == run.report.var

    policy.to_onnx("policy.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession("policy.onnx")
    played = session.run(None, {"observation": needs, "reward": np.zeros(3), "memory": np.zeros((3, 2))})[0]
    assert played == pytest.approx(policy.start(needs), abs=0.01)


def test_a_policy_that_is_too_wide_at_the_first_looks_is_warped_at_a_later_one(monkeypatch):
    looks = []

    def miss_twice(*arguments):
        looks.append(fit_warping(*arguments))
        return looks[-1] if len(looks) > 2 else None

    monkeypatch.setattr("varq_torch.training.sources.warping.fit_warping", miss_twice)
    settings = SMALL_ORDER_SETTINGS | {"episodes": 0}
    run = train(SmallOrders, **settings, callback=lambda at: len(looks) < 3)
    assert run.q.focus.any()


def test_warping_can_be_turned_off():
    settings = SMALL_ORDER_SETTINGS | {"episodes": 0, "action_warping": False}
    run = train(SmallOrders, **settings, callback=lambda at: at.steps < 5200)
    assert not run.q.focus.any()
