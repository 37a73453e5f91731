"""Learning the static CVaR: VaR-Q with a ladder of shortfalls in place of the levels."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.varq import VaRQ
from varq_torch.losses.shortfall import shortfalls
from varq_torch.nn.base import QFunction

_STEADYING = (
    0.02  # in typical returns: smaller shortfalls than this pull no harder, or their noise would drown the rest
)


class ShortfallQ(VaRQ):
    """Cell j holds the highest target z that can be met with an expected shortfall of w_j.

    VaR-Q's cell holds the highest target that can be met with a chance τ_j of missing it, and all else is alike: a
    reward shifts the values, each cell picks its own next action, and Algorithm 1 plays them. The Q-function holds z
    less the cell's offset, so its values run from the best sure return to the best mean. A shortfall x costs
    max(x, `floor`·x).
    """

    def __init__(self, q: QFunction, gamma: float, floor: float = 0.0, **options: Any) -> None:
        super().__init__(q, gamma, **options)
        self._floor = floor

    @cached_property
    def _ladder(self) -> np.ndarray:
        cells = self.grid.cells
        if self._floor:  # a surplus counts too
            return np.sinh(np.linspace(-5, 5, cells)) / np.sinh(5)
        return np.geomspace(0.25 / cells**2, 1, cells)

    @property
    def _offsets(self) -> np.ndarray:
        return self.scale.typical * self._ladder

    def shortfall(self, targets: np.ndarray, knots: np.ndarray, discount: np.ndarray) -> np.ndarray:
        """[B, K]: the least expected shortfall at `targets`, from the best targets `knots` [B, J], ascending."""
        offsets = self._offsets.astype(knots.dtype)
        return shortfalls(targets, knots, np.maximum(offsets, self._floor * offsets), discount, float(self._floor))

    def _cost(
        self, prediction: Tensor, future: Tensor, discount: Tensor, levels: Tensor, steps_left: Tensor | None
    ) -> Tensor:
        loss, slope = self._cost_on_arrays(*(each.numpy(force=True) for each in (prediction, future, discount, levels)))
        pull = (prediction * torch.from_numpy(slope).to(prediction)).sum()
        return pull - pull.detach() + loss

    def _cost_on_arrays(
        self, prediction: np.ndarray, future: np.ndarray, discount: np.ndarray, levels: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A cell sinks by how far this transition's shortfall passes its own: by 0 on average, if it is right."""
        offsets, typical = self._offsets.astype(future.dtype), self.scale.typical
        knots = np.sort(future + discount[:, None] * offsets)
        excess = self.shortfall(self.scale.decode_array(prediction) + offsets, knots, discount)
        excess -= np.maximum(offsets, self._floor * offsets)
        excess /= (np.abs(offsets) + _STEADYING * typical) * excess.size
        return float(np.abs(excess).sum()), excess
