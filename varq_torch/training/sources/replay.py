"""The replay buffer."""

from typing import Any

import numpy as np

_OF_LAST_STEP = ("next_observation", "next_mask", "terminated", "region")
_USUAL_SPAN = 8  # up to here, looking whether every transition has ended costs more than it saves


class Replay:
    """The latest `capacity` transitions, as named columns. An episode's next step lies `stride` rows on.

    The column `follows` says that a row goes on from that earlier one, with an action as good as the best. A row
    that is not `real` only holds the place of an idle environment.
    """

    def __init__(self, capacity: int, stride: int) -> None:
        self.capacity = capacity
        self.added = 0
        self._stride = stride
        self.columns: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name][: len(self)]

    def add(self, **columns: np.ndarray) -> None:
        first = self.added % self.capacity
        count = len(columns["reward"])
        wraps = first + count > self.capacity
        rows = np.arange(first, first + count) % self.capacity if wraps else slice(first, first + count)
        for name, column in columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((self.capacity, *column.shape[1:]), column.dtype)
            self.columns[name][rows] = column
        self.added += count

    def sample(
        self, size: int, rng: np.random.Generator, lookahead: int, gamma: float, latest: int | None = None
    ) -> dict[str, np.ndarray]:
        """Each transition spans up to `lookahead` steps, as long as they follow. All are among any `latest`."""

        def rows(count: int) -> np.ndarray:
            if latest is None or latest >= len(self):
                return rng.integers(len(self), size=count)
            return (self.added - 1 - rng.integers(latest, size=count)) % self.capacity

        first = last = rows(size)
        while "real" in self.columns and len(idle := (~self.columns["real"][first]).nonzero()[0]):
            first[idle] = rows(len(idle))
        spanning = {}
        if lookahead > 1:
            last, span, earned = self._look_ahead(first, lookahead, gamma)
            spanning = {"span": span, "reward": earned}
        return {
            name: column.take(last if name in _OF_LAST_STEP else first, axis=0)
            for name, column in self.columns.items()
            if name not in (*spanning, "follows", "real")
        } | spanning

    def _look_ahead(self, first: np.ndarray, most: int, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For transitions from the `first` rows: their last rows, their numbers of steps, and their rewards."""
        reward = self.columns["reward"]
        follows = self.columns["follows"]
        newer = (self.added - 1 - first) % self.capacity  # so many rows were added after each
        earned = reward[first]
        span = np.ones_like(first)
        goes = np.ones(1, bool)
        for steps in range(1, most):
            rows = first + steps * self._stride
            goes = goes & follows.take(rows, mode="wrap") & (steps * self._stride <= newer)
            if steps > _USUAL_SPAN and not goes.any():
                break
            span += goes
            earned += reward.take(rows, mode="wrap") * (goes * gamma**steps)
        return (first + self._stride * (span - 1)) % self.capacity, span, earned

    def state(self) -> dict[str, Any]:
        return {"added": self.added, "columns": {name: self[name] for name in self.columns}}

    def restore(self, state: dict[str, Any]) -> None:
        self.added = 0
        self.add(**state["columns"])
        self.added = state["added"]
