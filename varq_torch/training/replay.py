"""The replay buffer."""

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
