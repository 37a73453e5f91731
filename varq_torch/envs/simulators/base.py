"""This is the interface through which training, calibration and measuring play episodes."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from varq_torch.envs.arrays import RawMask
from varq_torch.spaces.batches import stack_batch
from varq_torch.support.types import Observation

# What a checkpoint keeps of a simulator's open episodes: numbers, lists and arrays, by name.
SimulatorState: TypeAlias = dict[str, Any]


class NeedsRestarts(Exception):
    """An `ArrayEnv` has failed on rows whose episodes were over. The episodes must be played again."""


class Simulator(ABC):
    """A simulator is a vector of environments in which nothing resets by itself. Actions are numbered from 0.

    An episode that is over keeps its true final observation, and pays 0, until `restart`.

    Attributes:
        block: This many episodes draw from one random stream.
        capacity: The most episodes that run at once.
        observation: [episodes, ...], packed as Q-functions take it.
        mask: [episodes, actions], True for valid actions. It is None if all are valid, or the model says which.
        over: [episodes], True where the episode has terminated or been truncated.
        terminated: [episodes], True where it has terminated.
        may_idle: True if a row may stay over for some steps after `restart`.
        correlated_rows: True if the episodes of one `start` may depend on each other.
    """

    block: int
    capacity: int
    observation: np.ndarray
    mask: np.ndarray | None = None
    over: np.ndarray
    terminated: np.ndarray
    may_idle = False
    correlated_rows = False

    @abstractmethod
    def start(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a new batch of episodes, all of whose random draws come from `rng`."""

    @abstractmethod
    def restart(self, rows: np.ndarray) -> np.ndarray:
        """Give up the episodes in these rows for new ones. Return the rows, with any others that had to go too."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> np.ndarray:
        """Play one action in each episode, and return the rewards."""

    def rewind(self) -> None:  # noqa: B027
        """Go back to the first episode, if the episodes come in a fixed order."""

    def records(self) -> dict[str, np.ndarray]:
        """Return the quantities [episodes] that an `ArrayEnv` has recorded in the last step."""
        return {}

    def raw_observations(self, rows: np.ndarray) -> list[Observation]:
        """Return a list of these episodes' observations, each as the environment gave it."""
        return self.observation[rows].tolist()

    def raw_batch(self, rows: np.ndarray) -> Observation:
        """Return these episodes' observations as one batch, in Gymnasium's layout."""
        return stack_batch(self.raw_observations(rows))

    def raw_masks(self, rows: np.ndarray) -> RawMask:
        """Return these episodes' masks in the layout that the environment gave, or None if it gives none."""
        if self.mask is None:
            return None
        return self.mask[rows]

    @abstractmethod
    def state(self) -> SimulatorState:
        """Return what `restore` needs. Call it when no episode is over."""

    @abstractmethod
    def restore(self, state: SimulatorState, earned: np.ndarray) -> bool:
        """Put every episode back where it was, after `start`. Return whether each has `earned` the same again."""
