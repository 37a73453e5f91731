"""The replay buffer."""

from typing import Any

import numpy as np

_OF_LAST_STEP = ("next_observation", "next_mask", "terminated", "region")


class Replay:
    """The latest `capacity` transitions, as named columns. An episode's next step lies `stride` rows on.

    The column `follows` says that a row goes on from that earlier one, with an action as good as the best.
    """

    def __init__(self, capacity: int, stride: int) -> None:
        self.capacity, self.added, self._stride = capacity, 0, stride
        self.columns: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name][: len(self)]

    def add(self, **columns: np.ndarray) -> None:
        first, count = self.added % self.capacity, len(columns["reward"])
        rows = (
            slice(first, first + count)
            if first + count <= self.capacity
            else np.arange(first, first + count) % self.capacity
        )
        for name, column in columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((self.capacity, *column.shape[1:]), column.dtype)
            self.columns[name][rows] = column
        self.added += count

    def sample(self, size: int, rng: np.random.Generator, lookahead: int, gamma: float) -> dict[str, np.ndarray]:
        """Each transition spans up to `lookahead` steps, as long as they follow."""
        first = last = rng.integers(len(self), size=size)
        spanning = {}
        if lookahead > 1:
            last, span, earned = self._look_ahead(first, lookahead, gamma)
            spanning = {"span": span, "reward": earned}
        return {
            name: column.take(last if name in _OF_LAST_STEP else first, axis=0)
            for name, column in self.columns.items()
            if name not in (*spanning, "follows")
        } | spanning

    def _look_ahead(self, first: np.ndarray, most: int, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For transitions from the `first` rows: their last rows, their numbers of steps, and their rewards."""
        ahead = self._stride * np.arange(most)[:, None]
        rows, newer = first + ahead, (self.added - 1 - first) % self.capacity  # so many were added after each
        goes = self.columns["follows"].take(rows, mode="wrap") & (ahead <= newer)
        goes[0] = True
        goes, rewards = np.logical_and.accumulate(goes), self.columns["reward"].take(rows, mode="wrap")
        earned, span = rewards[0], goes.sum(axis=0)
        for later in (gamma ** np.arange(most)[:, None] * rewards * goes)[1:]:
            earned += later
        return (first + self._stride * (span - 1)) % self.capacity, span, earned

    def state(self) -> dict[str, Any]:
        return {"added": self.added, "columns": {name: self[name] for name in self.columns}}

    def restore(self, state: dict[str, Any]) -> None:
        self.added = 0
        self.add(**state["columns"])
        self.added = state["added"]
