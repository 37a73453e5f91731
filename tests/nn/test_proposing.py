"""These tests cover continuous actions. benchmarks/checks/continuous_actions.py judges how well they are learned."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple

from benchmarks.checks.continuous_actions import SALES_SETTINGS, Sales
from varq_torch import InputError, ablate, evaluate, frontier, functional, load, soft_quantile_loss, train
from varq_torch.losses import weighted_quantile_loss
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.training.monitoring.events import read_scalars

PAIR = f"{Path(__file__).parents[2] / 'models' / 'actor_critic.py'}:Pair"
BRIEF = {"steps": 300, "quantiles": 16, "batch": 16, "episodes": 20, "calibration": 0}


@pytest.mark.parametrize("risk", ["var", "cvar"])
def test_a_run_acts_and_is_measured_at_any_level(risk):
    run = train(Sales, risk=risk, **SALES_SETTINGS | BRIEF | {"steps": 640})
    policy = run.policy(0.4, acting="level")
    policy.start([0, 0])
    assert all(order in Sales.single_action_space for order in policy.step([0, 0.4], [1, 1]))
    assert policy.values(1, 1).shape == (len(policy.proposals(1, 1)), len(policy.levels))
    assert evaluate(run, alpha=0.4).alpha == 0.4


def test_unequal_targets_weigh_as_repeated_ones_do():
    prediction, target, levels = torch.randn(5, 4, requires_grad=True), torch.randn(5, 3), torch.rand(4)
    repeated = soft_quantile_loss(prediction, target[:, [0, 1, 1, 2, 2, 2]], levels, 0.3, "none")
    expected = (repeated / (levels * (1 - levels)).clamp(min=0.1)).mean()
    masses = torch.tensor([0.5, 1, 1.5])
    plain = functional.quantile_loss(prediction, target, levels, 0.3, 0.3, masses)
    for loss in (
        (plain / (levels * (1 - levels)).clamp(min=0.1)).mean(),
        weighted_quantile_loss(functional.quantile_loss, prediction, target, levels, 0.3, 0.3, masses, 0.1, True),
    ):
        torch.testing.assert_close(loss, expected)
        torch.testing.assert_close(
            *(torch.autograd.grad(each, prediction, retain_graph=True) for each in (loss, expected))
        )


SPACES = {
    "matrix": Box(np.float32([[0.1, -3], [5, 5]]), np.float32([[0.7, 3], [5, 9]])),
    "scalar": Box(0, 1, (), np.float64),
    "whole": Box(-2, 40, (2,), np.int32),
    "large": MultiDiscrete([100, 100], start=[1, 0]),
    "nested": Dict(size=Box(0, 9, (1,)), more=Tuple([Discrete(3, start=-1), MultiDiscrete([4, 4])])),
}


class Strict(gymnasium.Env):
    observation_space = Box(0, 1, (1,))

    def __init__(self, actions):
        self.action_space = actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = self.np_random.random(1, np.float32)
        return self.seen, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = gymnasium.spaces.flatten(self.action_space, action)[0] * (self.seen[0] - 0.5)
        return self.reset()[0], reward, False, False, {}


@pytest.mark.parametrize("name", SPACES)
def test_a_policy_returns_what_the_environment_takes(name):
    space = SPACES[name]
    codec = ContinuousActions(space)
    ends = codec.to_env_units(np.array([[-1.0], [1.0]]).repeat(codec.dimension, axis=1))
    assert np.array_equal(ends, [codec.low, codec.high])
    policy = load(train(Strict(space), horizon=3, hidden=(8,), **BRIEF).directory).policy()
    assert space.contains(policy.start([0.5]))
    assert gymnasium.vector.utils.batch_space(space, 2).contains(policy.start([[0.5], [0.1]]))


def test_each_whole_number_has_an_equal_share():
    numbers = ContinuousActions(Box(0, 3, (1,), int)).decode(np.linspace(-1, 1, 400)[:, None])
    assert np.bincount(numbers[:, 0]).tolist() == [100] * 4


@pytest.mark.parametrize(
    ("space", "settings", "message"),
    [
        (Box(0, np.inf, (1,)), {}, "no limits.*TransformAction"),
        (Box(0, 1, (1,)), {"model": "implicit"}, "needs discrete"),
        (Discrete(2), {"acting": "level"}, "for continuous"),
        (gymnasium.spaces.Text(3), {}, "not supported"),
        (Box(0, 1, (1,)), {"model": PAIR.replace("actor_critic.py:Pair", "residual.py:Residual")}, "proposals, quant"),
    ],
)
def test_what_cannot_work_is_refused(space, settings, message):
    with pytest.raises(InputError, match=message):
        train(Strict(space), horizon=3, **BRIEF, **settings)


@pytest.mark.parametrize(
    ("name", "settings"), [("matrix", {"hidden": (8,)}), ("nested", {"model": PAIR, "risk": "cvar"})]
)
def test_onnx_runtime_plays_the_same_actions(name, settings):
    runtime = pytest.importorskip("onnxruntime")
    policy = train(Strict(SPACES[name]), horizon=3, **BRIEF | {"steps": 900}, **settings).policy()
    policy.to_onnx("policy.onnx")
    session, rng, memory = runtime.InferenceSession("policy.onnx"), np.random.default_rng(0), np.zeros((30, 2))
    assert [each.name for each in session.get_inputs()] == ["observation", "reward", "memory"]
    for step in range(3):
        seen, reward = rng.random((30, 1), np.float32), rng.normal(size=30)
        action, memory = session.run(None, {"observation": seen, "reward": reward, "memory": memory})
        own = policy.step(reward, seen) if step else policy.start(seen)
        own = np.column_stack([own["size"], *own["more"]]) if name == "nested" else own
        assert action.dtype == own.dtype and np.ptp(own, axis=0).any()
        np.testing.assert_allclose(action, own, atol=2e-3)
    assert len(json.loads(session.get_modelmeta().custom_metadata_map["amounts"])["names"]) == 4


def test_the_other_verbs_serve_continuous_actions_and_tensorboard_shows_them():
    small = BRIEF | {"hidden": (8,), "horizon": 5}
    run = train("Pendulum-v1", **small | {"calibration": 400})
    assert (
        b"greedy_action" in next(run.directory.glob("events*")).read_bytes() and read_scalars(run.directory)["eval/var"]
    )
    assert 0 <= evaluate(run, threshold=-20, export_log="log.csv").chance <= 1
    assert len(frontier(run, alpha=(0.1, 0.5), episodes=20).rows) == 2
    with pytest.raises(InputError, match="discrete actions are learned from a log"):
        train(data="log.csv")


def test_an_ablation_and_a_weight_on_the_mean_serve_continuous_actions():
    small = BRIEF | {"hidden": (8,), "horizon": 5}
    assert train("Pendulum-v1", **small, risk="cvar", mean_weight=0.5).report.objective < 0
    result = ablate("Pendulum-v1", alpha=0.25, seeds=1, workers=1, settings=small)
    assert (
        not result.failed
        and len(load(next(Path(result.out).glob("*/iqn-neutral/*"))).policy().proposals([1, 0, 0])) == 1
    )
