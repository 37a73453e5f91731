"""The units in which a Q-function holds returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class ReturnScale:
    """A Q-function holds return / `unit`. There is no shift: that would change what ending early is worth."""

    unit: float = 1.0

    def encode(self, returns: Tensor) -> Tensor:
        return returns / self.unit

    def decode(self, values: Tensor) -> Tensor:
        return values * self.unit
