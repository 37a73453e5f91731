"""Environments as people write them: no time limit, heavy data, counters, and untidy observations."""

import itertools
import warnings

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.wrappers import TimeLimit

from varq_torch import InputError, evaluate, load, train
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.profile import Cause

BRIEF = {"gamma": 1, "steps": 200, "quantiles": 4, "calibration": 0}


class Errand(gymnasium.Env):
    """Pays 1 at each step, for as many as `length` draws."""

    observation_space, action_space = Discrete(1), Discrete(1)

    def __init__(self, length=lambda rng: 6, observe=lambda day: 0):
        self.length, self.observe = length, observe

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.last = 0, self.length(self.np_random)
        return self.observe(0), {}

    def step(self, action):
        self.day += 1
        return self.observe(self.day), 1.0, self.day == self.last, False, {}


def profile_of(env, **settings):
    with warnings.catch_warnings(action="ignore"):
        return make_problem(ProblemSettings(env, horizon=3, **settings)).pool.profile


@pytest.mark.parametrize("env", [Errand, lambda: gymnasium.vector.SyncVectorEnv([Errand] * 4)])
def test_a_length_is_found_and_said(env):
    with pytest.warns(match="lasted 6 steps, so the horizon is 6"):
        report = train(env, **BRIEF, episodes=20).report
    assert (report.horizon, report.var) == (6, 6)


def test_lengths_that_vary_get_a_generous_horizon_and_a_budget_that_follows_them():
    with pytest.warns(match="lasted 3 to 9 steps, so the horizon is 1,000"):
        report = train(lambda: Errand(lambda rng: rng.integers(3, 10)), **BRIEF | {"steps": 1000}).report
    assert report.var == 4 and report.measuring_steps == pytest.approx(4000, rel=0.15)


def test_a_later_episode_that_is_longer_counts_to_its_end():
    def env():
        return Errand(lambda rng: 300 if rng.random() < 0.004 else 3)

    with pytest.warns(match="no time limit"), pytest.warns(match="outlasted the horizon that was found, 3 steps"):
        run = train(env, **BRIEF, episodes=2000)
        again = evaluate(run.directory, env=env, alpha=0.999, episodes=2000)
    assert run.report.horizon == 3 and run.report.mean > 3.3 and again.var == 300


def test_an_endless_environment_is_refused(monkeypatch):
    monkeypatch.setattr("varq_torch.envs.opening.horizon._ENDLESS_STEPS", 500)
    with pytest.raises(InputError, match=r"did not end in 500 steps\. Give --horizon"):
        train(lambda: Errand(lambda rng: -1), **BRIEF)


