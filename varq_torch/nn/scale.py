"""A return scale converts between the rewards' units and the units in which a Q-function holds returns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from varq_torch.support.returns import Discounting

# A compressed scale is nearly linear up to this many units, and logarithmic beyond.
KNEE = 4.0

# Decoding clamps the argument of sinh to this, so that a wild value stays finite in float32.
_MAX_SINH_ARGUMENT = 30


@dataclass(frozen=True)
class ReturnScale:
    """A return scale gives the units in which a Q-function holds returns.

    Compressing leaves typical returns nearly as they are and draws in the far ones, so that a rare disaster
    or jackpot is within reach of the same learning rate. It biases nothing: unlike a mean, a quantile passes
    through any increasing function.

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
        """Return a scale that compresses returns beyond a typical one.

        The typical return is that of the median nonzero `rewards` at every step, in absolute value. It is capped at
        `most`, the largest return that an episode comes to.
        """
        sizes = np.abs(rewards[rewards != 0])
        typical_reward = float(np.median(sizes)) if len(sizes) else 1.0
        typical_return = min(typical_reward * discounting.effective_horizon, float(most))
        return cls(typical_return / KNEE, compress=True)

    @property
    def typical(self) -> float:
        """This is the size of the typical return to which the scale was fitted, in the rewards' units."""
        return KNEE * self.unit

    def encode(self, returns: Tensor) -> Tensor:
        """Convert `returns` of any shape to the Q-function's units."""
        if not self.compress:
            return returns / self.unit
        if returns.requires_grad or torch.compiler.is_compiling():
            return KNEE * torch.asinh(returns / self.typical)

        # This computes asinh(x) as log(|x| + sqrt(x² + 1)) in place, which is faster than torch.asinh.
        size = returns.abs().div_(KNEE * self.unit)
        asinh = (size * size).add_(1).sqrt_().add_(size).log_()
        return asinh.copysign_(returns).mul_(KNEE)

    def decode(self, values: Tensor) -> Tensor:
        """Convert `values` of any shape back to the rewards' units."""
        if not self.compress:
            return values * self.unit
        angles = (values / KNEE).clamp(-_MAX_SINH_ARGUMENT, _MAX_SINH_ARGUMENT)
        return angles.sinh_().mul_(KNEE * self.unit)
