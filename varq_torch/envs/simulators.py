"""Many episodes side by side."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from varq_torch.errors import InputError
from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.sampling import draw_outcomes, find_pairs


class Simulator(ABC):
    """A batch of episodes. One that is over stays put and pays 0: nothing resets by itself."""

    capacity: int  # the most episodes worth running at once
    observation: Any  # batched, as Gymnasium's vector environments do it
    mask: np.ndarray | None = None  # [episodes, actions]; None if the model says it all, or all are valid
    over: np.ndarray  # [episodes]

    @abstractmethod
    def start(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a new batch, with all of its chance drawn from `rng`."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> np.ndarray:
        """Play one action in each episode, and return the rewards."""


class ModelSimulator(Simulator):
    capacity = 2**14  # a batch this size stays in the processor's cache

    def __init__(self, mdp: TabularMDP) -> None:
        self._mdp = mdp

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.observation = rng.choice(self._mdp.states, episodes, p=self._mdp.start)
        self.over = self._mdp.terminal[self.observation]

    def step(self, actions: np.ndarray) -> np.ndarray:
        mdp, over = self._mdp, self.over
        pairs = find_pairs(mdp, self.observation, actions)
        if (wrong := (pairs < 0) & ~over).any():
            state = mdp.state_ids[self.observation[wrong][0]]
            raise InputError(f"State {state} has no action at position {actions[wrong][0]}.")
        # Finished episodes draw too, so that two policies on one seed meet the same luck.
        outcomes = draw_outcomes(mdp, np.maximum(pairs, 0), self._rng.random(len(pairs)))
        self.observation = np.where(over, self.observation, mdp.next_state[outcomes])
        self.over = over | mdp.ends[outcomes]
        return np.where(over, 0.0, mdp.reward[outcomes])
