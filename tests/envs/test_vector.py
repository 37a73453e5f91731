"""One task gives the same result: plain, in any vector environment, and in each of Gymnasium's autoreset modes."""

import copy
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics
from scipy.stats import norm

from benchmarks.trainer import make_trainer
from varq_torch import evaluate, load, train
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.evaluation.measuring.measurer import measure
from varq_torch.policies.objectives import VaR
from varq_torch.policies.player import Player
from varq_torch.support.machine import core_count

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


class Shop(gymnasium.Env):
    """Three steps. Action 1 pays 10 and action 0 pays 1, and `form` says how the first step forbids action 1."""

    observation_space, action_space = Discrete(4), Discrete(2)

    def __init__(self, form):
        self.form = form
        if form == "method":
            self.action_masks = lambda: [True, self.day > 0]

    def reset(self, *, seed=None, options=None):
        self.day = 0
        masks = {"array": np.int8([1, 0]), "list": [1, 0], "tuple": (True, False)}
        return 0, {"action_mask": masks[self.form]} if self.form in masks else {}

    def step(self, action):
        self.day += 1
        return self.day, 1.0 + 9 * action, self.day == 3, False, {}


FORMS = {
    "plain": lambda make: make(),
    "sync": lambda make: SyncVectorEnv([make] * 2),
    "same step": lambda make: SyncVectorEnv([make] * 2, autoreset_mode=AutoresetMode.SAME_STEP),
    "disabled": lambda make: SyncVectorEnv([make] * 2, autoreset_mode=AutoresetMode.DISABLED),
    "async": lambda make: AsyncVectorEnv([make] * 2),
    "async, unshared": lambda make: AsyncVectorEnv([make] * 2, shared_memory=False),
    "wrapped": lambda make: DictInfoToList(RecordEpisodeStatistics(SyncVectorEnv([make] * 2))),
}


@pytest.fixture(params=FORMS)
def form(request):
    """Gives a task in one of its forms. The object is passed, so that its processes start only once."""
    made = []

    def formed(make):
        made.append(FORMS[request.param](make))
        return make if request.param == "plain" else made[-1]

    yield formed
    for env in made:
        env.close()


def measured(env, choose, count, alpha=0.25, **settings):
    """Return the metrics and the returns of a fixed rule, which picks from the masks of a batch."""

    class Rule:
        def choose(self, observation, steps_left, mask, target):
            return choose(np.ones((len(target), 2), bool) if mask is None else mask), target

    problem = make_problem(ProblemSettings(env, gamma=1, **settings))
    with problem.playing():
        found = measure(problem, Player(Rule(), 1.0), VaR(alpha), None, count, 0, [])
    return found.metrics, found.returns


def last_allowed(mask):
    return mask[:, 1].astype(int)


@pytest.mark.parametrize("mask", ["array", "list", "tuple", "method"])
def test_a_mask_is_heeded_for_its_step_alone(form, mask):
    returns = measured(form(partial(Shop, mask)), last_allowed, 12, horizon=3)[1]
    assert returns.tolist() == [21] * 12


def test_a_mask_method_beneath_an_action_wrapper_is_ignored(form):
    def swapped():
        return gymnasium.wrappers.TransformAction(Shop("method"), lambda action: 1 - action, Discrete(2))

    with pytest.warns(match="a wrapper changes what actions mean"):
        assert measured(form(swapped), last_allowed, 4, horizon=3)[0]["var"] == 3


def test_a_vector_wrapper_may_mask():
    class Masking(gymnasium.vector.VectorWrapper):
        def action_masks(self):
            return np.tile([True, False], (self.num_envs, 1))

    assert measured(Masking(SyncVectorEnv([partial(Shop, "")] * 2)), last_allowed, 4, horizon=3)[0]["var"] == 3


