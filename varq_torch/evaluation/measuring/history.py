"""This module notices when an environment replays recorded data, such as past prices, which a policy can memorise.

It follows a few columns of the flattened observation. A column's *trace* [N, 4] has one row for each step: the column's
value at that step and at the next two, and the action that was taken between the last two. The third value is NaN if
the episode was over by then. Recorded data give themselves away by coming again, and then going on in the same way
whatever the action was. A *day* is one step of such data, and it is known by a hash of its values.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from varq_torch.evaluation.rollout import Step

_MIN_DAYS = 25  # Fewer values that repeat are a calendar, or a small table.
_MAX_KEYS = 2**15  # So many of a history's hashes are kept.
_MAX_COLUMNS = 23  # It is a prime, so that the columns do not all fall on one field of a window of rows.
_MAX_NUMBERS = 2**25  # So many numbers of the measured episodes are kept.
_FIRST_CHECK_STEPS = 2**15  # If so many steps replay no history, the rest are not watched.
_MIN_SHARED = 0.05  # of the measured days, to repeat training. A chance match of two float32 numbers is far rarer.
_MAX_REWARDS = 2**19  # So many of the measured rewards are kept.
_REWARD_STEPS = 128  # One step gives at most such a part of those.
_LEAST_REPEATS = 3  # The median return of a history comes at least so many times.
_ATOM_RATIO = 3  # A return that comes so many times as often as the median one belongs to several days.
_PRIZE_RATIO = 4  # A history has at least one distinct reward for every so many distinct returns.


@dataclass(frozen=True)
class History:
    """A history is a column of the observation that replays recorded data, with the days of it that training saw.

    Its fields are saved with a run and with a pickled policy.

    Attributes:
        column: The index into the flattened observation.
        paired: Whether a day is known by two steps' values. If the episodes are too short for that, it is known by one.
        keys: The lowest hashes of the days, in ascending order. They are a uniform sample of all the days.
    """

    column: int
    paired: bool
    keys: np.ndarray

    @classmethod
    def found_in(cls, traces: Iterable[tuple[int, np.ndarray]]) -> Self | None:
        """Return the history with the most repeated days among these columns and their traces, or None."""
        best = None
        most_days = 0
        for column, trace in traces:
            has_third_value = np.isfinite(trace[:, 2])
            paired = bool(has_third_value.mean() > 0.1)
            if paired:
                days = _count_replayed_days(trace[has_third_value])
            else:
                days = _count_redrawn_values(trace[:, 0])
            if days > most_days:
                best = cls(column, paired, keys=np.zeros(0, np.uint64)).with_days_of(trace)
                most_days = days
        return best

    def hashes(self, trace: np.ndarray) -> np.ndarray:
        """Return the hash [N] of each day in a trace of this history's column."""
        second = trace[:, 1] if self.paired else trace[:, 0]
        return _hash_pairs(trace[:, 0], second)

    def with_days_of(self, trace: np.ndarray) -> Self:
        """Return this history with the days of a trace added to those that it has seen."""
        return replace(self, keys=np.union1d(self.keys, self.hashes(trace))[:_MAX_KEYS])


def traced_columns(observation_size: int) -> list[int]:
    """Return the evenly spaced columns of a flattened observation in which a history is looked for."""
    return np.unique(np.linspace(0, observation_size - 1, _MAX_COLUMNS).astype(int)).tolist()


def updated_histories(earlier: list[History], traces: Iterable[tuple[int, np.ndarray]]) -> list[History]:
    """Return all the histories that some weights have seen, once they have also been trained on these traces."""
    by_column = dict(traces)
    histories = []
    for history in earlier:
        if history.column in by_column:
            history = history.with_days_of(by_column[history.column])
        histories.append(history)

    found = History.found_in(by_column.items())
    known = {(history.column, history.paired) for history in histories}
    if found and (found.column, found.paired) not in known:
        histories.append(found)
    return histories


class _WatchedStep(NamedTuple):
    """A watched step holds the traced columns [B, columns] of the B episodes that played it, before and after."""

    number: int
    episodes: np.ndarray
    before: np.ndarray
    after: np.ndarray


