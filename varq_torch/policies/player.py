"""The player is Algorithm 1 of the paper: it acts on the target, the return that is still needed.

Solving uses this module, so it imports no torch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from varq_torch.support.kernels import compiled
from varq_torch.support.levels import Grid
from varq_torch.support.returns import next_target

# A player works on arrays in Python, and on tensors while it is exported to ONNX.
ArrayOrTensor: TypeAlias = Any


@dataclass(frozen=True)
class StepFunctions:
    """These give each state's action as a step function of the target.

    State s owns the entries `first[s]:first[s + 1]`, and has at least one. A Markov policy has exactly one.

    Attributes:
        first: [states + 1], the index of each state's first entry.
        values: [entries], the highest target that each entry serves, ascending within a state.
        actions: [entries], the action of each entry.
    """

    first: np.ndarray
    values: np.ndarray
    actions: np.ndarray

    @classmethod
    def from_grid(cls, values: np.ndarray, actions: np.ndarray, every_value: bool = True) -> Self:
        """Build the step functions from arrays [states, J]. Of equal values only the first is kept, since it is chosen.

        Without `every_value`, a stretch of one action shrinks to its top value. A policy that carries its target then
        acts the same, in far less memory. One that resets its target does not.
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
        """Build the step functions that play `actions` [states], whatever the target."""
        states = len(actions)
        return cls(np.arange(states + 1), np.zeros(states), actions)

    def choose(self, states: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the action and the value of each state's lowest entry that reaches the target, or else of its last."""
        entries = _find_entries(self.first, self.values, states, targets)
        return self.actions[entries].astype(np.int64), self.values[entries]


@compiled()
def _find_entries(first: np.ndarray, values: np.ndarray, states: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Bisect each state's values for the index of the entry that `StepFunctions.choose` describes."""
    entries = np.empty(len(states), np.int64)
    for i in range(len(states)):
        low = first[states[i]]
        high = first[states[i] + 1] - 1

        # Dividing by γ at every step soon drives most targets off one end or the other.
        if targets[i] <= values[low]:
            high = low
        elif targets[i] > values[high]:
            low = high

        while low < high:
            middle = (low + high) // 2
            falls_short = values[middle] < targets[i]
            low = middle + 1 if falls_short else low
            high = high if falls_short else middle
        entries[i] = low
    return entries


class Values(Protocol):
    """This is what a player needs of solved or learned values."""

    @property
    def depth(self) -> int:
        """This is the most steps left for which the values differ. With more steps left, they are the same."""

    def layer(self, steps_left: int) -> StepFunctions:
        """Return what is played for any target, in every state of a known model."""

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the action for each packed observation and target, and the value that the action aims at."""


class SolvedQValues(Protocol):
    """These are a solver's quantiles of every action, as `tabular.q_values` computes them."""

    grid: Grid

    def of(self, states: np.ndarray, steps_left: int) -> np.ndarray:
        """Return the values [B, actions, J], with NaN for an action that a state lacks."""

    def to_dict(self) -> dict[str, Any]:
        """Return the plain data that a pickled policy stores."""


@dataclass(frozen=True)
class SolvedValues:
    """These are the `Values` that a solver has found.

    Attributes:
        layers: Entry t − 1 is for t steps left, and the last serves any more.
        q_values: The quantiles of every action, if the solver has them.
    """

    layers: list[StepFunctions]
    q_values: SolvedQValues | None = None

    @property
    def depth(self) -> int:
        return len(self.layers)

    def layer(self, steps_left: int) -> StepFunctions:
        return self.layers[min(steps_left, self.depth) - 1]

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.layer(steps_left).choose(observation, target)


@dataclass(frozen=True)
class Player:
    """A player updates the targets of a batch of episodes, and plays what its values choose for them.

    It holds no state: the caller keeps the targets between steps.

    Attributes:
        values: The solved or learned values.
        gamma: The discount.
        first_target: The target with which an episode starts. It is None for Markov values, which choose the same for
            any target. With NaN, learned values pick a first target for each episode by itself.
        reset: With True, as in the paper, the target rises at each step to the value that was aimed at. That suits
            values that are exact or too low. Noisy values would ratchet the target up, so there it is better carried.
        slack: What comes off the target at every step, to allow for values that were rounded.
    """

    values: Values
    gamma: float
    first_target: float | None = None
    reset: bool = False
    slack: float = 0.0

    def initial_targets(self, episodes: int) -> np.ndarray:
        """Return the targets [episodes] with which a batch of episodes starts."""
        return np.full(episodes, self.first_target or 0.0)

    def act(
        self, target: ArrayOrTensor, observation: ArrayOrTensor, steps_left: ArrayOrTensor, mask: ArrayOrTensor | None
    ) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return the learner's action for each packed observation, and the targets to keep until the rewards come."""
        if self.first_target is not None and math.isnan(self.first_target):
            learned: Any = self.values  # Only learned values can leave the first target open.
            target = learned.with_first_targets(observation, steps_left, mask, target)

        actions, reset_target = self.values.choose(observation, steps_left, mask, target)
        if self.reset:
            return actions, reset_target
        return actions, target

    def next_targets(
        self, target: ArrayOrTensor, reward: ArrayOrTensor, number: Callable[[float], ArrayOrTensor] = float
    ) -> ArrayOrTensor:
        """Return the targets that remain after `reward`. `number` makes the constants, which ONNX needs as tensors."""
        if self.first_target is None:
            return target
        return next_target(target - number(self.slack), reward, self.gamma, number)
