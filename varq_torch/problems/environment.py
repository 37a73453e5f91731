"""A problem that is known only by playing it."""

from dataclasses import dataclass

import numpy as np

from varq_torch.envs.arrays import Batch
from varq_torch.envs.copies import Copies
from varq_torch.envs.registry import TASKS
from varq_torch.envs.simulators import Simulator
from varq_torch.maths.discounting import Discounting
from varq_torch.mdp.model import TabularMDP
from varq_torch.problems.base import Problem, Starts
from varq_torch.support.errors import InputError
from varq_torch.support.seeds import Stream


@dataclass(frozen=True, eq=False)
class EnvProblem(Problem):
    copies: Copies
    why_no_model: str = "the run holds none"

    def simulator(self) -> Simulator:
        return self.copies.simulator()

    def training_simulator(self, envs: int) -> Simulator:
        return self.copies.simulator(envs)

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

    def best_var(self, alpha: float) -> float | None:
        name, arguments = self.name.removeprefix("varq_torch/").removesuffix("-v0"), self.copies.arguments
        if name not in TASKS or arguments is None:
            return None
        task = Batch(TASKS[name], **arguments).task
        return task.optimum(alpha, arguments.get("grid")) if self.discounting == Discounting(1, task.horizon) else None

    @property
    def playable(self) -> bool:
        return self.copies.available
