"""The replay buffer stores online transitions, and samples batches of one-step or n-step transitions from them."""

import numpy as np

from varq_torch.training.sources.base import Batch
from varq_torch.training.storage.checkpoint import State

# An n-step transition takes these columns from its last step, and the others from its first.
_LAST_STEP_COLUMNS = ("next_observation", "next_mask", "terminated", "region")

# These columns steer the sampling, and are no part of a batch.
_BOOKKEEPING_COLUMNS = ("follows", "real")

# Up to so many steps, checking whether every n-step transition has ended costs more than stopping early saves.
_USUAL_SPAN = 8


class ReplayBuffer:
    """A ring buffer holds the latest transitions as named columns. `buffer[name]` gives the filled part of one.

    Beside the fields of `Transitions`, it may have three more columns:

    - `follows` says that a row continues the episode of the row `stride` before it, with an action about as good as
      the greedy one. Only such rows extend an n-step transition.
    - `real` is False in a row that only holds the place of an idle environment. Such a row is never sampled.
    - `region` is the next observation's region, for the count-based bonus.

    Args:
        capacity: The most rows that it holds.
        stride: The number of environments. Each step adds a row for each, so an episode's rows lie this far apart.

    Attributes:
        added: The number of rows that have been added since the buffer was last cleared.
    """

    def __init__(self, capacity: int, stride: int) -> None:
        self.capacity = capacity
        self.stride = stride
        self.added = 0
        self.columns: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name][: len(self)]

    def without_idle_rows(self, column: np.ndarray) -> np.ndarray:
        """Return those entries of a column, which has one for each row, that belong to real transitions."""
        if "real" in self.columns:
            return column[self["real"]]
        return column

    def add(self, **columns: np.ndarray) -> None:
        """Append rows, over the oldest ones if the buffer is full. The first call allocates the columns."""
        start = self.added % self.capacity
        count = len(columns["reward"])
        rows: slice | np.ndarray = slice(start, start + count)
        if start + count > self.capacity:
            rows = np.arange(start, start + count) % self.capacity

        for name, column in columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((self.capacity, *column.shape[1:]), column.dtype)
            self.columns[name][rows] = column
        self.added += count

    def clear(self) -> None:
        """Forget all rows, but keep the memory."""
        self.added = 0

    def sample(
        self, size: int, rng: np.random.Generator, n_steps: int, gamma: float, latest: int | None = None
    ) -> Batch:
        """Draw a batch uniformly, with replacement.

        Args:
            size: The number of transitions.
            rng: The generator to draw with.
            n_steps: The most steps that a transition spans. Above 1, the batch has the column `span`, and its `reward`
                is the discounted sum over those steps.
            gamma: The discount.
            latest: If it is given, transitions begin only in so many of the newest rows.
        """
        first = self._draw_rows(size, rng, latest)
        if "real" in self.columns:
            self._redraw_idle_rows(first, rng, latest)

        last = first
        n_step_columns = {}
        if n_steps > 1:
            last, span, reward = self._extend(first, n_steps, gamma)
            n_step_columns = {"span": span, "reward": reward}

        batch = {}
        for name, column in self.columns.items():
            if name not in n_step_columns and name not in _BOOKKEEPING_COLUMNS:
                batch[name] = column.take(last if name in _LAST_STEP_COLUMNS else first, axis=0)
        batch.update(n_step_columns)
        return batch

    def latest(self, count: int, with_idle: bool = False) -> Batch:
        """Return so many of the newest rows, the oldest first. Idle ones are then left out, unless `with_idle`."""
        rows = np.arange(self.added - min(count, len(self)), self.added) % self.capacity
        if "real" in self.columns and not with_idle:
            rows = rows[self.columns["real"][rows]]
        return {name: column[rows] for name, column in self.columns.items()}

    def state(self) -> State:
        """Return the buffer's contents, for a checkpoint."""
        return {"added": self.added, "columns": {name: self[name] for name in self.columns}}

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        self.clear()
        self.add(**state["columns"])
        self.added = state["added"]

    def _draw_rows(self, count: int, rng: np.random.Generator, latest: int | None) -> np.ndarray:
        if latest is None or latest >= len(self):
            return rng.integers(len(self), size=count)
        age = rng.integers(latest, size=count)
        return (self.added - 1 - age) % self.capacity

    def _redraw_idle_rows(self, rows: np.ndarray, rng: np.random.Generator, latest: int | None) -> None:
        """Replace, in place, those of the drawn `rows` that hold no real transition."""
        real = self.columns["real"]
        while True:
            idle = (~real[rows]).nonzero()[0]
            if not len(idle):
                return
            rows[idle] = self._draw_rows(len(idle), rng, latest)

    def _extend(self, first: np.ndarray, n_steps: int, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Extend the transitions in the rows `first` over the steps that follow them, to at most `n_steps`.

        Returns:
            Each transition's last row, its number of steps, and its discounted sum of rewards.
        """
        reward = self.columns["reward"]
        follows = self.columns["follows"]
        newer_rows = (self.added - 1 - first) % self.capacity  # So many rows were added after each.

        total_reward = reward[first]
        span = np.ones_like(first)
        continues = np.ones(1, bool)
        for step in range(1, n_steps):
            offset = step * self.stride
            rows = first + offset
            continues = continues & follows.take(rows, mode="wrap") & (offset <= newer_rows)
            if step > _USUAL_SPAN and not continues.any():
                break
            span += continues
            total_reward += reward.take(rows, mode="wrap") * (continues * gamma**step)

        last = (first + self.stride * (span - 1)) % self.capacity
        return last, span, total_reward
