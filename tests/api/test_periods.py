"""Each period of a history has one job."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete

from varq_torch import (
    ArrayEnv,
    HistoryEnv,
    InputError,
    ablate,
    batched,
    calibrate,
    compare,
    evaluate,
    frontier,
    load,
    train,
)
from varq_torch.exceptions import BoundWarning, SettingWarning
from varq_torch.nn.base import state_digest

BRIEF = {"steps": 3000, "update_every": 40, "hidden": (16,), "quantiles": 16}
MOVES = np.random.default_rng(0).normal(size=3000)
DATES = pd.bdate_range("2001-01-01", periods=3000)
SPLIT = (str(DATES[1000].date()), str(DATES[1500].date()))
OUT = batched(lambda seen: np.zeros(len(seen), int))


class Trade(HistoryEnv):
    """Holding pays tomorrow's move, a part of today's, and a premium."""

    horizon = 4
    lookback = 1
    actions = Discrete(2)
    names = ("today", "yesterday", "step")
    choices = ("out", "<b>in")

    def __init__(self, moves=MOVES[:2000], reads=None):
        self.moves = moves
        self.days = DATES[: len(moves)]
        self.reads = reads

    def begin(self, day, rng):
        return {}

    def move(self, state, action, rng):
        held = action.reshape(len(action))
        self.record(**{"days <held>": held})
        return held * (self.read(state["day"] + 1) + 0.5 * self.read(state["day"]) + 0.5)

    def observe(self, state):
        return [self.read(state["day"]), self.read(state["day"] - 1), state["step"]]

    def read(self, day):
        if self.reads:
            self.reads(int(day.max()))
        return self.moves[day]


class Sized(Trade):
    actions = Box(0, 1, (1,))
    amounts = ("stake",)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(Trade, **BRIEF, split=SPLIT, out=tmp_path_factory.mktemp("history") / "run")


def changed(start, stop):
    moves = MOVES[:2000].copy()
    moves[start:stop] = 50 * np.random.default_rng(1).normal(size=stop - start)
    return moves


@pytest.mark.parametrize(("env", "settings"), [(Trade, {}), (Sized, {"limit": -1.0})])
def test_the_test_periods_data_change_neither_the_weights_nor_the_target(env, settings):
    runs = [train(env(moves), **BRIEF, **settings, split=SPLIT) for moves in (MOVES[:2000], changed(1500, 2000))]
    shaped = [(state_digest(each.q), each.report.first_target, each.report.acting, each.report.price) for each in runs]
    assert shaped[0] == shaped[1]
    assert runs[0].report.mean != runs[1].report.mean


def test_nothing_reads_the_test_period_before_the_report():
    furthest = []
    trained = train(Trade(reads=furthest.append), **BRIEF, split=SPLIT, episodes=0)
    trained.policy(limit=-1)
    assert max(furthest) == 1499
    assert evaluate(trained, episodes=1).episodes == 496 and max(furthest) == 1999


def test_the_calibration_period_chooses_among_weights_that_it_has_not_shaped():
    def weights_on_the_way(moves):
        digests = []

        def note(at):
            digests.append(state_digest(at.policy._player.values.chooser.q))

        return digests, train(Trade(moves), **BRIEF, split=SPLIT, callback=note)

    (digests, plain), (other_digests, other) = map(weights_on_the_way, (MOVES[:2000], changed(1000, 1500)))
    assert digests[:-1] == other_digests[:-1]
    assert plain.report.first_target != other.report.first_target


def test_the_weights_that_did_best_on_the_calibration_period_are_delivered(monkeypatch):
    scores = iter([1, 2, 5, 3] + [0] * 30)
    digests = []

    def score(calibrator, objective):
        digests.append(state_digest(calibrator.values("mean").chooser.q))
        return next(scores), 0.0

    monkeypatch.setattr("varq_torch.evaluation.calibration.calibrator.Calibrator.score_on_history", score)
    trained = train(Trade, **BRIEF)
    assert state_digest(trained.q) == state_digest(load(trained.directory).q) == digests[2] != digests[-1]
    assert trained.report.kept_step < 2000


def test_a_report_is_what_a_plain_loop_over_the_test_period_earns(run):
    day = np.arange(1500, 1996)
    policy = run.policy()
    returns = 0
    reward = None
    for step in range(4):
        seen = np.column_stack([MOVES[day + step], MOVES[day + step - 1], np.full(len(day), step)])
        action = policy.step(reward, seen) if step else policy.start(seen)
        reward = action * (MOVES[day + step + 1] + 0.5 * MOVES[day + step] + 0.5)
        returns = returns + reward
    report = run.report
    assert (report.episodes, report.period, report.period_start) == (496, "test", SPLIT[1])
    assert (report.mean, report.var) == pytest.approx((returns.mean(), np.sort(returns)[124]))
    assert 60 < report.independent_draws <= 124 and report.var_lower_bound <= report.var


def test_a_run_and_its_policies_keep_the_split(run):
    loaded = load(run.directory, env=Trade)
    assert loaded.report == run.report and load(run.directory).settings["split"] == SPLIT
    alone = pickle.loads(pickle.dumps(run.policy()))
    for report in (evaluate(loaded), evaluate(run.policy()), evaluate(alone, env=Trade)):
        assert (report.episodes, report.mean) == (496, run.report.mean)
    assert evaluate(run, env=Trade(MOVES)).episodes == 1496  # On a history that has grown, the test goes on.
    with pytest.raises(InputError, match="pass the environment again"):
        evaluate(run.directory)


def test_days_that_shaped_the_policy_give_no_bound(run):
    for period in ("training", "calibration"):
        report = evaluate(run, period=period, limit=-100)
        assert (report.period, report.repeats_training, report.var_lower_bound) == (period, True, None)
        assert not report.limit_confirmed
    with pytest.warns(BoundWarning, match="no test"):
        assert evaluate(run, split=(1000, 1400)).var_lower_bound is None
    later = evaluate(run, split=(1000, 1700))
    assert (later.episodes, later.first_target, later.repeats_training) == (296, run.report.first_target, False)
    assert run.policy()._measured()["episodes"] == 496


def test_a_limit_is_confirmed_only_by_a_bound_on_the_test_period(run):
    loose = evaluate(run, limit=-3)
    assert loose.limit_met and loose.limit_confirmed and loose.mean >= run.report.mean
    with pytest.warns(BoundWarning, match="too short for this level"):
        short = evaluate(run, alpha=0.02, limit=-100)
    assert not short.limit_confirmed and "UNCONFIRMED" in str(short)


def test_a_resumed_run_is_the_undisturbed_one(run):
    def interrupt(at):
        if at.steps > 2500:
            raise KeyError

    with pytest.raises(KeyError):
        train(Trade, **BRIEF, split=SPLIT, callback=interrupt, out="run")
    with pytest.raises(InputError, match="began with --split"):
        train(Trade, resume="run", split=(900, 1500))
    resumed = train(Trade, resume="run", split=(1000, 1500))
    assert (state_digest(resumed.q), resumed.report.kept_step) == (state_digest(run.q), run.report.kept_step)


def test_a_warm_start_knows_which_days_earlier_runs_used(run):
    brief = {"steps": 1200, "update_every": 100}
    assert train(Trade(MOVES), **brief, warm_start=run).report.period_start == SPLIT[1]
    longer = train(Trade(MOVES), **brief, warm_start=run.directory, split=(2000, 2500))
    assert not longer.report.repeats_training

    with pytest.warns(SettingWarning, match="earlier run has used"):
        back = train(Trade(MOVES), **brief, warm_start=longer.directory, split=(500, 2200))
    assert back.report.repeats_training and back.report.var_lower_bound is None


def test_a_history_may_be_the_test_of_a_run_on_a_simulator():
    class Simulated(ArrayEnv):
        horizon = 4
        actions = Discrete(2)

        def begin(self, count, rng):
            return {}

        def move(self, state, action, rng):
            return action * rng.normal(size=len(action))

        def observe(self, state):
            return [0 * state["step"], 0 * state["step"], state["step"]]

    trained = train(Simulated, **BRIEF, calibration=0, test_env=Trade, split=SPLIT)
    assert (trained.report.episodes, trained.report.period) == (496, "test")
    whole = evaluate(trained, period="all")
    assert whole.episodes == 1995 and whole.var_lower_bound is not None


def test_a_later_history_serves_as_a_test_and_calibrating_on_it_uses_its_days(run):
    later = Trade(MOVES[2000:])
    later.days = DATES[2000:]
    whole = evaluate(run, test_env=later, period="all")
    assert (whole.episodes, whole.repeats_training) == (995, False)

    elsewhere = Trade(MOVES[::-1].copy())
    elsewhere.days = len(MOVES)
    policy = run.algorithm.policy(0.25)
    assert not evaluate(policy, env=elsewhere, period="calibration").repeats_training
    assert evaluate(calibrate(policy, elsewhere), env=elsewhere, period="calibration").repeats_training


def test_the_page_of_a_backtest(run):
    result = compare({"out": OUT, "ours": run})
    text = Path(result.html).read_text("utf-8")
    for heading in ("returns by date", "Breaches", "gain by year", "worst windows", "three periods", "safety costs"):
        assert heading in text
    assert f"from the test period, {SPLIT[1]} to" in text and "<held>" not in text and "&lt;held&gt;" in text

    returns = result.returns["base"]["ours"]
    assert returns.mean() == run.report.mean and result.rows[1]["period"] == "test"
    assert f"<td>{DATES[1500 + returns.argmin()].date()}</td>" in text
    breaches = (returns < evaluate(run, period="calibration").var - 1e-9).sum()
    assert f"<td>{breaches} ({breaches / 496:.1%})</td><td>124</td>" in text
    assert set(pd.read_csv(Path(result.out, "limits.csv"))["episodes"]) == {496}


def test_runs_with_different_splits_are_compared_on_the_same_days(run):
    other = train(Trade, **BRIEF | {"steps": 1200}, split=(1500, 1800), algo="iqn")
    with pytest.warns(BoundWarning, match="no test"):
        rows = compare({"ours": run, "other": other}, curve=False).rows
    assert [row["episodes"] for row in rows] == [496, 496] and rows[1]["mean_gain_low"] is None


def test_an_ablation_does_not_take_the_trials_of_another_split_for_its_own():
    study = {"variants": ["varq"], "steps": 1200, "seeds": 1, "alpha": 0.25, "workers": 1, "out": "study"}
    brief = {"update_every": 100, "hidden": (16,)}
    ablate(env=Trade, **study, settings=brief | {"split": SPLIT})
    with pytest.raises(InputError, match="other settings"):
        ablate(env=Trade, **study, settings=brief | {"split": (1000, 1800)})


def test_a_frontier_refuses_runs_that_report_on_different_days(run):
    other = train(Trade, **BRIEF | {"steps": 1200}, split=(1500, 1800), risk="cvar")
    with pytest.raises(InputError, match="another problem"):
        frontier(run, other)


def test_the_names_reach_the_onnx_file():
    onnxruntime = pytest.importorskip("onnxruntime")
    directory = train(Sized, **BRIEF | {"steps": 1200}).directory
    load(directory).policy().to_onnx("policy.onnx")
    notes = onnxruntime.InferenceSession("policy.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(notes["observation"]) == list(Trade.names)
    assert json.loads(notes["amounts"])["names"] == ["stake"]
    assert json.loads(notes["measured"])["period"] == "test"


def test_the_command_line_takes_a_file_a_split_and_a_period(varq):
    env = f"{__file__}:Trade"
    report = varq("train", "--split", *SPLIT, env=env, steps=1200, update_every=100, out="run")
    assert (report["episodes"], report["period"]) == (496, "test")
    assert varq("evaluate", "run", env=env, period="calibration", export_log="log.csv")["episodes"] == 496
    assert len(pd.read_csv("log.csv")) == 4 * 496
    rows = varq("compare", "run", "--split", 1000, 1800, env=env, curve="off")["rows"]
    assert rows[0]["episodes"] == 196
