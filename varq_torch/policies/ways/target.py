"""Algorithm 1 of the paper, as printed. `Player` tracks its target."""

from torch import Tensor

from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.base import Way


class Target(Way):
    """The best action of the lowest level whose value reaches the target, or of the top level if none does."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        values = quantiles.values.mT
        return values.gather(1, quantiles.cells(targets)[:, :, None].expand(-1, -1, values.shape[2]))

    def knots(self, quantiles: Quantiles) -> Tensor:
        return quantiles.best

    def aimed(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return quantiles.best.gather(1, quantiles.cells(targets))
