"""A declared history: its days, its periods, and what is refused."""

from datetime import date, datetime, timedelta, timezone

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Discrete

from varq_torch import HistoryEnv, InputError, batched, evaluate, train
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.exceptions import EnvWarning, PolicyWarning

pytestmark = pytest.mark.filterwarnings("ignore::varq_torch.exceptions.BoundWarning")

DATES = pd.bdate_range("2001-01-01", periods=100)
HOLD = batched(lambda seen: np.ones(len(seen), int))


class Days(HistoryEnv):
    """Each step pays the position of the day that it reaches, so that a return tells its first day."""

    horizon = 3
    actions = Discrete(2)

    def __init__(self, days=100, lookback=0, data=None):
        self.days = days
        self.lookback = lookback
        self.data = np.arange(100.0) if data is None else data

    def begin(self, day, rng):
        return {}

    def move(self, state, action, rng):
        return action * self.data[state["day"] + 1]

    def observe(self, state):
        return [self.data[state["day"] - self.lookback], state["step"]]


def first_days(env, **settings):
    seen = []

    def watched(observations):
        seen.extend(observations[observations[:, 1] == 0, 0] + env.lookback)
        return np.ones(len(observations), int)

    report = evaluate(batched(watched), env=env, **settings)
    days = range(int(min(seen)), int(max(seen)) + 1)
    assert report.episodes == len(days)
    assert report.mean == pytest.approx(3 * np.mean(days) + 6)
    return days, report


@pytest.mark.parametrize(
    ("period", "days"),
    [(None, range(80, 97)), ("calibration", range(60, 77)), ("training", range(5, 57)), ("all", range(5, 97))],
)
def test_each_first_day_of_a_period_is_played_once(period, days):
    played, report = first_days(Days(lookback=5), period=period, episodes=1000)
    assert (played, report.period) == (days, period or "test")
    assert report.period in str(report)


def test_a_lookback_reaches_into_earlier_periods_and_max_envs_changes_nothing():
    assert first_days(Days(lookback=30), split=(35, 40), max_envs=7)[0] == range(40, 97)


def test_a_rival_with_memory_plays_the_same_days():
    steps = [0]

    def first_two_steps(seen):
        steps[0] = steps[0] + 1 if seen[1] else 0
        return int(steps[0] < 2)

    with pytest.warns(PolicyWarning, match="memory"):
        assert evaluate(first_two_steps, env=Days).mean == 2 * 88 + 3


@pytest.mark.parametrize(
    "days",
    [
        DATES,
        DATES.tz_localize("America/New_York"),
        DATES.tz_localize("Asia/Tokyo").to_series(),
        DATES.to_period("D"),
        DATES.to_numpy().astype("datetime64[D]"),
        DATES.to_numpy().astype("datetime64[ns]"),
        list(DATES.strftime("%Y-%m-%d")),
        DATES.strftime("%Y/%m/%d"),
        [str(day) for day in DATES.tz_localize("Europe/Paris")],
        list(DATES.date),
        list(DATES.to_pydatetime()),
        list(DATES.tz_localize("UTC")),
    ],
)
def test_dates_of_every_kind_give_the_same_periods(days):
    played, report = first_days(Days(days), split=("2001-02-03", "2001-04-02"))  # The first is a Saturday.
    assert (played, report.period_start[:10], report.period_end[:10]) == (range(65, 97), "2001-04-02", "2001-05-18")


@pytest.mark.parametrize(
    "split",
    [
        (25, 65),
        ("25", "65"),
        (0.25, 0.65),
        np.array([25, 65]),
        ("2001-02", "2001-04"),
        (date(2001, 2, 5), datetime(2001, 4, 2)),
        np.array(["2001-02-05", "2001-04-02"], "datetime64[ns]"),
        DATES[[25, 65]],
        (pd.Timestamp("2001-02-05"), datetime(2001, 4, 2, tzinfo=timezone(timedelta(hours=-5)))),
    ],
)
def test_a_split_may_be_given_in_any_form(split):
    assert first_days(Days(DATES), split=split)[0] == range(65, 97)


def with_gap(position):
    data = np.arange(100.0)
    data[position] = np.nan
    return data


@pytest.mark.parametrize(
    ("env", "settings", "words"),
    [
        (Days(DATES[::-1]), {}, "out of order: 2001-05-17 comes after 2001-05-18"),
        (Days(DATES.insert(4, DATES[4])), {}, "2001-01-05 repeated"),
        (Days(DATES.insert(4, pd.NaT)), {}, "missing date, at position 4"),
        (Days(["2001-01-01", "02.01.2001"]), {}, "no date of the form"),
        (Days(["2001-01-01", "2001-01-02T00:00Z"]), {}, "some have none"),
        (Days(None), {}, "Days.days must be"),
        (Days(np.arange(100.0)), {}, "no date"),
        (Days(2), {}, "shorter than an episode"),
        (Days(lookback=-1), {}, "lookback"),
        (Days(120), {}, "reads beyond its data"),
        (Days(DATES, data=with_gap(90)), {}, "gap in its data.*2001-05-07"),
        (Days(DATES), {"split": ("1999-01-01", "2001-04-02")}, "1999-01-01, which lies outside"),
        (Days(DATES), {"split": ("2001-02-01", "2030-01-01")}, "2030-01-01, which lies outside"),
        (Days(), {"split": (-40, -20)}, "outside"),
        (Days(), {"split": (70, 50)}, "must come later"),
        (Days(), {"split": 70}, "two days"),
        (Days(), {"split": ("2001-02-01", "2001-04-02")}, "no dates"),
        (Days(), {"split": (50, 53)}, "calibration period, day 50 to day 52, is shorter than an episode"),
        (Days(lookback=48), {"split": (50, 70)}, "training period.*after a lookback of 48"),
        (Days(), {"period": "tests"}, "period"),
        (gymnasium.vector.VectorWrapper(Days()), {}, "inside a wrapper"),
        ("stock", {"split": (50, 70)}, "split is for a HistoryEnv"),
        ("stock", {"period": "test"}, "period is for a HistoryEnv"),
    ],
)
def test_bad_input_names_its_cause(env, settings, words):
    with pytest.raises(InputError, match=words):
        evaluate(HOLD, env=env, **settings)


def test_training_refuses_a_split_without_a_history_and_a_gap_in_its_days():
    with pytest.raises(InputError, match="split is for a HistoryEnv"):
        train("ruin", split=(50, 70))
    with pytest.raises(InputError, match="gap in its data"):
        train(Days(data=with_gap(30)), steps=2000)


def test_a_year_that_is_missing_gets_a_warning():
    with pytest.warns(EnvWarning, match="gap from 2001-03-09 to 2002-03-12"):
        evaluate(HOLD, env=Days(DATES[:50].append(DATES[50:] + pd.DateOffset(years=1))))


def test_rows_that_end_early_stay_within_their_days():
    class Stopping(Days):
        def ended(self, state):
            return state["day"] % 2 == 0

    expected = [day + 1 if day % 2 else 2 * day + 3 for day in range(80, 97)]
    assert evaluate(HOLD, env=Stopping()).mean == pytest.approx(np.mean(expected))


def test_an_index_of_dates_is_no_hidden_state():
    class Dated(Days):
        def __init__(self):
            super().__init__()
            self.month_ends = pd.date_range("2001-01-31", periods=5, freq="ME")
            self.month_ends.get_loc(self.month_ends[2])

    assert make_problem(ProblemSettings(Dated)).pool.profile.carryover is None
