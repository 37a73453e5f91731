"""The base class of simulators on arrays, and the three desks that are written on it."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.env_checker import check_env

from varq_torch import ArrayEnv, InputError, batched, compare, evaluate, train
from varq_torch.envs.tasks.insurer import Insurer


class Walk(ArrayEnv):
    """Stop, or take a random step. It never calls the base class's constructor."""

    horizon, actions = 5, Discrete(2)

    def __init__(self, drift=0.0):
        self.drift = drift

    def begin(self, count, rng):
        return {"place": rng.integers(3, size=count), "stopped": np.zeros(count, bool)}

    def move(self, state, action, rng):
        change = action * rng.normal(self.drift, 1, len(action))
        state.update(place=state["place"] + change, stopped=action == 0)
        return change

    def observe(self, state):
        return [state["place"], state["step"]]

    def ended(self, state):
        return state["stopped"]


def test_rows_end_and_begin_again_without_touching_the_others():
    plain, broken = Walk().resized(3), Walk().resized(3)
    for env in (plain, broken):
        env.reset(seed=1)
    plain.step([1, 1, 1])
    assert broken.step([1, 0, 1])[2].tolist() == [False, True, False]
    seen, _ = broken.reset(options={"reset_mask": np.array([False, True, False])})
    assert seen in broken.observation_space and seen[:, 1].tolist() == [1, 0, 1]
    np.testing.assert_array_equal(plain.step([1, 1, 1])[0][::2], broken.step([1, 1, 1])[0][::2])


def test_an_episode_that_is_over_pays_nothing():
    env = Walk(drift=100).resized(2)
    env.reset(seed=0)
    paid = np.array([env.step([step > 0, 1])[1] for step in range(7)])
    assert (paid != 0).sum(axis=0).tolist() == [0, 5]


@pytest.mark.parametrize("env", [Walk, Walk(), lambda: Walk(drift=0.0)], ids=["class", "object", "function"])
def test_it_is_played_on_many_rows_however_it_is_passed(env):
    run = train(env, steps=600, hidden=(4,), calibration=0, episodes=400)
    assert (run.report.gamma, run.report.horizon, run.settings["envs"]) == (1, 5, 16)
    assert run.report.var_lower_bound is not None


def test_rows_that_are_declared_independent_get_a_tighter_bound():
    class Apart(Walk):
        independent_rows = True

    usual, apart = (
        evaluate(batched(lambda seen: 1 + 0 * seen[:, 0]), env=env, episodes=10_000) for env in (Walk, Apart)
    )
    assert 0 < apart.var - apart.var_lower_bound < (usual.var - usual.var_lower_bound) / 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"begin": lambda self, count, rng: {"place": 0.0}}, "begin must give a dictionary of arrays"),
        ({"move": lambda self, state, action, rng: 1.0}, "move must give a reward for each"),
        ({"observe": lambda self, state: [state["place"], 3]}, "observe must give a list of columns"),
        ({"actions": 2}, "must set `actions`"),
        ({"horizon": None}, "The horizon of Wrong"),
    ],
)
def test_a_mistake_is_named(change, words):
    with pytest.raises(InputError, match=words):
        train(type("Wrong", (Walk,), change), steps=10)


def test_an_observation_may_have_any_space():
    class Counted(Walk):
        observations = gymnasium.spaces.Dict(step=Discrete(6), place=Box(-np.inf, np.inf, (1,), np.float64))

        def observe(self, state):
            return {"step": state["step"], "place": state["place"][:, None].astype(float)}

    report = evaluate(batched(lambda seen: seen["step"] < 3), env=lambda: Counted(drift=1), episodes=2000)
    assert report.mean == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("name", "var", "mean", "error"),
    [("battery", 5.3, 141.1, 6), ("execution", -2641, -669, 70), ("insurer", 53.5, 122.8, 3)],
)
def test_a_desks_hand_rule_earns_its_known_figures(name, var, mean, error):
    """Those of the clock, of equal slices and of the best constant choice, from another implementation."""
    (row,) = compare("rule", env=name, alpha=0.05, episodes=10_000).rows
    assert (row["var"], row["mean"]) == pytest.approx((var, mean), abs=error)
    if name != "battery":  # the checker plays actions that its mask forbids
        check_env(gymnasium.make(f"varq_torch/{name}-v0").unwrapped, skip_render_check=True)


def test_a_treatys_price_is_its_loading_times_what_it_pays():
    env = Insurer().resized(400_000)

    def mean(treaty):
        env.reset(seed=0)
        return env.step({"treaty": np.full(env.num_envs, treaty), "equity": np.zeros(env.num_envs)})[1].mean()

    paid = np.array([mean(treaty) for treaty in range(4)]) - mean(0) + env.prices
    assert paid * env.LOADINGS == pytest.approx(env.prices, rel=0.02)


def test_a_subclass_may_name_its_own_helpers_freely():
    class Own(ArrayEnv):
        horizon = 2
        actions = gymnasium.spaces.Discrete(2)
        _initial_state = _observation = _reset_rows = _prepare_actions = "the user's own"

        def begin(self, count, rng):
            return {}

        def move(self, state, action, rng):
            return 1.0 * action

        def observe(self, state):
            return [state["step"]]

    assert evaluate(lambda seen: 1, env=Own, episodes=20).mean == 2
