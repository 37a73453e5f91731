"""A policy that has learned a history by heart is found out."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from benchmarks.trainer import make_trainer
from varq_torch import InputError, evaluate, load, train
from varq_torch.evaluation.measuring.history import History
from varq_torch.exceptions import BoundWarning, LearningWarning

MOVES = np.random.default_rng(3).normal(size=20_000).astype(np.float32)
TASK = {"horizon": 10, "gamma": 1, "alpha": 0.1, "episodes": 600, "calibration": 0}


class Windows(gymnasium.Env):
    observation_space, action_space = Box(-9, 9, (8,)), Discrete(3)  # short, out, long

    def __init__(self, first=0, last=100, shown=None, fixed=False):
        self.moves, self.fixed = MOVES[first:last], fixed
        self.shown = self.moves if shown is None else shown(self.moves)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 8 if self.fixed else int(self.np_random.integers(8, len(self.moves) - 10))
        return self.shown[self.day - 8 : self.day], {}

    def step(self, action):
        self.day += 1
        return self.shown[self.day - 8 : self.day], (action - 1) * float(self.moves[self.day - 1]), False, False, {}


def test_every_figure_comes_from_the_test_environment():
    with pytest.warns(LearningWarning, match="does not carry over"):
        run = train(Windows, test_env=Windows, test_env_kwargs={"first": 100, "last": None}, steps=8000, **TASK)
    report = run.report
    assert report.var_lower_bound < report.var < 0 < report.training_var and report.overfits
    assert not report.repeats_training and evaluate(run, env=Windows).var == report.var
    with pytest.raises(InputError, match="--test-env"):
        evaluate(run.directory, env=Windows)
    again = evaluate(run.directory, test_env=partial(Windows, 100, None))
    assert (again.var, again.training_var) == (report.var, None)
    with pytest.warns(BoundWarning, match="repeat data that training saw"):
        assert evaluate(load(run.directory, test_env=partial(Windows, 50, 3000)), episodes=50).episodes
        assert evaluate(run.directory, test_env=partial(Windows, 50, 300)).repeats_training
    # Six hundred windows of sixty days are about five independent ones.
    assert evaluate(run.directory, test_env=partial(Windows, 200, 260)).var_lower_bound is None


@pytest.mark.filterwarnings("ignore")
def test_warm_starts_remember_every_day_that_the_weights_have_seen():
    small = {"episodes": 0, "calibration": 0, "quantiles": 4, "hidden": (4,)}
    run = train(Windows, horizon=10, gamma=1, steps=2000, **small)
    for first in (100, 5000):  # the second stretch is too long to come again in its training
        run = train(partial(Windows, first, 2 * first), warm_start=run.directory, steps=1000, **small)
    seen = [
        evaluate(run.directory, test_env=partial(Windows, *days), episodes=100).repeats_training
        for days in ((0, 100), (100, 200), (5000, 10_000), (10_000, None))
    ]
    assert seen == [True, True, True, False]


@pytest.mark.filterwarnings("ignore")
def test_a_run_from_a_log_remembers_the_days_that_the_log_replays():
    rng, small = np.random.default_rng(0), {"steps": 5, "quantiles": 4, "hidden": (4,)}
    days = (rng.integers(8, 90, size=(60, 1)) + np.arange(10)).ravel()
    actions = rng.integers(3, size=len(days))
    log = {"observations": MOVES[days[:, None] + np.arange(-8, 0)], "actions": actions}
    log |= {"rewards": (actions - 1) * MOVES[days], "timeouts": np.arange(len(days)) % 10 == 9}
    run = train(data=log, gamma=1, horizon=10, **small)
    warm = train(partial(Windows, 5000, None), warm_start=run.directory, steps=20, episodes=0, calibration=0)
    for each in (run, warm):
        assert evaluate(each.directory, test_env=Windows, episodes=30).repeats_training
        assert not evaluate(each.directory, test_env=partial(Windows, 200, 300), episodes=30).repeats_training


@pytest.mark.filterwarnings("ignore")
def test_a_history_in_the_test_is_found_after_training_on_a_simulator():
    class Simulated(Windows):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.moves = self.shown = self.np_random.normal(size=100).astype(np.float32)
            return super().reset()

    run = train(Simulated, steps=300, quantiles=4, hidden=(4,), **TASK | {"episodes": 0})
    assert evaluate(run, test_env=partial(Windows, 200, 260), episodes=600).var_lower_bound is None
    assert evaluate(run, test_env=Simulated, episodes=600).var_lower_bound is not None


def test_an_id_takes_other_arguments_and_is_made_again():
    brief = {"steps": 50, "quantiles": 4, "episodes": 200, "calibration": 0, "env_kwargs": {"is_slippery": False}}
    brief["horizon"] = 10
    run = train("FrozenLake-v1", test_env_kwargs={"is_slippery": True}, **brief)
    assert run.report.mean < run.report.training_mean and evaluate(run.directory) == run.report
    with pytest.raises(InputError, match="test environment's Discrete"):
        train("FrozenLake-v1", test_env="FrozenLake8x8-v1", **brief)


@pytest.mark.parametrize(
    ("env", "horizon", "replays"),
    [(Windows, 10, True), (Windows, 1, True), (partial(Windows, fixed=True), 60, True),
     (partial(Windows, shown=lambda moves: (100 + moves.cumsum()).round(2)), 10, True),
     ("trading", 10, False), ("CartPole-v1", 50, False), ("MountainCar-v0", 100, False), ("Blackjack-v1", 9, False)],
)  # fmt: skip
def test_only_recorded_data_counts_as_a_history(env, horizon, replays):
    trainer = make_trainer(env=env, horizon=horizon, steps=4000, update_every=200, envs=16, quantiles=4, hidden=(8,))
    list(trainer.updates())
    assert (History.found_in(trainer.source.trails()) is not None) == replays
