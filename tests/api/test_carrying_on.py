"""Warm starts and callbacks."""

import shutil
from pathlib import Path
from unittest.mock import patch

import gymnasium
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from varq_torch import InputError, evaluate, load, train
from varq_torch.training.monitoring.events import read_scalars
from varq_torch.training.monitoring.logger import Logger

SMALL = {"gamma": 1, "horizon": 2, "steps": 2000, "hidden": (16,), "quantiles": 16, "episodes": 200, "calibration": 400}
MORE = {"episodes": 200, "calibration": 400}


class Signs(gymnasium.Env):
    """Pays 1 for naming the sign of the observation, or with `flip` the other."""

    observation_space, action_space = Box(-1, 1, (1,)), Discrete(2)

    def __init__(self, flip=False):
        self.flip = flip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = self.np_random.choice(np.float32([-1, -0.5, 0.5, 1]), 1)
        return self.seen, {}

    def step(self, action):
        reward = float(action == (self.seen[0] > 0)) != self.flip
        return self.reset()[0], float(reward), False, False, {}


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def same_weights(first, second):
    return all(map(torch.equal, first.q.state_dict().values(), second.q.state_dict().values()))


def test_a_warm_start_keeps_what_was_learned_and_learns_what_has_changed():
    old = train(Signs, **SMALL, alpha=0.2)
    before = contents(old.directory)
    brief = train(Signs, warm_start=old.directory, steps=16, **MORE).report
    assert (old.report.var, brief.var, brief.alpha, brief.horizon, brief.gamma) == (2, 2, 0.2, 2, 1)
    changed = train(Signs, env_kwargs={"flip": True}, warm_start=old, steps=3000, lr=0.01, **MORE)
    assert changed.report.var == 2 and load(changed.directory).policy().start([1]) == 0
    assert contents(old.directory) == before and old.policy().start([1]) == 1


def test_a_start_that_training_wrecks_is_kept():
    old = train(Signs, **SMALL)
    with pytest.warns(match="keeps the weights that it began with"):
        run = train(Signs, warm_start=old, steps=100, lr=30, final_lr=30, **MORE)
    assert run.report.kept_start and run.report.var == 2 and same_weights(load(run.directory), old)


def test_a_warm_start_knows_its_environment_and_resumes_without_the_earlier_run():
    old = train("hedge", env_kwargs={"days": 3}, steps=300, hidden=(8,), episodes=20, calibration=0)
    settings = {
        "warm_start": old.directory,
        "env_kwargs": {"sigma": 0.3},
        "steps": 400,
        "episodes": 20,
        "calibration": 0,
    }
    whole = train(**settings)
    with pytest.raises(ZeroDivisionError):
        train(**settings, out="cut", callback=lambda at: 1 / (at.steps < 300))
    shutil.rmtree(old.directory)
    assert same_weights(train(resume="cut"), whole) and whole.report.horizon == 3


@pytest.fixture(scope="module")
def barely_trained(tmp_path_factory):
    with patch.object(Logger, "_evaluate"):  # The autouse patches do not reach a module's fixtures.
        return train(Signs, out=tmp_path_factory.mktemp("run"), **SMALL | {"steps": 20, "episodes": 0})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": "CartPole-v1"}, "observations are Box"),
        ({"env": "Pendulum-v1"}, "actions are"),
        ({"env": "ruin"}, "observations are"),
        ({"env": Signs, "risk": "cvar"}, "has --risk var"),
        ({"env": Signs, "hidden": (8,)}, "has --hidden"),
        ({}, "Say where to carry on"),
    ],
)
def test_what_does_not_fit_is_refused(barely_trained, settings, message):
    with pytest.raises(InputError, match=message):
        train(warm_start=barely_trained, **settings, out="new")
    assert not Path("new").exists()


def test_from_a_log_to_a_simulator():
    seen, action = np.tile([-1, -0.5, 0.5, 1], 150), np.random.default_rng(0).integers(2, size=600)
    log = pd.DataFrame({"episode": np.arange(600) // 2, "x": seen, "action": action, "reward": action == (seen > 0)})
    old = train(data=log, gamma=1, steps=150, hidden=(16,), quantiles=8)
    assert train(Signs, warm_start=old.directory, steps=16, **MORE).report.var == 2
    assert train(data=log[:300], warm_start=old.directory, steps=2).policy().start({"x": 1}) == 1


@pytest.mark.parametrize("source", ["sweep", "online"])
def test_a_table_goes_from_a_logs_ids_to_a_models(source):
    brief = {"quantiles": 16, "calibration": 0, "steps": 400}
    evaluate(train("machine", horizon=20, episodes=0, **brief), export_log="log.csv", episodes=200)
    old = train(data="log.csv", gamma=0.9, **brief)
    new = train("machine", warm_start=old, source=source, steps=2, calibration=0, episodes=2000)
    assert new.report.var == pytest.approx(evaluate(old, env="machine", episodes=2000).var, abs=0.3)


def test_a_callback_sees_the_curves_and_changes_nothing():
    calls = []

    def callback(at):
        calls.append(at)
        torch.rand(1), np.random.default_rng().random()

    small = SMALL | {"steps": 600, "calibration": 0, "episodes": 20}
    watched, plain = train(Signs, **small, callback=callback), train(Signs, **small)
    assert same_weights(watched, plain) and calls[-1].steps >= 600
    logged = read_scalars(watched.directory)
    for tag in ("train/loss", "eval/var"):
        seen = [at.figures[tag] for at in calls if tag in at.figures]
        assert seen == pytest.approx([value for _, value in logged[tag]])
    first, last = (at.policy.values([1]) for at in (calls[0], calls[-1]))
    assert np.array_equal(last, watched.policy().values([1])) and not np.allclose(first, last)


def test_a_callback_stops_training_and_the_run_is_whole():
    run = train(Signs, **SMALL | {"steps": 20_000}, callback=lambda at: at.steps < 2500)
    report = load(run.directory).report
    assert 2500 <= report.training_steps < 2700 and report.calibration_episodes and report.var == 2
    assert train(resume=run.directory).report == report