class Pays(gymnasium.Env):
    """Each step pays `pay(env)`, and with `ends` it is the last."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, pay, ends=True, counts=False):
        self.pay, self.ends, self.counts, self.day = pay, ends, counts, 0
        self.market = np.random.default_rng(7)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day += self.counts
        return 0, {}

    def step(self, action):
        return 0, self.pay(self), self.ends, False, {}


def test_the_innermost_time_limit_is_the_horizon(form):
    def limited():
        return TimeLimit(TimeLimit(Pays(lambda env: 1.0, ends=False), 4), 9)

    metrics = measured(form(limited), last_allowed, 4)[0]
    assert (metrics["horizon"], metrics["var"]) == (4, 4)


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
def test_make_vec_may_change_the_time_limit(mode):
    def make():
        return gymnasium.make_vec("CartPole-v1", 2, mode, max_episode_steps=7)

    assert make_problem(ProblemSettings(make)).discounting.horizon == 7


@pytest.mark.parametrize("source", [lambda env: env.market, lambda env: np.random])
def test_rows_do_not_repeat_each_others_generators(form, source):
    returns = measured(form(partial(Pays, lambda env: source(env).normal())), last_allowed, 200, horizon=1)[1]
    assert len(np.unique(returns)) == 200


@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.BoundWarning")
def test_a_crisis_is_reached_as_in_a_plain_loop(form):
    crisis = partial(Pays, lambda env: -10.0 if 200 <= env.day < 1000 else 1.0, counts=True)
    with pytest.warns(match="carries `day`"):
        metrics = measured(form(crisis), last_allowed, 260, alpha=0.05, horizon=1)[0]
    assert metrics["var"] == -10
    assert metrics["var_lower_bound"] in (None, -10)


class Wears(Pays):
    """Action 1 pays 1, but after an episode in which it was played, any action costs 10."""

    def __init__(self, cost=10.0):
        super().__init__(None)
        self.cost, self.worn = cost, False

    def step(self, action):
        reward, self.worn = -self.cost if self.worn else float(action), bool(action)
        return 0, reward, True, False, {}


@pytest.mark.filterwarnings("ignore")
def test_what_is_carried_over_comes_from_the_policys_own_actions(form):
    assert measured(form(Wears), last_allowed, 12, horizon=1)[1][1:].tolist() == [-10] * 11


@pytest.mark.filterwarnings("ignore")
def test_rows_that_differ_and_carry_state_take_turns_and_get_no_bound():
    with pytest.warns(match="rows of the vector environment may differ"):
        rows = [partial(Wears, 1.0), partial(Wears, 2.0)]
        metrics, _ = measured(lambda: SyncVectorEnv(rows), last_allowed, 100, horizon=1)
    assert metrics["var_lower_bound"] is None


def test_a_normalising_wrapper_is_named_and_gets_no_bound(form):
    def scaled():
        return gymnasium.wrappers.NormalizeReward(Pays(lambda env: env.np_random.normal()))

    with pytest.warns(match="NormalizeReward.*Drop the wrapper"):
        assert measured(form(scaled), last_allowed, 40, horizon=1)[0]["var_lower_bound"] is None


def test_a_vector_normaliser_is_named_unless_it_is_frozen():
    env = gymnasium.wrappers.vector.NormalizeObservation(gymnasium.make_vec("CartPole-v1", 2))
    with pytest.warns(match="NormalizeObservation.*Drop the wrapper"):
        make_problem(ProblemSettings(env))
    env.update_running_mean = False
    assert not make_problem(ProblemSettings(env)).pool.profile.normalizes


def test_an_action_space_that_moves_is_named(form):
    def widen(env):
        env.action_space = Discrete(3)
        return 1.0

    with pytest.warns(match=r"changes as it is played, from Discrete\(2\) to Discrete\(3\).*shares of the limit"):
        make_problem(ProblemSettings(form(partial(Pays, widen)), horizon=1, independent=True))


def test_every_row_counts_alike():
    rows = SyncVectorEnv([partial(Pays, lambda env, row=row: float(row)) for row in range(30)])
    assert np.bincount(measured(rows, last_allowed, 90, horizon=1)[1].astype(int)).tolist() == [3] * 30
    assert measured(rows, last_allowed, 15, horizon=1)[1].max() >= 15
    trainer = make_trainer(env=rows, horizon=1, steps=300, quantiles=4)
    next(trainer.updates())
    assert len(np.unique(trainer.source.replay["reward"])) == 30


class Market(gymnasium.vector.VectorEnv):
    """All rows meet one `shock` at each reset, and have noise of their own."""

    single_observation_space, single_action_space = Discrete(1), Discrete(2)

    def __init__(self, num_envs, shock):
        self.num_envs, self.shock = num_envs, shock

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(self.num_envs, int), {}

    def step(self, action):
        reward = self.shock(self.np_random) + self.np_random.normal(size=self.num_envs)
        return np.zeros(self.num_envs, int), reward, np.ones(self.num_envs, bool), np.zeros(self.num_envs, bool), {}


def test_rows_that_share_a_shock_are_measured_over_many_resets():
    metrics = measured(partial(Market, shock=lambda rng: 3 * rng.normal()), last_allowed, 20_000, 0.05, horizon=1)[0]
    truth = norm.ppf(0.05, scale=10**0.5)
    assert metrics["var"] == pytest.approx(truth, abs=0.9)
    assert truth - 2 < metrics["var_lower_bound"] < truth


def test_a_function_is_asked_for_few_processes():
    asked = []

    def make(num_envs):
        asked.append(num_envs)
        return AsyncVectorEnv([partial(Pays, lambda env: 1.0)] * num_envs)

    assert measured(make, last_allowed, 300, horizon=1)[0]["episodes"] == 300
    assert max(asked) <= max(2, core_count())


@pytest.mark.parametrize("space", [Discrete(2, dtype=np.int32), MultiDiscrete([2, 3], dtype=np.int8)])
def test_actions_keep_their_type(space):
    class Strict(Pays):
        action_space = space

        def step(self, action):
            assert space.contains(action)
            return 0, 1.0, True, False, {}

    run = train(SyncVectorEnv([partial(Strict, None)] * 2), horizon=1, **BRIEF | {"steps": 20, "episodes": 4})
    assert load(run.directory).policy().start([0, 0]).dtype == space.dtype


def test_the_printed_report_does_not_blame_too_few_episodes_for_a_normalising_wrapper():
    def scaled():
        return gymnasium.wrappers.NormalizeReward(Pays(lambda env: env.np_random.normal()))

    with pytest.warns(match="NormalizeReward"):
        report = evaluate(lambda seen: 0, env=scaled, horizon=1, episodes=200)
    assert "do not count as independent draws" in str(report)
