"""What every way to act offers."""

from abc import ABC, abstractmethod

import numpy as np

from varq_torch.policies.quantiles import Quantiles


class Way(ABC):
    """In each state the action is a step function of the target, so a table can say exactly what is played."""

    @abstractmethod
    def choose(self, quantiles: Quantiles, targets: np.ndarray) -> np.ndarray:
        """[B, K]: the action for each of `targets` [B, K]."""

    @abstractmethod
    def knots(self, quantiles: Quantiles) -> np.ndarray:
        """[B, K], ascending. A target is played as the lowest knot that reaches it, or as the last if none does."""

    def expected(self, quantiles: Quantiles) -> np.ndarray:
        """[B, J]: the VaR that the values promise at each level."""
        return quantiles.best

    def aimed(self, quantiles: Quantiles, target: np.ndarray) -> np.ndarray:
        """[B]: what a target that is reset at every step becomes."""
        return target

    def worth(self, quantiles: Quantiles) -> np.ndarray:
        """[B, actions]: what each action is worth over all targets."""
        return quantiles.means

    def near_best(self, quantiles: Quantiles, actions: np.ndarray, tolerance: float) -> np.ndarray:
        """[B]: whether each action is worth the most, to within the tolerance."""
        worth, rows = self.worth(quantiles), np.arange(len(actions))
        return worth[rows, actions] >= worth[rows, quantiles.greedy(worth)] - tolerance
