"""Algorithm 1 of the paper: act on the return that is still needed. Solving uses it, so it imports no torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from varq_torch.support.kernels import compiled
from varq_torch.support.levels import Grid
from varq_torch.support.returns import next_target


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
        low = first[states[i]]
        high = first[states[i] + 1] - 1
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


class SolvedQValues(Protocol):
    """A solver's values of every action, as `tabular.q_values` finds them."""

    grid: Grid

    def of(self, states: np.ndarray, steps_left: int) -> np.ndarray:
        """Return the values [B, actions, J], with NaN for an action that a state lacks."""

    def described(self) -> dict[str, Any]:
        """Return it as plain data."""


@dataclass(frozen=True)
class SolvedValues:
    layers: list[StepFunctions]  # entry t − 1 is for t steps left; the last serves any more
    q_values: SolvedQValues | None = None  # if the method has quantiles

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
    """Tracks a target for each of a batch of episodes, and plays what the `values` choose for it.

    It works on arrays, and for ONNX on tensors. Markov values choose the same for any target, and need no
    `first_target`. With `reset`, as in the paper, the target rises to the value that was aimed at. That suits values
    that are exact or too low; on noisy ones it ratchets the target up, so it is better carried. `slack` comes off it at
    every step, for values that were rounded.
    """

    values: Values
    gamma: float
    first_target: float | None = None  # NaN leaves it to learned values, for each episode by itself
    reset: bool = False
    slack: float = 0.0

    def first(self, episodes: int) -> np.ndarray:
        return np.full(episodes, self.first_target or 0.0)

    def act(self, target: Any, observation: Any, steps_left: Any, mask: Any) -> tuple[Any, Any]:
        """The number of each episode's action, and the target to keep. `observation` is packed."""
        if self.first_target is not None and math.isnan(self.first_target):
            target = self.values.with_first_targets(observation, steps_left, mask, target)  # type: ignore[attr-defined]
        actions, aimed = self.values.choose(observation, steps_left, mask, target)
        return actions, aimed if self.reset else target

    def after(self, target: Any, reward: Any, number: Callable[[float], Any] = float) -> Any:
        """The target for the next step. `number` is as for `next_target`."""
        if self.first_target is None:
            return target
        return next_target(target - number(self.slack), reward, self.gamma, number)

    def initial_targets(self, *args: Any, **kwargs: Any) -> Any:
        return self.first(*args, **kwargs)

    def next_targets(self, *args: Any, **kwargs: Any) -> Any:
        return self.after(*args, **kwargs)
