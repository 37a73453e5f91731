"""Vector environments, in each of Gymnasium's autoreset modes."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from benchmarks.trainer import make_trainer
from varq_torch import evaluate, train

BRIEF = {"gamma": 1, "steps": 2000, "quantiles": 8, "batch": 32, "episodes": 1500, "calibration": 0}


class Errand(gymnasium.Env):
    """Counts its steps, and lasts one or nine. Action 1 pays 1, and action 2 is masked."""

    observation_space, action_space = Discrete(10), Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.length = 0, self.np_random.choice([1, 9])
        return 0, {"action_mask": np.int8([1, 1, 0])}

    def step(self, action):
        self.day += 1
        return self.day, float(action), self.day == self.length, False, {"action_mask": np.int8([1, 1, 0])}


@pytest.mark.parametrize("horizon", [9, 5])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_transitions_are_true_and_measuring_does_not_favour_short_episodes(mode, horizon):
    def make():
        return SyncVectorEnv([Errand] * 7, autoreset_mode=mode)

    first, second = (make_trainer(env=make, horizon=horizon, **BRIEF) for _ in range(2))
    updates = first.updates()
    for _ in range(40):
        next(updates)
    state, losses = copy.deepcopy(first.state()), list(updates)
    second.restore(state)
    assert list(second.updates()) == losses
    real = {name: first.source.replay[name][first.source.replay["real"]] for name in first.source.replay.columns}
    assert (real["next_observation"] == real["observation"] + 1).all() and (real["reward"] == real["action"]).all()
    assert (real["steps_left"] == horizon - real["observation"]).all() and real["action"].max() == 1
    report = train(make, horizon=horizon, **BRIEF).report
    assert report.measuring_steps / 1500 == pytest.approx((1 + horizon) / 2, abs=0.3) and report.var_lower_bound == 1


def test_an_object_is_played_itself_and_left_open():
    env = gymnasium.make_vec("CartPole-v1", 16, vectorization_mode="vector_entry_point")
    run = train(env, **BRIEF | {"gamma": 0.99, "episodes": 50}, hidden=(8,))
    assert run.report.horizon == 500 and evaluate(run) == run.report and not env.closed


class OnePath(gymnasium.vector.VectorEnv):
    single_observation_space, single_action_space, num_envs = Discrete(1), Discrete(2), 50

    def __init__(self, own=0.0):
        self.own = own

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(50, int), {}

    def step(self, action):
        reward = self.np_random.normal() + self.own * self.np_random.normal(size=50)
        return np.zeros(50, int), reward, np.ones(50, bool), np.zeros(50, bool), {}


def test_rows_that_share_their_chance_are_found_out():
    brief = BRIEF | {"horizon": 1, "steps": 100}
    with pytest.warns(UserWarning, match="same episode in all its rows"):
        assert train(OnePath, **brief).report.var == pytest.approx(-0.67, abs=0.1)
    with pytest.warns(UserWarning, match="not independent"):
        assert train(lambda: OnePath(1.0), **brief).report.var_lower_bound is None
