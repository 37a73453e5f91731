"""What every solver produces, and what every policy reads."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from varq_torch.support.kernels import compiled
from varq_torch.support.returns import Discounting, Distribution
from varq_torch.tabular.model import TabularMDP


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

    @classmethod
    def markov(cls, actions: np.ndarray) -> Self:
        return cls(np.arange(len(actions) + 1), np.zeros(len(actions)), actions)

    def choose(self, states: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The action and value of each state's lowest entry that reaches the target; of its last if none does."""
        entries = _aim(self.first, self.values, states, targets)
        return self.actions[entries].astype(np.int64), self.values[entries]


@compiled()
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


class Values(Protocol):
    """Solved or learned values, as a policy reads them."""

    @property
    def depth(self) -> int:
        """With more steps left than this, the values are those of this many."""

    def layer(self, steps_left: int) -> StepFunctions:
        """What is played for any target, in every state of a known model."""

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The action for each observation and target, and the value that it aims at."""


@dataclass(frozen=True)
class Solved:
    """A solver's quantile function at the start, and what its policy needs."""

    start: Distribution
    layers: list[StepFunctions]  # entry t − 1 is for t steps left; the last serves any more
    error: float = 0.0  # how far rounding may have moved a value, where that is beyond the last digits


def needed_layers(layers: list[StepFunctions], discounting: Discounting) -> list[StepFunctions]:
    """With no horizon the policy is stationary, and the latest layer is all of it."""
    return layers[-1:] if discounting.horizon is None else layers


def best_pairs(mdp: TabularMDP, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's greatest of `values` [pairs, ...], and the first pair that has it; 0 and -1 if terminal."""
    acting = np.diff(mdp.first_pair) > 0
    firsts, shape = mdp.first_pair[:-1][acting], (mdp.states, *values.shape[1:])
    best, pairs = np.zeros(shape), np.full(shape, -1)
    best[acting] = np.maximum.reduceat(values, firsts)
    numbers = np.arange(mdp.pairs).reshape(-1, *[1] * (values.ndim - 1))
    pairs[acting] = np.minimum.reduceat(np.where(values == best[mdp.pair_state], numbers, mdp.pairs), firsts)
    return best, pairs


def start_mixture(values: np.ndarray, start: np.ndarray, masses: np.ndarray | None = None) -> Distribution:
    """The mixture of the quantile functions `values` [states, J] under the start distribution."""
    states, cells = np.flatnonzero(start), values.shape[1]
    atoms = values[states].ravel().astype(np.float64)
    return Distribution.of(
        atoms, np.repeat(start[states] / cells, cells) if masses is None else np.outer(start[states], masses).ravel()
    )
