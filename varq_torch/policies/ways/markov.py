"""Acting on the state and the steps left alone."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from varq_torch.policies.quantiles import Quantiles, exact
from varq_torch.policies.ways.base import Way


@dataclass(frozen=True, eq=False)
class Markov(Way):
    """The action with the best mean over the cells, or the best with these `weights` [J], whatever the target."""

    weights: np.ndarray | None = None

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return self.worth(quantiles)[:, None].expand(-1, targets.shape[1], -1)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return torch.zeros_like(quantiles.values[:, 0, :1])

    def expected(self, quantiles: Quantiles) -> Tensor:
        return quantiles.values.take_along_dim(self.choose(quantiles, self.knots(quantiles))[:, :, None], dim=1)[:, 0]

    def worth(self, quantiles: Quantiles) -> Tensor:
        return quantiles.means if self.weights is None else (quantiles.values * exact(self.weights)).sum(dim=2)
