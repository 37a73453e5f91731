"""The units in which a Q-function holds returns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from varq_torch.maths.discounting import Discounting
from varq_torch.support.kernels import compiled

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
    def fitted(cls, rewards: np.ndarray, discounting: Discounting, most: float = np.inf) -> Self:
        """Compressed beyond the return of a typical reward at every step, or the `most` that an episode comes to."""
        sizes, worth = np.abs(rewards[rewards != 0]), discounting.worth(discounting.horizon)
        return cls(min((float(np.median(sizes)) if len(sizes) else 1.0) * worth, float(most)) / _KNEE, compress=True)

    @property
    def typical(self) -> float:
        """The size of the return that it was fitted to."""
        return _KNEE * self.unit

    def encode(self, returns: Tensor) -> Tensor:
        if not self.compress:
            return returns / self.unit
        size = returns.abs().div_(_KNEE * self.unit)
        return (size * size).add_(1).sqrt_().add_(size).log_().copysign_(returns).mul_(_KNEE)  # torch.asinh is slower

    def decode(self, values: Tensor) -> Tensor:
        if not self.compress:
            return values * self.unit
        return (values / _KNEE).clamp_(-30, 30).sinh_().mul_(_KNEE * self.unit)

    def encode_array(self, returns: np.ndarray) -> np.ndarray:
        return _KNEE * np.arcsinh(returns * (1 / self.typical)) if self.compress else returns / self.unit

    def decode_array(self, values: np.ndarray) -> np.ndarray:
        if not self.compress:
            return values * self.unit
        angles = _angles(values.ravel()).reshape(values.shape)
        return np.multiply(np.sinh(angles, out=angles), self.typical, out=angles)


@compiled()
def _angles(values: np.ndarray) -> np.ndarray:
    """`values` over the knee, held within ±30. NumPy takes longer for this than for their sinh."""
    angles, most, share = np.empty_like(values), np.float32(30), np.float32(1 / _KNEE)
    for i in range(len(values)):
        angle = values[i] * share
        angles[i] = most if angle > most else -most if angle < -most else angle
    return angles
