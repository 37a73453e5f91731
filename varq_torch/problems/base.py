"""What every kind of problem offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.envs.copies import Copies
from varq_torch.envs.interface import Interface
from varq_torch.envs.simulators import Simulator
from varq_torch.maths.discounting import Discounting
from varq_torch.mdp.model import TabularMDP


@dataclass(frozen=True)
class Starts:
    """Where episodes begin: a model's start distribution, or a sample of an environment's."""

    observation: np.ndarray  # packed
    mask: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    name: str
    discounting: Discounting
    interface: Interface
    copies: Copies | None  # of the user's environment, if they gave one

    @abstractmethod
    def simulator(self) -> Simulator:
        """Where policies are tried."""

    @abstractmethod
    def starts(self, seed: int) -> Starts: ...

    @abstractmethod
    def known_model(self, purpose: str) -> TabularMDP:
        """Or an error that says why there is none."""

    def training_simulator(self, envs: int) -> Simulator:
        return self.simulator()

    @property
    def playable(self) -> bool:
        return True

    @property
    def tabular(self) -> TabularMDP | None:
        """A model over whose states a policy can be worked out at once, if there is one."""
        return None

    @property
    def restricts(self) -> bool:
        """Whether `allowed` has anything to say."""
        return False

    def state_names(self) -> np.ndarray:
        """The user's own id of each state of a Discrete space."""
        space: Any = self.interface.observation_space
        return np.arange(space.n) + space.start

    def action_names(self) -> np.ndarray:
        """Likewise of each action. A combination goes by its number."""
        actions, numbers = self.interface.actions, np.arange(self.interface.actions.count)
        return actions.members(numbers) if actions.simple else numbers

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        """[B, actions]: the valid actions, as far as is known without being given a mask."""
        return np.ones((len(observation), self.interface.actions.count), bool)

    def observe(self, simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the simulator's packed observations and of their action masks."""
        observation = simulator.observation.copy()
        return observation, self.allowed(observation) if simulator.mask is None else simulator.mask.copy()

    @property
    def env_steps(self) -> int:
        """Steps played so far in the user's environment."""
        return self.copies.steps if self.copies else 0

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Whatever environments the block makes are closed at its end."""
        try:
            yield
        finally:
            if self.copies:
                self.copies.close()

    def describe(self) -> dict[str, Any]:
        """The problem's part of a report. `start` is a state id, or None when the start is random."""
        return {"env": self.name, "gamma": self.discounting.gamma, "horizon": self.discounting.horizon, "start": None}
