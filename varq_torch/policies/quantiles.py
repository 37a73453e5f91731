"""Learned quantiles, as the ways to act read them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from varq_torch.nn.scale import ReturnScale


def exact(value: Any) -> Tensor:
    """A constant that stays float64 in ONNX, whose exporter would round a Python number to float32."""
    return torch.tensor(value, dtype=torch.float64)


@dataclass(frozen=True)
class Quantiles:
    values: Tensor  # float64 [B, actions, J] in the rewards' units, ascending in J
    valid: Tensor  # [B, actions]
    offsets: Tensor | None = None  # [J], set if the cells are shortfalls and not levels; the values include them

    @classmethod
    def of(cls, raw: Tensor, scale: ReturnScale, live: Tensor | None, valid: Tensor, offsets: Tensor | None) -> Self:
        """From a Q-function's values [B, actions, J]. Where an observation is not `live`, nothing more is earned.

        Learned quantiles cross. Sorting each action's gives the monotone function nearest to them.
        """
        values = scale.decode(raw.float() if scale.compress else raw.double()).double()
        values = values if live is None else values * live[:, None, None]
        return cls((values if offsets is None else values + offsets).sort(dim=2).values, valid, offsets)

    @cached_property
    def means(self) -> Tensor:
        """[B, actions]. So large a shortfall as the top cell's is about the target less the mean."""
        return self.values.mean(dim=2) if self.offsets is None else self.values[:, :, -1] - self.offsets[-1]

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
        eighth = best.shape[1] // 8
        spread = torch.maximum(best[:, -1 - eighth] - best[:, eighth], (best[:, -1] - best[:, 0]) / 4)
        return torch.maximum(spread, exact(1e-6) * best[:, 0].abs() + exact(1e-30))[:, None]

    def cells(self, targets: Tensor) -> Tensor:
        """For `targets` [B, K], the lowest cell whose best value reaches each, or else has the top value."""
        return (self.best[:, None] < torch.minimum(targets, self.best[:, -1:])[:, :, None]).sum(dim=2)
