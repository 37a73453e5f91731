"""Algorithm 1 while the target is at stake, and the best mean once it is not."""

import numpy as np

from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.target import Target

NEAR_MISS = 0.1  # in spreads: a target so little above the top value may be out of reach only by the values' error


class Fallback(Target):
    """A safe target gets the best mean among the actions that keep it safe, and a lost one the best mean of all."""

    def choose(self, quantiles: Quantiles, targets: np.ndarray) -> np.ndarray:
        means = np.where(quantiles.valid, quantiles.means, -np.inf)
        keeps_safe = quantiles.values[:, None, :, 0] >= targets[:, :, None]
        safe = np.where(keeps_safe, means[:, None], -np.inf).argmax(axis=2)
        actions = np.where(targets <= quantiles.best[:, :1], safe, super().choose(quantiles, targets))
        return np.where(targets > _reach(quantiles), means.argmax(axis=1)[:, None], actions)

    def knots(self, quantiles: Quantiles) -> np.ndarray:
        floors = np.minimum(np.sort(quantiles.values[:, :, 0]), quantiles.best[:, :1])
        reach = _reach(quantiles)
        return np.concatenate([floors, quantiles.best, reach, reach + quantiles.spread[:, None]], axis=1)


def _reach(quantiles: Quantiles) -> np.ndarray:
    return quantiles.best[:, -1:] + NEAR_MISS * quantiles.spread[:, None]
