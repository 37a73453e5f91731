"""Algorithm 1 for continuous actions: the actor's own amount at the level whose value is the target."""

import numpy as np
import torch
from torch import Tensor

from varq_torch.policies.quantiles import Quantiles, exact
from varq_torch.policies.ways.target import Target
from varq_torch.support.levels import centres

_MILD = 0.1


class Level(Target):
    """Between two bands the amount lies on the line between theirs. No maximum over the critic's noise picks it.

    A target that is reached only above the level `lost` is given up, for the amount at a low level.
    """

    def __init__(self, lost: float = 1.0) -> None:
        self._levels = lost, _MILD

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        best, middles = quantiles.best[:, None], centres(quantiles.valid.shape[1], quantiles.grid)
        gaps = torch.maximum(best.diff(dim=2), exact(1e-30))
        place = ((targets[:, :, None] - best[:, :, :-1]) / gaps).clamp(0, 1).sum(dim=2, keepdim=True)
        if (grid := quantiles.grid).tail:  # the cells of a ladder of shortfalls never gamble
            lost, mild = exact(np.interp(self._levels, grid.levels, np.arange(grid.cells)))
            place = torch.where(place > lost + 0.5, mild, place)
        place = place.clamp(exact(middles[0]), exact(middles[-1]))
        return (1 - (place - exact(middles)).abs() / exact(middles[1] - middles[0])).clamp(min=0)
