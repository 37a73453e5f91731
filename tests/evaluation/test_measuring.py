"""One measurement and one calibration: a figure is the same whoever asks for it."""

import pickle
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, Tuple

from varq_torch import ArrayEnv, InputError, batched, calibrate, compare, evaluate, load, solve, train
from varq_torch.exceptions import BoundWarning

BRIEF = {"steps": 600, "calibration": 0, "episodes": 200}
SHARED_METRICS = ("var", "cvar", "mean", "var_lower_bound", "cvar_lower_bound", "episodes", "independent_draws")


class Bet(ArrayEnv):
    horizon = 2
    actions = Discrete(2)
    independent_rows = True
    offset = 0.0

    def begin(self, count, rng):
        return {}

    def move(self, state, action, rng):
        return self.offset + rng.normal(size=len(action)) * (1 + action) + 0.5 * action

    def observe(self, state):
        return [state["step"]]


class SharedRows(Bet):
    independent_rows = False


class Road(gymnasium.Env):
    observation_space = Box(0, 1, (1,))
    action_space = Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1, np.float32), {}

    def step(self, action):
        reward = float(np.sum(action) + self.np_random.normal())
        return self.np_random.random(1, np.float32), reward, False, False, {}


class Steered(Road):
    action_space = Box(0, 1, (2,))


def always(action):
    return batched(lambda seen: np.full(len(seen), action))


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (Bet, {}),
        (Bet, {"risk": "cvar", "calibration": 300}),
        (Bet, {"algo": "iqn"}),
        (SharedRows, {}),
        (Road, {"horizon": 3, "calibration": 300}),
        (Steered, {"horizon": 3}),
        ("ruin", {"horizon": 5, "steps": 20, "quantiles": 32}),
        ("FrozenLake-v1", {"horizon": 6, "steps": 20, "quantiles": 16}),
    ],
)
def test_a_run_its_policy_and_its_row_in_a_comparison_have_the_same_metrics(env, settings):
    run = train(env, **BRIEF | settings)
    asked = {"episodes": 500, "seed": 3}
    report = evaluate(run, **asked)
    others = [evaluate(run.policy(), env=env, **asked), evaluate(run.policy(), **asked)]
    others.append(evaluate(pickle.loads(pickle.dumps(run.policy())), env=env, **asked))
    row = compare(run, curve=False, **asked).rows[0]
    assert report.var_lower_bound is not None
    for name in SHARED_METRICS:
        assert {row[name], *(getattr(each, name) for each in others)} == {getattr(report, name)}, name


def test_a_comparison_plays_in_the_environment_that_the_run_was_loaded_with():
    def with_fee():
        return gymnasium.wrappers.TransformReward(Road(), lambda reward: reward - 10)

    run = load(train(Road, horizon=2, gamma=1, **BRIEF).directory, env=with_fee)
    rows = compare({"ours": run, "policy": run.policy(), "rule": always(0)}, episodes=200, curve=False).rows
    assert rows[0]["mean"] == rows[1]["mean"] == evaluate(run, episodes=200).mean
    assert rows[2]["mean"] == pytest.approx(-20, abs=0.5)


def test_the_largest_loss_of_training_travels_with_the_policy():
    class Rare(Bet):
        horizon = 1

        def move(self, state, action, rng):
            return rng.random(len(action)) - 1000.0 * (rng.random(len(action)) < 0.001)

    run = train(Rare, risk="cvar", alpha=0.1, **BRIEF | {"steps": 6000})
    asked = {"episodes": 100, "seed": 1}
    report = evaluate(run, **asked)
    assert report.cvar > 0, "this sample should miss the loss"
    assert report.cvar_lower_bound < -10
    copied = pickle.loads(pickle.dumps(run.policy()))
    assert evaluate(copied, env=Rare, **asked).cvar_lower_bound == report.cvar_lower_bound
    assert compare(run, curve=False, **asked).rows[0]["cvar_lower_bound"] == report.cvar_lower_bound


def test_calibrate_repeats_a_runs_own_calibration():
    run = train(Bet, **BRIEF | {"calibration": 3000, "steps": 3000}, seed=2)
    again = calibrate(run.policy(), Bet, episodes=3000, seed=2)
    assert run.report.calibration_steps > 0
    assert again.first_target == run.policy().first_target