class ReplayDetector:
    """A replay detector watches measured episodes for data that come again, from training or from each other.

    Pass it to a rollout as its `watch`, and then ask `repeats_training` and `distinct_share`.

    Args:
        histories: The recorded data that training replayed.

    Attributes:
        episode_length: The most steps that a watched episode has taken.
    """

    def __init__(self, histories: list[History]) -> None:
        self._histories = histories
        self.episode_length = 0
        self._rewards: list[np.ndarray] = []
        self._rewards_kept = 0
        self._columns: list[int] = []  # It is empty if nothing is being watched.
        self._steps: list[_WatchedStep] = []
        self._numbers_kept = 0
        self._has_checked = False
        self._cached_traces: dict[int, np.ndarray] | None = None

    def __call__(self, step: Step) -> None:
        """Keep the traced columns of one step."""
        if step.begins_all:
            self._begin(step.before)
        if step.number == 0 and not self._has_checked:
            self._stop_if_nothing_is_replayed()
        self._cached_traces = None

        self.episode_length = max(self.episode_length, step.number + 1)
        if self._rewards_kept < _MAX_REWARDS:
            self._rewards.append(step.reward[step.live][: _MAX_REWARDS // _REWARD_STEPS])
            self._rewards_kept += len(self._rewards[-1])

        if self._columns and self._numbers_kept < _MAX_NUMBERS:
            rows = np.flatnonzero(step.live)
            before = self._traced(step.before, rows)
            after = self._traced(step.simulator.observation, rows)
            self._steps.append(_WatchedStep(step.number, step.episodes.start + rows, before, after))
            self._numbers_kept += before.size + after.size

    def repeats_training(self) -> bool:
        """Return whether the watched episodes show more of training's days than could be a coincidence."""
        for history in self._traced_histories():
            days = np.unique(history.hashes(self._traces()[history.column]))
            if len(history.keys) == _MAX_KEYS:  # Only the lowest hashes were kept, so only those can be compared.
                days = days[days <= history.keys[-1]]
            if np.isin(days, history.keys).sum() > max(_MIN_SHARED * len(days), 2):
                return True
        return False

    def distinct_share(self) -> float:
        """Return the share of the watched steps whose data no earlier step had. It is 1 if no history is replayed."""
        histories = self._traced_histories()
        found = self._find_history()
        if found:
            histories.append(found)

        share = 1.0
        for history in histories:
            days = history.hashes(self._traces()[history.column])
            share = min(share, len(np.unique(days)) / len(days))
        return share

    def hidden_first_days(self, returns: np.ndarray) -> int:
        """Return the number of distinct `returns` of the watched episodes if they look like a history's, or else 0.

        A history has one return for each first day. They lie on no grid, and come again about equally often. A lottery
        differs in one of those, or takes a single step, or makes its many returns out of a few prizes.
        """
        values, counts = np.unique(returns.astype(np.float32), return_counts=True)
        usual = counts[counts <= _ATOM_RATIO * np.median(counts)]  # A few days may share a return, such as 0.
        are_even = usual.var() <= 2 * usual.mean() and len(usual) >= 0.9 * len(values)
        come_again = np.median(counts) >= _LEAST_REPEATS
        if self.episode_length < 2 or not (come_again and are_even):
            return 0
        with np.errstate(over="ignore"):  # The spacing of float32 at 0 is tiny.
            if not _count_redrawn_values(np.repeat(values, counts)):
                return 0
        prizes = len(np.unique(np.concatenate(self._rewards).astype(np.float32)))
        return len(values) if _PRIZE_RATIO * prizes >= len(values) else 0

    def _begin(self, observations: np.ndarray) -> None:
        """Forget any earlier episodes. Only observations of real numbers can show a history."""
        self._steps = []
        self._rewards = []
        self._rewards_kept = 0
        self._numbers_kept = 0
        self._has_checked = False
        self._columns = traced_columns(observations[0].size) if observations.dtype == np.float32 else []

    def _stop_if_nothing_is_replayed(self) -> None:
        """Once enough steps are kept, look for a history in them, and stop watching if there is none."""
        if self._numbers_kept <= 2 * _FIRST_CHECK_STEPS * len(self._columns):
            return
        self._has_checked = True
        if not (self._traced_histories() or self._find_history()):
            self._columns = []
            self._steps = []

    def _traced(self, observations: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return observations.reshape(len(observations), -1)[rows][:, self._columns]

    def _traced_histories(self) -> list[History]:
        """Return those of training's histories whose columns were watched."""
        return [history for history in self._histories if history.column in self._traces()]

    def _find_history(self) -> History | None:
        """Return a history that the watched episodes replay. A column that is alike in them all is only a calendar."""
        if not self._steps:
            return None
        varies = np.zeros(len(self._columns), bool)
        first_seen: dict[int, np.ndarray] = {}  # by the number of the step
        for step in self._steps:
            if len(step.before) and not varies.all():
                reference = first_seen.setdefault(step.number, step.before[0])
                varies |= (step.before != reference).any(axis=0)
        varying_columns = np.compress(varies, self._columns).tolist()
        return History.found_in((column, self._traces()[column]) for column in varying_columns)

    def _traces(self) -> dict[int, np.ndarray]:
        """Return each watched column's trace."""
        if self._cached_traces is None:
            self._cached_traces = self._build_traces()
        return self._cached_traces

    def _build_traces(self) -> dict[int, np.ndarray]:
        """Return, for each watched column, its values at three steps in a row and the index of the step [N, 4]."""
        if not self._steps:
            return {}
        episode = np.concatenate([step.episodes for step in self._steps])
        order = np.argsort(episode, kind="stable")
        first = np.concatenate([step.before for step in self._steps])[order]
        second = np.concatenate([step.after for step in self._steps])[order]
        goes_on = np.diff(episode[order], append=-1) == 0
        third = np.where(goes_on[:, None], np.roll(second, -1, axis=0), np.nan)

        # A policy takes the same action on the same data, which would hide a replay. So each step counts as a
        # different action, for which its index serves.
        return {
            column: np.stack([first[:, index], second[:, index], third[:, index], order], axis=1, dtype=np.float32)
            for index, column in enumerate(self._columns)
        }


def _hash_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a well-mixed 64-bit hash of each pair of float32 values. Saved runs hold these, so it must not change."""
    high = np.ascontiguousarray(first, np.float32).view(np.uint32).astype(np.uint64)
    low = np.ascontiguousarray(second, np.float32).view(np.uint32).astype(np.uint64)
    mixed = (high << np.uint64(32) | low) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)


def _count_replayed_days(trace: np.ndarray) -> int:
    """Count the pairs of values that came again with another action, and were still followed by the same third.

    The count is 0 unless nearly all the pairs that came again did so.
    """
    # A clock also ignores the action, but it runs smoothly: its second differences are small beside its first.
    first, second, third, _ = trace[:: 1 + len(trace) // 10_000].T
    roughness = np.median(np.abs(third - 2 * second + first))
    if not roughness > 0.5 * np.median(np.abs(second - first)) > 0:
        return 0

    days = _hash_pairs(trace[:, 0], trace[:, 1])
    order = np.argsort(days)
    day_starts = np.flatnonzero(np.diff(days[order], prepend=np.uint64(1)))

    def varies_within_day(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, day_starts) > np.minimum.reduceat(values, day_starts)

    had_other_action = varies_within_day(trace[order, 3])
    had_other_outcome = varies_within_day(trace[order, 2])
    replayed = int((had_other_action & ~had_other_outcome).sum())
    if replayed < max(_MIN_DAYS, 0.8 * had_other_action.sum()):
        return 0
    return replayed


def _count_redrawn_values(values: np.ndarray) -> int:
    """Count the distinct values, if they come again and again and lie on no grid. Otherwise the count is 0."""
    distinct = np.unique(values)
    if not _MIN_DAYS <= len(distinct) <= len(values) / 2:
        return 0
    gaps = np.diff(distinct)
    are_uneven = np.median(np.abs(np.diff(np.log(gaps)))) > 0.75
    exceed_rounding = np.median(gaps / np.spacing(np.abs(distinct[1:]))) > 16
    return len(distinct) if are_uneven and exceed_rounding else 0
