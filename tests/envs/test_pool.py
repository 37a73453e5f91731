"""Episodes are independent draws from the user's environment, however it is written."""

import itertools
import multiprocessing
import os
import random
import threading
import warnings
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from scipy.stats import norm

from varq_torch import InputError, ablate, evaluate, load, solve, train
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem

BRIEF = {"horizon": 1, "steps": 60, "quantiles": 4, "calibration": 0}


class Draws(gymnasium.Env):
    """One step, which pays `draw(source)`."""

    observation_space, action_space = Discrete(1), Discrete(1)

    def __init__(self, source=None, draw=next):
        self.source, self.draw = source, draw

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.draw(self.source), True, False, {}


def own_generator(seed):
    return Draws(np.random.default_rng(seed), lambda rng: rng.normal())


def test_the_seed_of_an_environments_own_generator_counts():
    reports = [train(own_generator(seed), **BRIEF, episodes=100).report for seed in range(3)]
    assert len({report.var for report in reports}) == 3


def test_an_object_that_ignores_its_seed_repeats_its_run():
    first, second = (train(own_generator(3), **BRIEF, episodes=50).report for _ in range(2))
    assert first.var == second.var


def seeded_alike():
    env = Draws()
    env.source, env.draw, env.np_random = env, lambda env: env.np_random.random(), np.random.default_rng(0)
    return env


def hidden_generator():
    rng = np.random.default_rng(0)
    return Draws(rng.random() for _ in itertools.count())


def seeds_the_global_generator():
    np.random.seed(0)  # noqa: NPY002
    return Draws(None, lambda _: np.random.random())  # noqa: NPY002


@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.EnvWarning")
@pytest.mark.parametrize(
    "env",
    [seeded_alike, hidden_generator, seeds_the_global_generator, lambda: Draws(random.Random(0), random.Random.random),
     lambda: Draws({"deep": [np.random.RandomState(0)]}, lambda held: held["deep"][0].rand()),
     Draws(norm(), lambda frozen: frozen.rvs())],
)  # fmt: skip
def test_no_episode_is_a_clone(env):
    run = train(env, **BRIEF, episodes=300)
    assert len(np.unique(run._agent.measure(run._agent.objective())[1].returns)) == run.report.episodes == 300
    assert run.report.var_lower_bound is not None


class History(Draws):
    day = -1

    def reset(self, *, seed=None, options=None):
        self.day += 1
        return 0, {}

    def step(self, action):
        return 0, self.source[self.day % len(self.source)], True, False, {}


def test_a_finite_history_counts_once():
    with pytest.warns(UserWarning) as caught:
        report = train(History(np.repeat([1.0, -5.0], 50)), **BRIEF, episodes=2000).report
    assert (report.episodes, report.var, report.var_lower_bound, report.mean) == (100, -5, -5, -2)
    assert "carries `day`" in str(caught[0].message) and "history of 100 episodes" in str(caught[1].message)


def test_a_history_that_is_shuffled_for_each_round_counts_once():
    rounds = np.concatenate([np.random.default_rng(seed).permutation(50) for seed in range(99)]).astype(float)
    with pytest.warns(UserWarning, match="history of 50 episodes"):
        assert train(History(rounds), **BRIEF, episodes=1000, max_envs=1).report.episodes == 50


def test_a_stretch_of_a_slow_history_gives_no_bound():
    prices = np.random.default_rng(0).normal(size=5000).cumsum()
    with pytest.warns(UserWarning, match="not independent"):
        assert train(History(prices), **BRIEF, episodes=500, max_envs=1).report.var_lower_bound is None


@pytest.mark.parametrize("name", ["CartPole-v1", "Acrobot-v1", "FrozenLake-v1", "Blackjack-v1", "trading"])
def test_seeded_environments_play_side_by_side(name):
    with warnings.catch_warnings(action="error"):
        pool = make_problem(ProblemSettings(name, horizon=10)).pool
    assert pool.max_parallel is None and not pool.sequential


class Prize(Draws, gymnasium.utils.EzPickle):
    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)
        self.source, self.draw = 1.0, float


def test_an_object_that_cannot_be_copied_truly_is_played_itself():
    changed, locked = Prize(), Draws(threading.Lock(), lambda _: 100.0)
    changed.source, changed.close = 100.0, pytest.fail
    for env, cause in ((changed, "loses its `source`"), (locked, "cannot be copied")):
        with pytest.warns(UserWarning, match=cause):
            assert train(env, **BRIEF, episodes=20).report.var == 100
    assert make_problem(ProblemSettings(Prize(), horizon=1)).pool.max_parallel is None


@pytest.fixture
def counted():
    """Makes environments, and counts those that are open."""
    count = {"open": 0, "most": 0, "steps": 0, "fail at": None}

    class Counted(gymnasium.Wrapper):
        def __init__(self):
            super().__init__(gymnasium.make("CartPole-v1", max_episode_steps=12))
            count["open"] += 1
            count["most"] = max(count["most"], count["open"])

        def step(self, action):
            count["steps"] += 1
            if count["steps"] == count["fail at"]:
                raise ZeroDivisionError
            return super().step(action)

        def close(self):
            count["open"] -= 1

    return Counted, count


