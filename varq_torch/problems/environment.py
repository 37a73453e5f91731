"""A problem that is known only by playing it."""

from dataclasses import dataclass

import numpy as np

from varq_torch.mdp.model import TabularMDP
from varq_torch.problems.base import Problem, Starts
from varq_torch.simulation.copies import Copies
from varq_torch.simulation.simulators import GymSimulator, Simulator
from varq_torch.support.errors import InputError
from varq_torch.support.seeds import Stream


@dataclass(frozen=True, eq=False)
class EnvProblem(Problem):
    copies: Copies
    why_no_model: str = "the run holds none"

    def simulator(self) -> Simulator:
        return GymSimulator(self.copies)

    def training_simulator(self, envs: int) -> Simulator:
        return GymSimulator(self.copies, reserve=envs)

    def starts(self, seed: int) -> Starts:
        simulator, rng, seen = self.simulator(), Stream.TRAINING.rng(seed, 2), []
        count = 32 if self.copies.habits.memory else 256  # a history has only so many days
        for first in range(0, count, simulator.capacity):
            simulator.start(min(simulator.capacity, count - first), rng)
            seen.append(self.observe(simulator))
        observation, mask = map(np.concatenate, zip(*seen, strict=True))
        return Starts(observation, mask, np.full(count, 1 / count))

    def known_model(self, purpose: str) -> TabularMDP:
        raise InputError(f"To {purpose}, the model of {self.name} must be known, but {self.why_no_model}.")

    @property
    def playable(self) -> bool:
        return self.copies.available