def test_a_horizon_beyond_the_time_limit_is_said(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Errand-v0", Errand, max_episode_steps=4)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    for env, fate, var in (("Errand-v0", "is lifted to 5", 5), (gymnasium.make("Errand-v0"), "still ends", 4)):
        with pytest.warns(match=f"4 steps, which {fate}"):
            assert train(env, horizon=5, **BRIEF, episodes=5).report.var == var


def test_a_slow_simulator_says_how_long_it_will_take(monkeypatch):
    ticks = itertools.count()
    clock = type("Clock", (), {"perf_counter": lambda: 9 * next(ticks)})
    for module in ("env", "meter"):
        monkeypatch.setattr(f"varq_torch.envs.simulators.{module}.time", clock)
    with pytest.warns(match=r"simulator alone will take about .*: training .*, measuring") as said:
        train(Errand, horizon=6, **BRIEF, episodes=100)
    assert sum("simulator alone" in str(each.message) for each in said) == 1


@pytest.mark.full_size
def test_heavy_copies_are_few_and_frames_are_shared():
    held = set()

    class Heavy(Errand):
        def __init__(self):
            super().__init__()
            self.frame = pd.DataFrame(np.zeros((1_100_000, 1)))

        def step(self, action):
            held.add(self.frame.to_numpy().ctypes.data)
            return super().step(action)

    with pytest.warns(match="takes 9 MB, so only 16 are held"):
        problem = make_problem(ProblemSettings(Heavy, horizon=2))
    assert problem.pool.simulator().capacity == 8
    held.clear()
    train(Heavy(), horizon=2, **BRIEF, episodes=50)
    assert len(held) == 1 or int(pd.__version__[0]) < 3


class Keeps(Errand):
    def __init__(self, habit):
        super().__init__()
        self.habit, self.count, self.results, self.best, self.tally = habit, 0, [], 0.0, np.zeros(2)

    def reset(self, *, seed=None, options=None):
        self.count += 1
        self.results.append(self.count)
        self.tally[0] += 1
        self.best = max(self.best, self.count)
        self.extra = self.habit(self) or 0
        return super().reset(seed=seed)[0], {"episode": self.count}

    def step(self, action):
        return 0, 1.0 + self.extra, False, False, {}


@pytest.mark.parametrize(
    "habit",
    [
        lambda env: None,
        lambda env: (np.arange(999) == 500)[env.count],  # a history whose days are nearly all alike
        lambda env: 5 if env.count > 1000 else 0,
        lambda env: env.count // 1000,
    ],
)
def test_a_counter_is_measured_in_turn_and_does_not_slow_training(habit):
    found = profile_of(lambda: Keeps(habit))
    assert found.carryover.cause is Cause.KEEPS_STATE and "count" in found.carryover.attributes
    assert not found.stateful


def test_what_only_a_rare_episode_leaves_behind_is_found_after_measuring():
    class Bank(Errand):
        failed = False

        def step(self, action):
            if self.np_random.random() < 0.005:
                self.failed = True
            return 0, -1.0 if self.failed else 1.0, True, False, {}

    assert profile_of(Bank).carryover is None
    with pytest.warns(match="carries `failed`.*measured again"):
        assert train(Bank, horizon=1, **BRIEF, episodes=1500).report.var == -1


def test_a_counter_of_the_class_is_carried_over_too():
    class Counts(Errand):
        days = 0

        def reset(self, *, seed=None, options=None):
            Counts.days += 1
            return super().reset(seed=seed)

    assert "days" in profile_of(Counts).carryover.describe()


def test_a_task_with_no_chance_is_no_history():
    class Dial(Errand):
        observation_space, action_space = Box(0, 1, (1,)), Box(-1, 1, (2,))

        def step(self, action):
            return [0], -float(((action - [0.5, -0.3]) ** 2).sum()), False, False, {}

    report = train(Dial, horizon=2, **BRIEF, episodes=200).report
    assert report.episodes == 200
    assert report.var_lower_bound == pytest.approx(report.var)


def test_weights_that_are_all_zero_are_refused_with_the_way_out():
    class Fund(Errand):
        action_space = Box(0, 1, (3,))

        def step(self, action):
            return 0, float(action[0] / action.sum()) if action.any() else np.nan, False, False, {}

    with pytest.raises(InputError, match=r"played exactly.*sum to 1"):
        train(Fund, horizon=2, **BRIEF | {"steps": 3000})


def test_a_warning_that_is_an_error_does_not_cost_the_run():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="no time limit"):
        train(Errand, **BRIEF, episodes=9, out="run")
    assert load("run").report.var == 6


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """A run whose horizon of 5 is its environment's time limit."""
    env = TimeLimit(Errand(lambda rng: -1), 5)
    return train(env, **BRIEF, model="mlp", hidden=(4,), episodes=9, out=tmp_path_factory.mktemp("week"))


@pytest.mark.parametrize("longer", [lambda: TimeLimit(Errand(lambda rng: -1), 8), lambda: Errand(lambda rng: 8)])
def test_longer_episodes_are_played_to_their_end(week, longer):
    for again in ({"test_env": longer}, {"env": longer}):
        with pytest.warns(match="outlasted .*, 5 steps"):
            assert evaluate(week.directory, **again).var == 8
    with warnings.catch_warnings(action="ignore"):
        assert train(longer, warm_start=week, steps=20, calibration=0, episodes=9).report.var == 8


def test_episodes_with_no_end_are_stopped_with_a_warning(week):
    with pytest.warns(match="stopped after 5 steps"):
        report = evaluate(week, test_env=lambda: Errand(lambda rng: -1))
    assert (report.var, report.cut_episodes) == (5, 9)


def test_a_given_horizon_warns_where_it_cuts_only_the_test():
    with pytest.warns(match="stopped at the run's horizon, 6 steps"):
        report = train(Errand, test_env=lambda: Errand(lambda rng: 8), horizon=6, **BRIEF, episodes=9).report
    assert report.var == 6


