"""These tests cover actions that have discrete parts beside continuous ones."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Tuple
from gymnasium.vector import SyncVectorEnv

from benchmarks.checks.mixed_actions import Menu
from varq_torch import InputError, train
from varq_torch.exceptions import VarqWarning
from varq_torch.spaces.actions import ContinuousActions, MixedActions, make_action_codec

BRIEF = {"hidden": (32, 32), "calibration": 0, "episodes": 200}


def test_a_choice_with_its_amount_is_pickled_and_exported_under_a_mask():
    """benchmarks/checks/mixed_actions.py trains for longer, and checks that the best actions are learned."""
    onnxruntime = pytest.importorskip("onnxruntime")
    labels = (1, 2, 3, 0)
    run = train(Menu, env_kwargs={"labels": labels}, steps=400, **BRIEF)
    seen = np.float32([[0, 0], [1, 0]])
    mask = Menu(labels).mask({"odd": np.arange(2)})
    policy = pickle.loads(pickle.dumps(run.policy()))
    action = policy.start(seen, mask)
    assert mask[[0, 1], action["dish"]].all()

    policy.to_onnx("policy.onnx")
    inputs = {"observation": seen, "reward": np.zeros(2), "action_mask": mask, "memory": np.zeros((2, 2))}
    played = onnxruntime.InferenceSession("policy.onnx").run(None, inputs)[0]
    np.testing.assert_allclose(played, np.c_[action["amount"], action["dish"]], atol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"algo": "iqn"}, {"risk": "cvar"}], ids=str)
def test_the_kernel_updates_as_the_torch_code_does(settings, monkeypatch):
    monkeypatch.setattr(
        "varq_torch.algorithms.base.Algorithm._uniform", lambda self, *shape: self.levels.new_full(shape, 0.5)
    )
    monkeypatch.setattr("varq_torch._kernels.watcher.code.CodeWatch.unchanged", lambda self: True)
    monkeypatch.setattr(
        "varq_torch._kernels.updates.ArrayUpdate._draw", lambda self, count: np.full(count, 0.5, np.float32)
    )
    fast, plain = (train(Menu, steps=128, compiled=each, **BRIEF | settings).q for each in ("on", "off"))
    apart = np.concatenate(
        [(one - other).detach().abs().ravel() for one, other in zip(fast.parameters(), plain.parameters(), strict=True)]
    )
    assert np.mean(apart > 2e-4) < 1e-3 and apart.max() < 2e-3  # Adam magnifies the rounding in a gradient near 0
    assert fast.module.actor_head.weight.abs().max() > 2e-3


class Desk(gymnasium.Env):
    """Its mask is nested, as the action space's `sample` takes it."""

    observation_space = Box(0, 1, (1,))

    def __init__(self, space, mask):
        self.action_space, self.mask = space, mask

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {"action_mask": self.mask}

    def step(self, action):
        assert action in self.action_space and action["side" if isinstance(action, dict) else 0] != 6
        return np.zeros(1, np.float32), 1.0, bool(self.np_random.random() < 0.4), False, {"action_mask": self.mask}


SIDE, FLAGS = Discrete(3, start=5), np.int8([1, 0, 1])


@pytest.mark.parametrize(
    ("space", "mask", "rows"),
    [
        (Dict(side=SIDE, size=Box(0, 9, (2,))), {"side": FLAGS, "size": None}, 0),
        (Dict(side=SIDE, size=Box(0, 9, (2,))), {"side": FLAGS}, 3),
        (Tuple([SIDE, Box(0, 9, (), np.int64)]), (FLAGS, None), 0),
        (Tuple([SIDE, Discrete(2)]), np.r_[FLAGS, 1, 1], 3),
    ],
)
def test_masks_are_heeded_in_every_form(space, mask, rows):
    env = (lambda: SyncVectorEnv([lambda: Desk(space, mask)] * rows)) if rows else lambda: Desk(space, mask)
    policy = train(env, horizon=3, steps=200, **BRIEF | {"episodes": 20}).policy()
    Desk(space, mask).step(policy.start([0.0], mask))


def test_every_combination_of_the_discrete_parts_is_one_choice():
    actions = make_action_codec(Tuple([SIDE, Box(2, 4, (1,)), MultiBinary(2)]))
    side, amount, flags = actions.decode(np.c_[np.full(12, 0.5), np.eye(12)])
    assert isinstance(actions, MixedActions) and (amount == 3.5).all()
    assert np.c_[side, flags].tolist() == [
        [each, first, last] for each in (5, 6, 7) for first in (0, 1) for last in (0, 1)
    ]
    with pytest.raises(InputError, match="has 5 entries for 12 actions"):
        actions.read_mask(np.ones(5), "The mask")


def test_too_many_choices_are_ranges_and_it_says_so():
    space = Dict(side=Discrete(500, start=7), size=Box(0, 1, (1,)))
    assert type(make_action_codec(space)) is ContinuousActions
    with pytest.warns(VarqWarning, match="500 combinations"):
        train(lambda: Desk(space, None), horizon=2, steps=50, **BRIEF | {"episodes": 0})
