"""Masks, compound actions, large numbers, early cuts and half-ported environments."""

import warnings
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from gymnasium.wrappers import MaxAndSkipObservation, TimeLimit

from varq_torch import InputError, TabularMDP, load, solve, train
from varq_torch.exceptions import PolicyWarning
from varq_torch.spaces.actions import DiscreteActions, make_action_codec

LEARN = {"steps": 2500, "quantiles": 4, "episodes": 40, "calibration": 0, "gamma": 1}
ONLY_FIRST, BLANK = np.int8([1, 0]), np.zeros(1, np.float32)


class Fixed(gymnasium.Env):
    """Always shows `seen` and `info`, and pays `pay(action)`."""

    def __init__(self, space=None, seen=BLANK, info=None, actions=None, pay=lambda action: 1 + 4 * action):
        self.observation_space, self.action_space = space or Box(0, 1, (1,)), actions or Discrete(2)
        self.seen, self.info, self.pay = seen, info, pay

    def reset(self, *, seed=None, options=None):
        return self.seen, self.info

    def step(self, action):
        assert self.action_space.contains(action)
        return self.seen, self.pay(action), False, False, self.info


class Masker(gymnasium.Wrapper):
    def action_masks(self):
        return [True, False]


def in_observation(key):
    return Fixed(Dict({"x": Box(0, 1, (1,)), key: MultiBinary(2)}), {"x": BLANK, key: ONLY_FIRST})


@pytest.mark.parametrize("env", [Fixed(info={"action_mask": ONLY_FIRST}), TimeLimit(Masker(Fixed()), 3)])
def test_a_mask_beside_the_observation_is_honoured_and_missed(env):
    run = train(env, horizon=3, **LEARN | {"steps": 300})
    assert run.report.var == run.report.mean == 3
    with pytest.warns(PolicyWarning, match="trained with action masks"):
        load(run.directory).policy().start(BLANK)
    with warnings.catch_warnings(action="error"):
        assert run.policy().start(BLANK, action_mask=ONLY_FIRST) == 0


@pytest.mark.parametrize("key", ["action_mask", "mask"])
def test_a_mask_in_the_observation_is_read_by_the_policy_too(key):
    run = train(in_observation(key), horizon=3, **LEARN | {"steps": 300})
    assert run.report.mean == 3
    with warnings.catch_warnings(action="error"):
        assert [load(run.directory).policy().start({"x": BLANK, key: mask}) for mask in np.eye(2, dtype=int)] == [0, 1]


@pytest.mark.parametrize(
    ("space", "best"), [(MultiDiscrete([2, 3], start=[0, -1]), [1, -1]), (MultiBinary((1, 2)), [[0, 1]])]
)
def test_compound_actions_are_learned_and_returned_as_they_are(space, best):
    run = train(Fixed(actions=space, pay=lambda action: float(np.array_equal(action, best))), horizon=1, **LEARN)
    policy = load(run.directory).policy()
    assert run.report.mean == 1 and space.contains(action := policy.start(BLANK)) and action.tolist() == best
    assert policy.start(np.stack([BLANK] * 3)).tolist() == [best] * 3


def test_a_mask_for_each_part_allows_their_combinations():
    actions = DiscreteActions(MultiDiscrete([2, 3]))
    for given in ([0, 1, 1, 0, 1], (np.int8([0, 1]), np.int8([1, 0, 1])), [0, 0, 0, 1, 0, 1]):
        assert actions.decode(np.flatnonzero(actions.read_mask(given, ""))).tolist() == [[1, 0], [1, 2]]
    assert (make_action_codec(MultiBinary(12)).count, make_action_codec(MultiBinary(13)).dimension) == (4096, 13)
    with pytest.raises(InputError, match="learned as continuous actions, which have no mask"):
        make_action_codec(MultiBinary(13)).read_mask([1] * 26, "A mask")


class Clock(Fixed):
    """Action 1 is right at half past the minute."""

    def reset(self, *, seed=None, options=None):
        gymnasium.Env.reset(self, seed=seed)
        return self.look(), {}

    def look(self):
        self.late = self.np_random.integers(2)
        return self.seen(np.array([1.7e9 + 30 * self.late]))

    def step(self, action):
        reward = float(action == self.late)
        return self.look(), reward, False, False, {}


@pytest.mark.parametrize("nested", [False, True])
def test_a_large_offset_loses_nothing(nested):
    space, show = Box(0, np.inf, (1,), np.float64), lambda time: {"time": time} if nested else time
    run = train(Clock(Dict(time=space) if nested else space, show), horizon=3, **LEARN)
    assert run.report.mean == 3
    assert [load(run.directory).policy().start(show(np.array([1.7e9 + late]))) for late in (0, 30)] == [0, 1]


def test_an_episode_that_is_cut_early_has_ended_for_learning_too():
    class Cash(Fixed):
        def step(self, action):
            return BLANK, 10.0 if action else 1.0, bool(action), False, {}

    settings = LEARN | {"steps": 12_000, "update_every": 16, "hidden": (16, 16), "lr": 0.01}
    report = train(lambda: MaxAndSkipObservation(TimeLimit(Cash(), 12), skip=4), **settings).report
    assert report.var == 4 + 4 + 10 and report.predicted == pytest.approx(18, abs=1.5)


def test_a_scalar_stands_for_an_array_of_one():
    assert train(Fixed(seen=0.5), horizon=1, **LEARN | {"steps": 600}).policy().start(0.5) == 1


class NoInfo(Fixed):
    def reset(self, *, seed=None, options=None):
        return self.seen


class NoSeed(Fixed):
    def reset(self):
        return self.seen, {}


@pytest.mark.parametrize(
    ("env", "message"),
    [(NoInfo, r"returns \(observation, info\); it gave"), (NoSeed, "seed=None.*unexpected keyword"),
     (lambda: SimpleNamespace(num_envs=2), "is a vector environment, but not Gymnasium's"),
     (SimpleNamespace(num_envs=2), "is a vector environment, but not Gymnasium's"),
     (Fixed(Box(0, 1, (2,)), 0.5), "does not have the shape")],
)  # fmt: skip
def test_refusals_name_the_true_cause(env, message):
    with pytest.raises(InputError, match=message):
        train(env, horizon=3)


def test_an_object_array_of_matrices_is_a_model():
    matrices = np.empty(2, object)
    matrices[:] = [np.eye(2), np.eye(2)[::-1]]
    assert TabularMDP.from_dense(matrices, np.ones((2, 2))).next_state.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("content", [np.arange(55_000, 56_000).tobytes(), np.random.default_rng(0).bytes(4000)])
def test_a_binary_file_is_called_so(tmp_path, content):
    (path := tmp_path / "model.bin").write_bytes(content)
    with pytest.raises(InputError, match="is binary"):
        solve(path)


def test_a_mask_beneath_a_wrapper_that_changes_actions_is_not_used():
    env = gymnasium.wrappers.TransformAction(Masker(Fixed(pay=lambda action: 1 - action)), lambda a: 1 - a, Discrete(2))
    with pytest.warns(UserWarning, match="changes what actions mean"):
        assert train(env, horizon=1, **LEARN).report.var == 1
