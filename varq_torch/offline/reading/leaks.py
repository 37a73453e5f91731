"""This module looks for columns of the observation that were not known before acting, and so leak later rewards.

A policy that reads such a column looks excellent on the log, and cannot be played.
"""

import re
from typing import NamedTuple

import numpy as np

from varq_torch.datafiles.table import Warn
from varq_torch.offline.log import Log
from varq_torch.offline.no_bound import OBSERVATION_ADVICE, NoBound
from varq_torch.offline.reading.rows import Rows

# Fewer rows than the first would match by coincidence, and more than the second add nothing.
_MIN_ROWS = 30
_MAX_ROWS = 100_000
# With a correlation above the first a column surely repeats a later quantity, and above the second it may.
_SURE_CORRELATION = 0.9999
_SUSPECT_CORRELATION = 0.97
# A column that differs from its median in fewer rows than this may follow any quantity's order by coincidence.
_MIN_VARYING_ROWS = 5
# This matches titles such as next_price, futureReturn and sales_lead2.
_FUTURE_TITLE = re.compile(
    r"(?i)(next|future|fwd|forward|final)([^a-z]|$)|(next|future)(?-i:[A-Z])|.*[^a-z](next|fwd|lead\d*)$"
)


class Leaks(NamedTuple):
    """This holds the outcome of the search for leaks."""

    columns: set[str]  # these surely leak, and are to be left out
    doubts: list[str]  # a reason to give no bound for each column that only may


def find_leaks(rows: Rows, log: Log, warn: Warn) -> Leaks:
    """Compare each number of a table's observation with what is known only later, and warn of sure leaks."""
    assert rows.features is not None
    titles = rows.features.source_columns  # one for each number of the observation
    sample = log.head(_MAX_ROWS)
    hindsight = _hindsight(sample) if len(sample.step) >= _MIN_ROWS else {}

    # Both give the first fault that was found in each column.
    sure: dict[str, str] = {}
    suspected: dict[str, str] = {}
    for index, title in enumerate(titles):
        column = sample.observation[:, index].astype(np.float64)
        if hindsight and log.episodes > 1 and _counts_rows(rows.observation[:, index]):
            sure[title] = "only counts the rows"
        elif hindsight and not _depends_only_on_step(column, sample.step):
            quantities = {**hindsight, **_matching_discounted_return(sample, column)}
            for description, quantity in quantities.items():
                correlation = abs(np.corrcoef(column, quantity)[0, 1])
                if _surely_repeats(column, quantity, correlation):
                    sure.setdefault(title, f"gives away {description}")
                elif correlation > _SUSPECT_CORRELATION or _is_monotone_in(column, quantity):
                    suspected.setdefault(title, f"may give away {description}")
        if _FUTURE_TITLE.match(title):
            suspected.setdefault(title, "may not be known before acting, to go by its name")

    if len(sure) == len(set(titles)):  # no observation would be left, so all stay, with no bound
        suspected.update(sure)
        sure = {}
    for title, fault in sure.items():
        warn(f"the column {title!r} {fault}, so it is left out. {OBSERVATION_ADVICE}")
    doubts = [
        NoBound.COLUMN_MAY_LEAK.explain(column=title, suspicion=suspicion)
        for title, suspicion in suspected.items()
        if title not in sure
    ]
    return Leaks(set(sure), doubts)


def _hindsight(log: Log) -> dict[str, np.ndarray]:
    """Return quantities [N] that are known only after each step, by the words that describe them to the user.

    One that follows from the step's number is no secret, and is left out.
    """
    starts = log.first[:-1]
    length = np.repeat(log.lengths, log.lengths)
    total = np.repeat(np.add.reduceat(log.reward, starts), log.lengths)
    running_sum = np.cumsum(log.reward)
    so_far = running_sum - np.repeat((running_sum - log.reward)[starts], log.lengths)
    quantities = {
        "the episode's total reward": total,
        "the step's own reward": log.reward,
        "the rewards still to come": total - so_far + log.reward,
        "the rewards after this step": total - so_far,
        "the rewards up to and with this step": so_far,
        "the episode's mean reward": total / length,
        "the episode's last reward": np.repeat(log.reward[log.last], log.lengths),
        "the next step's reward": np.roll(log.reward, -1) * ~log.last,
        "the episode's length": length,
        "the steps until the episode stops": length - log.step,
    }

    scale = np.abs(log.reward).max() or 1.0
    hindsight = {}
    for description, quantity in quantities.items():
        rounded = np.round(quantity / scale, 9) * scale  # so that sums that differ only by rounding tie
        if not _depends_only_on_step(rounded, log.step):
            hindsight[description] = rounded
    return hindsight


def _matching_discounted_return(log: Log, column: np.ndarray) -> dict[str, np.ndarray]:
    """Return one more quantity for `_hindsight` if the column is the return to come under some discount, or else none.

    Such a column obeys x = r + γ·x', so its discount is found by least squares.
    """
    next_value = np.roll(column, -1) * ~log.last
    gamma = (column - log.reward) @ next_value / (next_value @ next_value or 1)
    fitted = log.reward + gamma * next_value
    if gamma > 0 and np.abs(fitted - column).max() < 1e-3 * log.reward.std():
        return {"the discounted rewards still to come": fitted}
    return {}


def _surely_repeats(column: np.ndarray, quantity: np.ndarray, correlation: float) -> bool:
    """Return whether a column is the quantity up to its scale. With only two values, it must be equal to it."""
    return bool(correlation > _SURE_CORRELATION and (len(np.unique(quantity)) > 2 or np.allclose(column, quantity)))


def _counts_rows(column: np.ndarray) -> bool:
    """Return whether a column numbers the file's rows, or did before they were shuffled or some were dropped."""
    gaps = np.diff(np.sort(column))
    are_distinct_integers = (column == np.round(column)).all() and gaps.min() > 0
    is_monotone = (np.diff(column) > 0).all() or (np.diff(column) < 0).all()
    return bool(are_distinct_integers and (is_monotone or np.ptp(gaps) == 0))


def _depends_only_on_step(column: np.ndarray, step: np.ndarray) -> bool:
    """Return whether a column has one value for each step's number, in all episodes."""
    by_step = np.zeros(step.max() + 1)
    by_step[step] = column
    return bool((by_step[step] == column).all())


def _is_monotone_in(column: np.ndarray, quantity: np.ndarray) -> bool:
    """Return whether a column is a rising or falling function of the quantity, such as its sign or its rank."""
    if np.count_nonzero(column != np.median(column)) < _MIN_VARYING_ROWS:
        return False
    order = np.argsort(quantity, kind="stable")
    changes = np.diff(column[order])
    tied = np.diff(quantity[order]) == 0
    return bool(not changes[tied].any() and ((changes >= 0).all() or (changes <= 0).all()))
