"""Learning the static CVaR: VaR-Q with a ladder of shortfalls in place of the levels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.varq import VaRQ
from varq_torch.losses.shortfall import shortfall_loss
from varq_torch.nn.base import QFunction


class ShortfallQ(VaRQ):
    """Cell j holds the highest target z that can be met with an expected shortfall of w_j.

    VaR-Q's cell holds the highest target that can be met with a chance τ_j of missing it, and all else is alike: a
    reward shifts the values, each cell picks its own next action, and Algorithm 1 plays them. The Q-function holds z
    less the cell's offset, so its values run from the best sure return to the best mean. A shortfall x costs
    max(x, `floor`·x).
    """

    def __init__(self, q: QFunction, gamma: float, floor: float = 0.0, **options: Any) -> None:
        super().__init__(q, gamma, **options)
        cells, self.surplus_weight = self.grid.cells, float(floor)
        # Where a surplus counts too, the ladder has rungs on both sides of 0.
        self._ladder = (
            np.sinh(np.linspace(-5, 5, cells)) / np.sinh(5) if floor else np.geomspace(0.25 / cells**2, 1, cells)
        )

    @property
    def offsets(self) -> np.ndarray:
        """[J]: what a policy adds to each cell's value."""
        return self.scale.typical * self._ladder

    def _cost(
        self, prediction: Tensor, future: Tensor, discount: Tensor, levels: Tensor, steps_left: Tensor | None
    ) -> Tensor:
        own, later, share = (
            each.numpy(force=True) for each in (self.scale.decode(prediction.detach()), future, discount)
        )
        loss, slope = shortfall_loss(own, later, share, self.offsets, self.surplus_weight, self.scale.typical)
        pull = (prediction * torch.from_numpy(slope).to(prediction)).sum()
        return pull - pull.detach() + loss
