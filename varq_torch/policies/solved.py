"""A solver's values, for a policy."""

from dataclasses import dataclass

import numpy as np

from varq_torch.tabular.values import StepFunctions


@dataclass(frozen=True)
class SolvedValues:
    layers: list[StepFunctions]  # entry t − 1 is for t steps left; the last serves any more

    @property
    def depth(self) -> int:
        return len(self.layers)

    def layer(self, steps_left: int) -> StepFunctions:
        return self.layers[min(steps_left, self.depth) - 1]

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.layer(steps_left).choose(observation, target)