@pytest.mark.parametrize("offset", [0.0, 1e6, -1e9])
def test_an_offset_of_the_returns_changes_no_verdict(offset):
    class Mistaken(Bet):
        def move(self, state, action, rng):
            return offset + rng.normal(size=2)[0] + np.zeros(len(action))

    with pytest.warns(BoundWarning, match="not independent"):
        assert evaluate(always(0), env=Mistaken, episodes=4000).var_lower_bound is None
    shifted = type("Shifted", (Bet,), {"offset": offset / 2})
    plain, moved = (evaluate(always(0), env=env, episodes=2000) for env in (Bet, shifted))
    assert moved.var_lower_bound - offset == pytest.approx(plain.var_lower_bound, abs=1e-5)
    assert moved.cvar_lower_bound - offset == pytest.approx(plain.cvar_lower_bound, abs=1e-4)
    with warnings.catch_warnings(action="ignore"):
        run = train(shifted, **BRIEF | {"calibration": 200})
        assert not evaluate(run, limit=offset + 1, episodes=500).limit_confirmed


def test_the_interval_of_cvar_keeps_its_width_where_var_falls_on_an_atom():
    class Atom(Bet):
        horizon = 1

        def move(self, state, action, rng):
            return np.where(action, np.where(rng.random(len(action)) < 0.049, -5.0, 1.0), -4.95)

    truth = (0.049 * -5 + 0.001) / 0.05 + 4.95
    rules = {"sure": always(0), "bet": always(1)}
    rows = [compare(rules, env=Atom, alpha=0.05, episodes=3000, seed=seed).rows[1] for seed in range(6)]
    on_the_atom = [row for row in rows if row["var"] == -5]
    assert on_the_atom
    assert all(row["cvar_gain_low"] <= truth <= row["cvar_gain_high"] for row in on_the_atom)


@pytest.mark.parametrize("market", [0.0, 0.5])
def test_a_shared_crash_that_never_came_gets_no_interval_and_the_page_counts_the_draws(market):
    class Carry(SharedRows):
        horizon = 1
        chance = 0.0

        def move(self, state, action, rng):
            returns = rng.normal(size=len(action)) + market * rng.normal()
            return returns + action * (0.2 - 40 * (rng.random() < self.chance))

    rules = {"out": always(0), "in": always(1)}
    with pytest.warns(BoundWarning, match="none of the 200 resets"):
        assert compare(rules, env=Carry, alpha=0.05, episodes=1000).rows[1]["mean_gain_low"] is None
    Carry.chance = 0.05
    result = compare(rules, env=Carry, alpha=0.05, episodes=1000)
    row = result.rows[1]
    assert row["mean_gain_low"] <= 0.2 - 2 <= row["mean_gain_high"]
    assert row["independent_draws"] == 200
    assert "count as 200 independent draws" in Path(result.html).read_text("utf-8")


def test_a_limit_is_shown_in_full_on_the_page():
    rich = type("Rich", (Bet,), {"offset": 617_290.0})
    run = train(rich, **BRIEF | {"calibration": 200})
    result = compare(run, limit=[1234565.1, 1234565.3], episodes=300, curve=False)
    assert list(result.returns["base"]) == ["Rich", "Rich within 1234565.1", "Rich within 1234565.3"]
    assert "limit of 1234565.3" in Path(result.html).read_text("utf-8")


def test_no_warning_says_that_a_confirmed_limit_cannot_be_met():
    run = train(Bet, alpha=0.1, **BRIEF | {"calibration": 200, "steps": 2000})
    bound = evaluate(run, episodes=20_000).var_lower_bound
    with warnings.catch_warnings(record=True, action="always") as caught:
        report = evaluate(run, limit=bound - 0.02, episodes=20_000)
    assert report.limit_confirmed and not report.limit_met
    said = " ".join(str(each.message) for each in caught)
    assert "calibration" in said and "cannot be met" not in said


def test_rows_that_have_ended_are_not_begun_again_while_others_play():
    class ClosingFee(Bet):
        horizon = 6

        def begin(self, count, rng):
            return {"last": rng.integers(1, 7, count)}

        def move(self, state, action, rng):
            return np.full(len(action), -7.0 * (state["step"][0] == 5))

        def ended(self, state):
            return state["step"] >= state["last"]

    report = evaluate(always(0), env=ClosingFee, alpha=0.1, episodes=3000)
    assert report.var == -7
    assert report.mean == pytest.approx(-7 / 6, abs=0.2)


def counts_its_steps(self, state, action, rng):
    state["step"] += 1
    return np.ones(len(action))


def draws_globally(self, state, action, rng):
    return np.random.normal(size=len(action))  # noqa: NPY002


def mixes_the_rows(self, state, action, rng):
    state["cash"] = state["cash"] + action[:, None]
    return np.ones(len(action))


