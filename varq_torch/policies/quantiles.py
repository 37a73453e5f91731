"""Learned quantiles, as the ways to act read them."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from varq_torch.nn.scale import ReturnScale
from varq_torch.support.levels import Grid

_grid = cache(Grid)  # so that its edges are worked out once


def exact(value: Any) -> Tensor:
    """A constant that stays float64 in ONNX, whose exporter would round a Python number to float32."""
    return torch.tensor(value, dtype=torch.float64)


@dataclass(frozen=True)
class Quantiles:
    values: Tensor  # float64 [B, actions, J] in the rewards' units, ascending in J
    valid: Tensor  # [B, actions]
    offsets: Tensor | None = None  # [J], set if the cells are shortfalls and not levels; the values include them
    tail: float | None = None  # as for `Grid`

    @classmethod
    def of(
        cls,
        raw: Tensor,
        scale: ReturnScale,
        live: Tensor | None,
        valid: Tensor,
        offsets: Tensor | None,
        tail: float | None,
    ) -> Self:
        """From a Q-function's values [B, actions, J]. Where an observation is not `live`, nothing more is earned.

        Learned quantiles cross. Sorting each action's gives the monotone function nearest to them.
        """
        values = scale.decode(raw.float() if scale.compress else raw.double()).double()
        values = values if live is None else values * live[:, None, None]
        return cls((values if offsets is None else values + offsets).sort(dim=2).values, valid, offsets, tail)

    @property
    def grid(self) -> Grid:
        return _grid(self.values.shape[2], "mid", self.tail)

    def average(self, terms: Tensor) -> Tensor:
        """Over the cells, which are the last axis."""
        return terms.mean(dim=-1) if self.grid.masses is None else (terms * exact(self.grid.masses)).sum(dim=-1)

    @cached_property
    def means(self) -> Tensor:
        """[B, actions]. So large a shortfall as the top cell's is about the target less the mean."""
        return self.average(self.values) if self.offsets is None else self.values[:, :, -1] - self.offsets[-1]

    @cached_property
    def sunk(self) -> Tensor:
        """[B, actions]: 0 for a valid action, and −∞ for any other."""
        return torch.where(self.valid, exact(0.0), exact(-torch.inf))

    @cached_property
    def best(self) -> Tensor:
        """[B, J]: the best value at each level."""
        return (self.values + self.sunk[:, :, None]).amax(dim=1)

    @cached_property
    def spread(self) -> Tensor:
        """[B, 1], above 0: how far the best values lie apart, from level 1/8 to 7/8 unless the tails are far longer."""
        best = self.best if self.offsets is None else (self.best - self.offsets).sort(dim=1).values
        low, high = self.grid.eighths
        spread = torch.maximum(best[:, high] - best[:, low], (best[:, -1] - best[:, 0]) / 4)
        return torch.maximum(spread, exact(1e-6) * best[:, 0].abs() + exact(1e-30))[:, None]

    def filled(self, targets: Tensor, cells: np.ndarray | None) -> Tensor:
        """`targets` [B, K], with the best value in each of the `cells` [B] in place of NaN."""
        if cells is None:
            return targets
        return torch.where(targets.isnan(), self.best.gather(1, torch.from_numpy(cells)[:, None]), targets)

    def cells(self, targets: Tensor) -> Tensor:
        """For `targets` [B, K], the lowest cell whose best value reaches each, or else has the top value."""
        return (self.best[:, None] < torch.minimum(targets, self.best[:, -1:])[:, :, None]).sum(dim=2)
