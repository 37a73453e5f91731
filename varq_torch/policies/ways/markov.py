"""Acting on the state and the steps left alone."""

from dataclasses import dataclass

import numpy as np

from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.base import Way


@dataclass(frozen=True, eq=False)
class Markov(Way):
    """The action with the best mean over the cells, or the best with these `weights` [J], whatever the target."""

    weights: np.ndarray | None = None

    def choose(self, quantiles: Quantiles, targets: np.ndarray) -> np.ndarray:
        return np.broadcast_to(quantiles.greedy(self.worth(quantiles))[:, None], targets.shape)

    def knots(self, quantiles: Quantiles) -> np.ndarray:
        return np.zeros((len(quantiles.values), 1))

    def expected(self, quantiles: Quantiles) -> np.ndarray:
        return quantiles.values[np.arange(len(quantiles.values)), quantiles.greedy(self.worth(quantiles))]

    def worth(self, quantiles: Quantiles) -> np.ndarray:
        return super().worth(quantiles) if self.weights is None else (quantiles.values * self.weights).sum(axis=2)
