"""What every solver produces, and what every policy reads."""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np

from varq_torch.risk import Distribution


@dataclass(frozen=True)
class StepFunctions:
    """For each state, the ascending values that can be aimed at, and the action that aims at each.

    State s owns the entries `first[s]:first[s + 1]`, at least one. A Markov rule has exactly one.
    """

    first: np.ndarray
    values: np.ndarray
    actions: np.ndarray

    @classmethod
    def from_grid(cls, values: np.ndarray, actions: np.ndarray, every_value: bool = True) -> Self:
        """From [states, J] arrays. Of equal values only the first is ever chosen, so it alone is kept.

        Without `every_value`, a stretch of one action shrinks to its top value. A policy that carries
        its target then acts the same, in far less memory; one that resets its target does not.
        """
        keep = np.ones(values.shape, bool)
        if every_value:
            keep[:, 1:] = values[:, 1:] > values[:, :-1]
        else:
            keep[:, :-1] = actions[:, 1:] != actions[:, :-1]
        first = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        return cls(first, values[keep].astype(np.float64, copy=False), actions[keep].astype(np.int32))

    def aim(self, states: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The entry of each state with the smallest value that reaches the target; the last if none does."""
        return _aim(self.first, self.values, states, targets)


@numba.njit(cache=True, nogil=True)
def _aim(first: np.ndarray, values: np.ndarray, states: np.ndarray, targets: np.ndarray) -> np.ndarray:
    entries = np.empty(len(states), np.int64)
    for i in range(len(states)):
        low, high = first[states[i]], first[states[i] + 1] - 1
        # Dividing by γ at every step soon drives most targets off one end or the other.
        if targets[i] <= values[low]:
            high = low
        elif targets[i] > values[high]:
            low = high
        while low < high:
            middle = (low + high) // 2
            short = values[middle] < targets[i]
            low = middle + 1 if short else low
            high = high if short else middle
        entries[i] = low
    return entries


def start_mixture(values: np.ndarray, start: np.ndarray) -> Distribution:
    """The mixture of the quantile functions `values` [states, J] under the start distribution."""
    states, cells = np.flatnonzero(start), values.shape[1]
    atoms = values[states].ravel().astype(np.float64)
    return Distribution.of(atoms, np.repeat(start[states] / cells, cells))
