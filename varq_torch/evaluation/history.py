"""Noticing that an environment replays recorded data, which a policy can learn by heart."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from varq_torch.evaluation.rollout import Step

_LEAST_DAYS = 25  # fewer values that repeat are a calendar, or a small table
_MOST_KEYS = 2**15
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
                found.append((days, column, paired, np.unique(_marks(trail[:, 0], trail[:, int(paired)]))[:_MOST_KEYS]))
        return cls(*max(found, key=lambda each: each[0])[1:]) if found else None


class Sightings:
    """Watches episodes for the data of a `History`."""

    def __init__(self, history: History) -> None:
        self._history, self._marks = history, [np.zeros(0, np.uint64)]

    def __call__(self, step: Step) -> None:
        seen = step.before, step.simulator.observation if self._history.paired else step.before
        self._marks.append(_marks(*(each.reshape(len(each), -1)[step.live, self._history.column] for each in seen)))

    def repeat_training(self) -> bool:
        keys, marks = self._history.keys, np.unique(np.concatenate(self._marks))
        marks = marks[marks <= keys[-1]] if len(keys) == _MOST_KEYS else marks
        return bool(np.isin(marks, keys).sum() > max(_SHARED * len(marks), 2))

    def distinct_share(self) -> float:
        """Of the steps, the share whose data no earlier step had."""
        marks = np.concatenate(self._marks)
        return len(np.unique(marks)) / max(len(marks), 1)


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
    begins, (third, action) = np.flatnonzero(np.diff(marks[order], prepend=np.uint64(1))), trail[order, 2:].T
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
