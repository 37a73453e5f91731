"""Short warm starts, in a task that has changed and in one that has not."""

import warnings
from functools import partial
from unittest.mock import patch

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from varq_torch import TabularMDP, load, train
from varq_torch.exceptions import LearningWarning
from varq_torch.training.monitoring.logger import Logger

BRIEF = {"steps": 3000, "episodes": 100, "calibration": 0}


class Doors(gymnasium.Env):
    """One of three doors pays 1. The observation says which, `turn` doors on, and the one after it pays `other`."""

    observation_space, action_space = Box(0, 2, (1,)), Discrete(3)

    def __init__(self, turn=0, other=0, size=1):
        self.turn, self.other, self.size = turn, other, size

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.door = self.np_random.integers(3)
        return np.float32([self.door]), {}

    def step(self, action):
        reward = (1, self.other, 0)[(action - self.door - self.turn) % 3]
        return self.reset()[0], float(self.size * reward), False, False, {}


RESCALED = partial(Doors, turn=1, size=100)


def train_for_fixture(tmp_path_factory, env, **settings):
    """Train without plots and evaluations. The autouse patches that skip them do not reach a module's fixtures."""
    with patch.object(Logger, "_evaluate"), patch.object(Logger, "record_results"):
        return train(env, out=tmp_path_factory.mktemp("run"), **settings)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return train_for_fixture(tmp_path_factory, Doors, horizon=2, gamma=1, **BRIEF | {"steps": 6000})


@pytest.fixture(scope="module")
def refuted(earlier, tmp_path_factory):
    with warnings.catch_warnings(action="ignore", category=LearningWarning):
        return train_for_fixture(tmp_path_factory, RESCALED, warm_start=earlier, **BRIEF)


def watched(**settings):
    sizes = []
    with warnings.catch_warnings(record=True, action="always") as said:
        run = train(**settings, callback=lambda at: sizes.append(at.figures.get("train/step_size", 0)))
    return run, max(sizes), [str(each.message) for each in said if each.category is LearningWarning]


def test_an_unchanged_task_keeps_the_small_learning_rate_and_what_was_learned(earlier):
    run, lr, said = watched(env=Doors, warm_start=earlier, **BRIEF)
    assert (run.report.mean, said) == (2, [])
    assert lr < 1e-4


@pytest.mark.parametrize(("change", "best"), [({"turn": 1}, 2), ({"other": 2}, 4), ({"turn": 1, "size": 1e-4}, 2e-4)])
def test_a_changed_task_is_learned_and_named(earlier, change, best):
    run, lr, said = watched(env=partial(Doors, **change), warm_start=earlier, **BRIEF)
    assert run.report.mean == pytest.approx(best)
    assert lr > 1e-3
    assert "lr=0.003" in said[0]


def test_a_learning_rate_that_is_given_is_kept(earlier):
    assert watched(env=partial(Doors, turn=1), warm_start=earlier, lr=1e-5, **BRIEF)[1] <= 1e-5


@pytest.mark.parametrize("stop", [1050, 2000], ids=["while it is judged", "once it is refuted"])
@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.LearningWarning")
def test_a_refuted_start_resumes_to_the_same_weights(earlier, refuted, stop):
    with pytest.raises(ZeroDivisionError):
        train(RESCALED, warm_start=earlier, **BRIEF, out="cut", callback=lambda at: 1 / (at.steps < stop))
    assert all(map(torch.equal, train(RESCALED, resume="cut").q.parameters(), refuted.q.parameters()))


def test_a_few_sweeps_learn_a_changed_model():
    def model(*pay):
        return TabularMDP.from_dense(np.ones((2, 1, 1)), np.array([pay]))

    settings = {"horizon": 2, "gamma": 1, "steps": 60, "episodes": 10, "calibration": 0}
    old = train(model(1.0, 0.0), **settings)
    with pytest.warns(LearningWarning, match="do not fit this task"):
        assert train(model(0.0, 1.0), warm_start=old, **settings).report.mean == 2


def test_a_warm_start_looks_ahead_from_its_first_step():
    settings = {"steps": 300, "episodes": 10, "calibration": 0}
    run = train(warm_start=train("CartPole-v1", hidden=(8,), quantiles=4, **settings), **settings)
    assert run.report.training_steps >= 300


def test_a_calibrated_warm_start_for_cvar_is_saved():
    settings = {"env": Doors, "horizon": 2, "risk": "cvar", "steps": 200, "episodes": 50, "calibration": 300}
    run = train(warm_start=train(**settings), **settings)
    assert type(run.report.kept_start) is bool
    assert load(run.directory).report == run.report
