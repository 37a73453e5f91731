"""The replay buffer."""

from typing import Any

import numpy as np


class Replay:
    """The latest `capacity` transitions, as named columns."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.added = capacity, 0
        self.columns: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def add(self, **columns: np.ndarray) -> None:
        rows = (self.added + np.arange(len(columns["reward"]))) % self.capacity
        for name, column in columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((self.capacity, *column.shape[1:]), column.dtype)
            self.columns[name][rows] = column
        self.added += len(rows)

    def sample(self, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        rows = rng.integers(len(self), size=size)
        return {name: column.take(rows, axis=0) for name, column in self.columns.items()}

    def state(self) -> dict[str, Any]:
        return {"added": self.added, "columns": {name: column[: len(self)] for name, column in self.columns.items()}}

    def restore(self, state: dict[str, Any]) -> None:
        self.added = 0
        self.add(**state["columns"])
        self.added = state["added"]
