"""Algorithm 1 while the target is at stake, and the best mean once it is not."""

import torch
from torch import Tensor

from varq_torch.policies.quantiles import Quantiles, exact
from varq_torch.policies.ways.target import Target

NEAR_MISS = 0.1  # in spreads: a target so little above the top value may be out of reach only by the values' error


class Fallback(Target):
    """A safe target gets the best mean among the actions that keep it safe, and a lost one the best mean of all."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        means, target = quantiles.means[:, None], targets[:, :, None]
        safe = torch.where(quantiles.values[:, None, :, 0] >= target, means, exact(-torch.inf))
        scores = torch.where(target <= quantiles.best[:, None, :1], safe, super().scores(quantiles, targets))
        return torch.where(target > _reach(quantiles)[:, None], means, scores)

    def knots(self, quantiles: Quantiles) -> Tensor:
        floors, reach = torch.minimum(quantiles.values[:, :, 0].sort().values, quantiles.best[:, :1]), _reach(quantiles)
        return torch.cat([floors, quantiles.best, reach, reach + quantiles.spread], dim=1)


def _reach(quantiles: Quantiles) -> Tensor:
    return quantiles.best[:, -1:] + exact(NEAR_MISS) * quantiles.spread
