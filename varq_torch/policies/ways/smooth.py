"""Aiming at the target with every cell's value, so that their noise averages out."""

import numpy as np
from torch import Tensor

from varq_torch.policies.quantiles import Quantiles, exact
from varq_torch.policies.ways.base import Way


class Smooth(Way):
    """The best blurred chance of reaching the target, plus `mean_weight` times the mean. Both are in spreads.

    A cell's credit rises from −1 to 1 as its value goes from three `band`s below the target to one above. So a near
    miss costs a little, and far from the target only the mean is left.
    """

    def __init__(self, band: float, mean_weight: float) -> None:
        self.band, self.mean_weight = band, mean_weight
        # Knots, in spreads above the lowest value: half a band apart across the values, then ever further below them.
        across = np.arange(-2, 8 / band + 8) * band / 2
        self.ladder = np.concatenate([-band * 2.0 ** np.arange(12, 0, -1), across])

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        knots, spread = self.knots(quantiles), quantiles.spread[:, None, None]
        rounded = knots.gather(1, (knots[:, None, :-1] < targets[:, :, None]).sum(dim=2))
        above = quantiles.values[:, None] - rounded[:, :, None, None]  # [B, K, actions, J]
        x = (above / (exact(self.band) * spread) + 1).clamp(-2, 2)
        return quantiles.average(x - x * x.abs() / 4 + exact(self.mean_weight) / spread * above)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return quantiles.best[:, :1] + quantiles.spread * exact(self.ladder)