@pytest.mark.filterwarnings("ignore")
def test_a_found_horizon_stays_found_through_warm_starts():
    def env():
        return Errand(lambda rng: 9 if rng.random() < 0.004 else 3)

    run, small = train(env, **BRIEF, episodes=0), {"steps": 20, "calibration": 0}
    run = train(env, warm_start=run.directory, **small, episodes=0)
    report = train(env, warm_start=run, **small, alpha=0.999, episodes=2000).report
    assert (report.horizon, report.var) == (3, 9)


def test_copies_may_be_declared_independent(varq):
    def env():
        return Keeps(lambda env: 0 * len(env.results))

    assert profile_of(env).carryover and profile_of(env, independent=True).carryover is None
    with warnings.catch_warnings(record=True, action="always") as said:
        evaluate(train(env, horizon=2, independent=True, **BRIEF, episodes=9).directory, env=env)
    assert not [each for each in said if "in turn" in str(each.message)]
    assert varq("train", "--independent", env="CartPole-v1", steps=50, episodes=0)["episodes"] == 0


@pytest.mark.parametrize("shared", [True, False])
def test_sampling_a_space_follows_the_seed(shared):
    class Samples(Errand):
        dice = Discrete(1000)

        def __init__(self):
            super().__init__()
            self.dice = self.dice if shared else Discrete(1000)

        def step(self, action):
            return 0, float(self.dice.sample()), False, False, {}

    first, second = (train(Samples, horizon=2, **BRIEF, episodes=300).report for _ in range(2))
    assert profile_of(Samples).carryover is None and first.var == second.var == pytest.approx(707, abs=90)


@pytest.mark.parametrize(
    ("space", "observe"),
    [
        (MultiDiscrete([4, 4]), lambda day: np.array([day, 1.0])),
        (Discrete(4), lambda day: np.array([day])),
        (Box(0, 9, (2,)), lambda day: np.float32([[day, 1]])),
        (Dict(a=Box(0, 9, (2, 1)), b=Discrete(4)), lambda day: {"a": [day, 1], "b": float(day)}),
        (Discrete(3), lambda day: day),
        (Box(0, 9, (1,)), lambda day: None if day == 3 else [day]),
    ],
)
def test_untidy_observations_train_with_one_warning_and_act(space, observe):
    env = Errand(observe=observe)
    env.observation_space = space
    with pytest.warns(match="read as they seem to be meant") as said:
        run = train(env, horizon=3, **BRIEF, episodes=9)
    assert run.report.var == 3 and sum("meant" in str(each.message) for each in said) == 1
    policy = load(run.directory).policy()
    actions = [policy.start(observe(0)), *(policy.step(1, observe(day)) for day in (1, 2, 3))]
    assert actions == [0] * 4 and {type(each) for each in actions} == {int}


@pytest.mark.parametrize(
    ("space", "observe", "message"),
    [
        (
            Box(0, 1, (300,)),
            lambda day: np.where(np.arange(300) == 137, np.nan, 0),
            r"entry \[137\] is nan.*nan_to_num",
        ),
        (Dict(a=Discrete(2)), lambda day: {"a": 2 * day}, "entry a is 2, which is not in Discrete"),
        (Box(0, 1, (3,)), lambda day: np.zeros(5), r"has the shape \(5,\).*Declare"),
        (Discrete(4), lambda day: 0.5, "whole numbers"),
    ],
)
def test_a_bad_observation_is_named_with_its_mend(space, observe, message):
    env = Errand(observe=observe)
    env.observation_space = space
    with pytest.raises(InputError, match=message):
        train(env, horizon=3, **BRIEF)


def other_peoples_env(name):
    if name.startswith("MinAtar") and name not in gymnasium.registry:
        pytest.importorskip("minatar.gym").register_envs()
    if name.startswith("MiniGrid"):
        return pytest.importorskip("minigrid.wrappers").ImgObsWrapper(gymnasium.make(name))
    if name.startswith("Lunar"):
        pytest.importorskip("Box2D")
    return gymnasium.make(name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["LunarLander-v3", "MinAtar/Breakout-v1", "MiniGrid-LavaGapS5-v0"])
def test_an_environment_of_another_library_is_probed_trained_on_and_measured(name):
    """They hold objects that our own do not, such as a physics engine's, whose classes have no module."""
    run = train(lambda: other_peoples_env(name), horizon=5, steps=40, quantiles=4, episodes=4, calibration=0)
    assert run.report.episodes == 4
    assert np.isfinite(run.report.var)
