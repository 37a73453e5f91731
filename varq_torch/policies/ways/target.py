"""Algorithm 1 of the paper, as printed. `Player` tracks its target."""

import numpy as np

from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.base import Way


class Target(Way):
    """The best action of the lowest level whose value reaches the target, or of the top level if none does."""

    def choose(self, quantiles: Quantiles, targets: np.ndarray) -> np.ndarray:
        values = quantiles.values[np.arange(len(targets))[:, None], :, quantiles.cells(targets)]  # [B, K, actions]
        return np.where(quantiles.valid[:, None], values, -np.inf).argmax(axis=2)

    def knots(self, quantiles: Quantiles) -> np.ndarray:
        return quantiles.best

    def aimed(self, quantiles: Quantiles, target: np.ndarray) -> np.ndarray:
        return quantiles.best[np.arange(len(target)), quantiles.cells(target[:, None])[:, 0]]