def keeps_a_clock(self, state, action, rng):
    self.day = getattr(self, "day", 0) + 1
    return np.ones(len(action))


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ({"move": counts_its_steps}, "Steps are counted for you"),
        ({"move": draws_globally}, "global generator"),
        ({"move": mixes_the_rows, "begin": lambda self, count, rng: {"cash": np.zeros(count)}}, "mixes the rows"),
        ({"move": keeps_a_clock, "ended": lambda self, state: state["step"] > 5}, "self.day"),
        ({"move": lambda self, state, action, rng: action + rng.normal()}, "single number for all rows"),
        ({"ended": lambda self, state: (state["step"] > 5).any()}, "one flag"),
        ({"begin": lambda self, count, rng: {"step": np.ones(count)}}, "Rename yours"),
    ],
)
def test_a_slip_in_an_array_env_gets_a_message(slip, words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        evaluate(always(0), env=type("Slipping", (Bet,), slip), episodes=200)
    assert any(words in str(each.message) for each in caught)


def test_a_sound_array_env_gets_no_message(recwarn):
    evaluate(always(0), env=Bet, episodes=200)
    assert not recwarn


def test_a_nested_mask_of_an_array_env_is_heeded():
    class Deals(Bet):
        actions = gymnasium.spaces.Dict({"deal": Discrete(2), "size": Box(0, 1, (1,))})

        def move(self, state, action, rng):
            return 100.0 * action["deal"]

        def mask(self, state):
            return {"deal": np.tile([True, False], (len(state["step"]), 1)), "size": None}

    assert train(Deals, **BRIEF).report.mean == 0
    with pytest.warns(UserWarning, match="mask forbids"):
        assert evaluate(lambda seen: {"deal": 1, "size": [0.5]}, env=Deals, episodes=50).mean == 200


@pytest.mark.parametrize(
    "call",
    [
        lambda alpha: evaluate(always(0), env=Bet, alpha=alpha, episodes=100),
        lambda alpha: compare({"a": always(0)}, env=Bet, alpha=alpha, episodes=100),
        lambda alpha: solve("riverswim", horizon=2, alpha=alpha, episodes=0),
        lambda alpha: train(Bet, alpha=alpha, **BRIEF),
    ],
)
def test_a_level_that_looks_like_a_confidence_gets_a_warning(call):
    with pytest.warns(UserWarning, match="upper tail.*alpha=0.01"):
        call(0.99)


def test_a_limit_on_a_separate_cost_is_refused_with_the_reason():
    with pytest.raises(InputError, match="separate cost"):
        train(Bet, cost_limit=2)


def test_a_warm_start_on_arrays_with_discrete_actions_has_a_default_calibration():
    earlier = train(Bet, steps=600, episodes=0, out="earlier")
    assert train(Bet, steps=600, episodes=200, warm_start=earlier, out="later").report.calibration_steps > 0


def test_a_choice_may_have_no_continuous_part():
    class MoveOrRest(Road):
        action_space = Tuple((Discrete(2), Box(-1, 1, (1,)), Box(-1, 1, (0,))))

        def step(self, action):
            return super().step(action[0])

    run = train(MoveOrRest, horizon=2, **BRIEF)
    assert load(run.directory).policy().start(np.float32([0.5])) in MoveOrRest.action_space


def test_compare_claims_its_folder_before_it_plays_and_a_second_try_works(monkeypatch):
    calls = []

    def rule(seen):
        calls.append(1)
        return 0

    Path("file").touch()
    with pytest.raises(InputError, match="cannot be made"):
        compare({"a": rule}, env=Bet, episodes=100, out="file/page")
    assert not calls
    with monkeypatch.context() as patched:
        patched.setattr("varq_torch.experiments.comparison.pictures.png", lambda figure: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            compare({"a": rule, "b": always(1)}, env=Bet, episodes=100, out="page")
    assert Path(compare({"a": rule, "b": always(1)}, env=Bet, episodes=100, out="page").html).exists()
    with pytest.raises(InputError, match="not empty"):
        compare({"a": rule}, env=Bet, episodes=100, out="page")


def test_metrics_never_stand_beside_other_weights():
    run = train(Bet, **BRIEF)
    before = run.policy()
    assert before._measured()["mean"] == run.report.mean
    with torch.no_grad():
        for weights in run.q.parameters():
            weights.zero_()
    assert before._measured() is None
    assert run.policy()._measured() is None
    report = evaluate(run, episodes=200)
    assert report.mean == evaluate(run.policy(), episodes=200).mean
    assert run.policy()._measured()["mean"] == report.mean
