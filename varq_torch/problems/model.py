"""A problem whose model is known."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.makers import has_model
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.maths.discounting import Discounting
from varq_torch.mdp.model import TabularMDP
from varq_torch.problems.base import MODEL_EPISODES, Problem, Starts
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError


@dataclass(frozen=True, eq=False)
class ModelProblem(Problem):
    """Policies are tried on the model, which is far faster. Online training plays the environment, if there is one."""

    mdp: TabularMDP
    last_step: TabularMDP | None = None  # a log's model may differ there

    @classmethod
    def of(cls, name: str, discounting: Discounting, mdp: TabularMDP) -> Self:
        return cls(name, discounting, Interface(Discrete(mdp.states), Discrete(mdp.actions)), None, mdp)

    def simulator(self) -> Simulator:
        return ModelSimulator(self.mdp, self.last_step, self.discounting.steps)

    def training_simulator(self, envs: int) -> Simulator:
        if self.copies is None:
            return self.simulator()
        if not has_model(self.copies.make, self.mdp):
            raise InputError(f"{self.name} now has another model than the run began with. Pass the same one with env=.")
        return self.copies.simulator(envs)

    def starts(self, seed: int) -> Starts:
        states = np.flatnonzero(self.mdp.start)
        return Starts(states, self.allowed(states), self.mdp.start[states])

    def known_model(self, purpose: str) -> TabularMDP:
        return self.mdp

    @property
    def model(self) -> TabularMDP:
        return self.mdp

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        return super().measured_episodes() if real else MODEL_EPISODES

    def calibration_episodes(self) -> int:
        return 300_000

    def state_names(self) -> np.ndarray:
        return self.mdp.state_ids

    def action_names(self) -> np.ndarray:
        return self.mdp.action_ids

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return self.mdp.action_mask[observation]

    def describe(self) -> dict[str, Any]:
        starts = self.mdp.state_ids[self.mdp.start > 0].tolist()
        return super().describe() | {"start": starts[0] if len(starts) == 1 else None}
