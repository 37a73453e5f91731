"""Noticing that an environment replays recorded data, which a policy can learn by heart."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from varq_torch.evaluation.rollout import Step

_LEAST_DAYS = 25  # fewer values that repeat are a calendar, or a small table
_MOST_KEYS = 2**15
_MOST_TRAILS = 23  # a prime, so that they do not all fall on one column of a window of rows
_MOST_NUMBERS = 2**25  # that are kept of the measured episodes
_FIRST_LOOK = 2**15  # steps. If so many replay no history, the rest are not watched
_SHARED = 0.05  # of the measured data; a chance match of two float32 numbers is far rarer


@dataclass(frozen=True)
class History:
    """One number of the flattened observation that replays a history, and marks of the stretches that training saw."""

    column: int
    paired: bool  # whether a mark stands for two steps' values, or, if episodes are too short, for one
    keys: np.ndarray  # the lowest marks, which are a fair sample

    @classmethod
    def found_in(cls, trails: Iterable[tuple[int, np.ndarray]]) -> Self | None:
        """A trail [N, 4] has a column's value at three steps in a row, and the action between the last two.

        Where the episode was over before the third, that is NaN.
        """
        found = []
        for column, trail in trails:
            paired = bool(np.isfinite(trail[:, 2]).mean() > 0.1)
            if days := _replayed(trail[np.isfinite(trail[:, 2])]) if paired else _redrawn(trail[:, 0]):
                found.append((days, cls(column, paired, np.zeros(0, np.uint64)).having_seen(trail)))
        return max(found, key=lambda each: each[0])[1] if found else None

    def marks(self, trail: np.ndarray) -> np.ndarray:
        return _marks(trail[:, 0], trail[:, int(self.paired)])

    def having_seen(self, trail: np.ndarray) -> Self:
        return replace(self, keys=np.union1d(self.keys, self.marks(trail))[:_MOST_KEYS])


def traced_columns(width: int) -> list[int]:
    """Those of a flattened observation in which a history is looked for."""
    return np.unique(np.linspace(0, width - 1, _MOST_TRAILS).astype(int)).tolist()


def updated_histories(earlier: list[History], trails: Iterable[tuple[int, np.ndarray]]) -> list[History]:
    """All the days that weights have seen, after training on these `trails` too."""
    by_column = dict(trails)
    known = [each.having_seen(by_column[each.column]) if each.column in by_column else each for each in earlier]
    found = History.found_in(by_column.items())
    if found and all((found.column, found.paired) != (each.column, each.paired) for each in known):
        known.append(found)
    return known


class Sightings:
    """Watches measured episodes for data that come again: from training's `histories`, or from each other."""

    def __init__(self, histories: list[History]) -> None:
        self._histories = histories
        self._columns: list[int] = []
        self._steps: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = []  # number, episodes, before, after
        self._numbers = 0
        self._has_looked = False
        self._joined: dict[int, np.ndarray] | None = None

    def __call__(self, step: Step) -> None:
        if step.begins_all:
            self._steps = []
            self._numbers = 0
            self._has_looked = False
            self._columns = traced_columns(step.before[0].size) if step.before.dtype == np.float32 else []
        if step.number == 0 and not self._has_looked and self._numbers > 2 * _FIRST_LOOK * len(self._columns):
            self._has_looked = True
            if not (self._visible or self._found()):
                self._columns = []
                self._steps = []
        self._joined = None
        if self._columns and self._numbers < _MOST_NUMBERS:
            rows = np.flatnonzero(step.live)
            both = (
                each.reshape(len(each), -1)[rows][:, self._columns]
                for each in (step.before, step.simulator.observation)
            )
            self._steps.append((step.number, step.episodes.start + rows, *both))
            self._numbers += 2 * len(rows) * len(self._columns)

    @property
    def _trails(self) -> dict[int, np.ndarray]:
        if self._joined is None:
            self._joined = self._join()
        return self._joined

    def _found(self) -> History | None:
        """Return a history that these episodes replay. A column that is the same in them all is only a calendar."""
        if not self._steps:
            return None
        varies = np.zeros(len(self._columns), bool)
        first: dict[int, np.ndarray] = {}
        for number, _, now, _ in self._steps:
            if len(now) and not varies.all():
                varies |= (now != first.setdefault(number, now[0])).any(axis=0)
        return History.found_in((each, self._trails[each]) for each in np.compress(varies, self._columns).tolist())

    def _join(self) -> dict[int, np.ndarray]:
        """As for `History.found_in`. A policy plays the same data alike, so each step counts as another action."""
        if not self._steps:
            return {}
        episode, now, later = map(np.concatenate, list(zip(*self._steps, strict=True))[1:])
        order = np.argsort(episode, kind="stable")
        episode = episode[order]
        now = now[order]
        later = later[order]
        third = np.where((np.diff(episode, append=-1) == 0)[:, None], np.roll(later, -1, axis=0), np.nan)
        return {
            column: np.stack([now[:, place], later[:, place], third[:, place], order], axis=1, dtype=np.float32)
            for place, column in enumerate(self._columns)
        }

    def repeat_training(self) -> bool:
        for history in self._visible:
            keys = history.keys
            marks = np.unique(history.marks(self._trails[history.column]))
            marks = marks[marks <= keys[-1]] if len(keys) == _MOST_KEYS else marks
            if np.isin(marks, keys).sum() > max(_SHARED * len(marks), 2):
                return True
        return False

    def distinct_share(self) -> float:
        """Of the steps, the share whose data no earlier step had; 1 if they replay no history."""
        histories = filter(None, [*self._visible, self._found()])
        marks = [each.marks(self._trails[each.column]) for each in histories]
        return min((len(np.unique(each)) / len(each) for each in marks), default=1.0)

    @property
    def _visible(self) -> list[History]:
        return [each for each in self._histories if each.column in self._trails]


def _marks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One well-mixed number for each two float32 values."""
    high, low = (np.ascontiguousarray(each, np.float32).view(np.uint32).astype(np.uint64) for each in (first, second))
    both = (high << np.uint64(32) | low) * np.uint64(0x9E3779B97F4A7C15)
    return (both ^ both >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)


def _replayed(trail: np.ndarray) -> int:
    """How many stretches came again, and went on alike whatever was played; 0 unless nearly all that came again did.

    A clock does that too, but runs smoothly.
    """
    first, second, third, action = trail[:: 1 + len(trail) // 10_000].T
    if not np.median(np.abs(third - 2 * second + first)) > 0.5 * np.median(np.abs(second - first)) > 0:
        return 0
    order = np.argsort(marks := _marks(trail[:, 0], trail[:, 1]))
    begins = np.flatnonzero(np.diff(marks[order], prepend=np.uint64(1)))
    (third, action) = trail[order, 2:].T
    tried, varied = (np.maximum.reduceat(each, begins) > np.minimum.reduceat(each, begins) for each in (action, third))
    alike = int((tried & ~varied).sum())
    return alike if alike >= max(_LEAST_DAYS, 0.8 * tried.sum()) else 0


def _redrawn(values: np.ndarray) -> int:
    """How many values there are, if they come again and again, and lie on no grid."""
    distinct = np.unique(values)
    if not _LEAST_DAYS <= len(distinct) <= len(values) / 2:
        return 0
    gaps = np.diff(distinct)
    uneven = np.median(np.abs(np.diff(np.log(gaps)))) > 0.75 and np.median(gaps / np.spacing(np.abs(distinct[1:]))) > 16
    return len(distinct) * bool(uneven)


trailed_columns = traced_columns  # TEMP-ALIAS
histories_after = updated_histories  # TEMP-ALIAS
