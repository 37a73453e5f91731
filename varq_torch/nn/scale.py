"""The units in which a Q-function holds returns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from varq_torch.support.returns import Discounting

KNEE = 4.0


@dataclass(frozen=True)
class ReturnScale:
    """The units in which a Q-function holds returns.

    Compressing leaves typical returns nearly as they are and draws in the far ones, so that a rare disaster
    or jackpot is within reach of the same learning rate. It biases nothing: unlike a mean, a quantile passes
    through any rising function.

    Attributes:
        unit: The Q-function holds x = return / `unit`.
        compress: With True, it holds 4·asinh(x/4) instead.

    Examples:
        >>> import torch
        >>> from varq_torch.nn import ReturnScale
        >>> ReturnScale(unit=10, compress=True).encode(torch.tensor([10.0, 1000.0])).round()
        tensor([ 1., 16.])
    """

    unit: float = 1.0
    compress: bool = False

    @classmethod
    def fitted(cls, rewards: np.ndarray, discounting: Discounting, most: float = np.inf) -> Self:
        """Compressed beyond the return of a typical reward at every step, or the `most` that an episode comes to."""
        sizes = np.abs(rewards[rewards != 0])
        worth = discounting.worth(discounting.horizon)
        return cls(min((float(np.median(sizes)) if len(sizes) else 1.0) * worth, float(most)) / KNEE, compress=True)

    @property
    def typical(self) -> float:
        """The size of the return that it was fitted to."""
        return KNEE * self.unit

    def encode(self, returns: Tensor) -> Tensor:
        """From `returns` of any shape to the Q-function's units."""
        if not self.compress:
            return returns / self.unit
        if returns.requires_grad:
            return KNEE * torch.asinh(returns / self.typical)
        size = returns.abs().div_(KNEE * self.unit)
        return (size * size).add_(1).sqrt_().add_(size).log_().copysign_(returns).mul_(KNEE)  # torch.asinh is slower

    def decode(self, values: Tensor) -> Tensor:
        """From `values` of any shape back to the rewards' units."""
        if not self.compress:
            return values * self.unit
        return (values / KNEE).clamp(-30, 30).sinh_().mul_(KNEE * self.unit)