SHORT = {"steps": 300, "quantiles": 4, "hidden": (4,), "episodes": 30, "calibration": 0}


@pytest.mark.parametrize("most", [1, 3])
def test_environments_are_capped_and_closed(counted, most):
    make, count = counted
    run = train(make, **SHORT, max_envs=most)
    assert (count["open"], count["most"]) == (0, most)
    assert evaluate(run.directory, env=make) == run.report and (count["open"], count["most"]) == (0, most)
    assert evaluate(load(run.directory, env=make, max_envs=20)) == run.report


def test_environments_are_closed_after_an_error_and_an_ablation(counted):
    make, count = counted
    ablate(make, variants="iqn", seeds=1, alpha=0.25, workers=1, settings=SHORT)
    with pytest.raises(InputError):
        solve(make)
    for later in (5, 200):
        count["fail at"] = count["steps"] + later
        with pytest.raises(ZeroDivisionError):
            train(make, **SHORT)
    assert count["open"] == 0


def test_the_report_accounts_for_the_steps(counted):
    make, count = counted
    make_problem(ProblemSettings(make))
    checking, count["steps"] = count["steps"], 0
    report = train(make, **SHORT | {"calibration": 1100}).report
    spent = report.training_steps, report.monitoring_steps, report.calibration_steps, report.measuring_steps
    assert all(spent) and sum(spent) == count["steps"] - checking
    assert report.score == pytest.approx(report.measuring_steps / 30) and report.cvar <= report.var


def test_copies_that_share_a_simulator_are_played_in_turn():
    fuse = {}

    class Shared(Draws):
        def reset(self, *, seed=None, options=None):
            fuse["whole"] = True
            return 0, {}

    with pytest.warns(UserWarning, match="shares something"):
        assert (
            train(lambda: Shared(None, lambda _: -10 * fuse.pop("whole", False)), **BRIEF, episodes=300).report.mean
            == -10
        )


@pytest.mark.filterwarnings("ignore")
def test_a_history_goes_on_after_training_and_may_run_out():
    days = np.arange(100_000.0)
    run = train(History(days), **BRIEF, episodes=20)
    assert evaluate(run).cvar > run.report.mean and evaluate(run.directory, env=History(days)).cvar > run.report.mean
    with pytest.raises(InputError, match="history has run out"):
        train(lambda: Draws(iter(range(200))), **BRIEF, episodes=500)


def test_a_function_that_hands_out_an_object_does_not_have_it_closed():
    env = Draws(5.0, float)
    env.close = pytest.fail
    assert train(lambda: env, **BRIEF, episodes=9, max_envs=1).report.var == 5


def test_what_cannot_be_read_does_no_harm():
    env = Draws(5.0, float)
    env.graph, env.action_masks = torch.eye(3).to_sparse(), lambda player: [False]
    with pytest.warns(UserWarning, match="needs arguments"):
        assert train(env, **BRIEF, episodes=9).report.var == 5


def test_workers_give_the_same_amounts():
    alone, shared = (train("Pendulum-v1", **SHORT, horizon=9, workers=workers).report for workers in (1, 2))
    assert replace(shared, run_dir=alone.run_dir) == alone


def test_workers_give_the_same_run_and_pass_on_a_failure():
    alone, shared = (train("trading", **SHORT | {"calibration": 300}, envs=5, workers=workers) for workers in (1, 2))
    assert replace(shared.report, run_dir=alone.report.run_dir) == alone.report
    assert len({(run.directory / "weights.safetensors").read_bytes() for run in (alone, shared)}) == 1

    def failing():
        return gymnasium.wrappers.TransformReward(gymnasium.make("CartPole-v1"), lambda _: 1 / (os.getpid() == parent))

    parent = os.getpid()
    with pytest.raises(InputError, match="failed in a worker: ZeroDivisionError"):
        train(failing, **SHORT, workers=2)
    assert not multiprocessing.active_children()


class Shop(Draws):
    def __init__(self, hidden):
        self.hidden = hidden()

    def step(self, action):
        return 0, self.hidden if action == 99 else 0.0, True, False, {}


@pytest.mark.parametrize(
    "hidden", [lambda: np.random.default_rng().normal(size=3), random.random, lambda: {"kind": random.choice("ab")}]
)
def test_copies_that_differ_are_noticed_though_play_never_shows_it(hidden):
    with pytest.warns(UserWarning, match="each new copy with another `hidden"):
        assert make_problem(ProblemSettings(lambda: Shop(hidden), horizon=1)).pool.sequential
    assert not make_problem(ProblemSettings(lambda: Shop(float), horizon=1)).pool.sequential
