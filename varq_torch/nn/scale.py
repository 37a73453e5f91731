"""The units in which a Q-function holds returns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from varq_torch.objective import Objective

_KNEE = 4.0


@dataclass(frozen=True)
class ReturnScale:
    """A Q-function holds x = return / `unit`, or with `compress` 4·asinh(x/4).

    Compressing leaves typical returns nearly as they are and draws in the far ones, so that a rare disaster
    or jackpot is within reach of the same step size. It biases nothing: unlike a mean, a quantile passes
    through any rising function.
    """

    unit: float = 1.0
    compress: bool = False

    @classmethod
    def fitted(cls, rewards: np.ndarray, objective: Objective) -> Self:
        """Compressed beyond the return of a typical reward at every step."""
        sizes, worth = np.abs(rewards[rewards != 0]), objective.worth(objective.horizon)
        return cls((float(np.median(sizes)) if len(sizes) else 1.0) * worth / _KNEE, compress=True)

    def encode(self, returns: Tensor) -> Tensor:
        if not self.compress:
            return returns / self.unit
        size = returns.abs().div_(_KNEE * self.unit)
        return (size * size).add_(1).sqrt_().add_(size).log_().copysign_(returns).mul_(_KNEE)  # torch.asinh is slower

    def decode(self, values: Tensor) -> Tensor:
        if not self.compress:
            return values * self.unit
        return (values / _KNEE).clamp_(-30, 30).sinh_().mul_(_KNEE * self.unit)
