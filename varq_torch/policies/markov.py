"""Acting on the state and the steps left alone."""

import numpy as np

from varq_torch.policies.base import Policy
from varq_torch.solvers.values import StepFunctions


class MarkovPolicy(Policy):
    """Its values hold one action for each state, whatever has been earned so far."""

    def _choose(self, reward: np.ndarray | None, functions: StepFunctions, rows: np.ndarray) -> np.ndarray:
        return functions.first[rows]
