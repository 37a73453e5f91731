"""What every way to act offers. The same code acts in Python and is exported to ONNX."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from varq_torch.policies.quantiles import Quantiles


class Way(ABC):
    """In each state the action is a step function of the target, so a table can say exactly what is played."""

    @abstractmethod
    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K, actions]: what each action is worth for each of `targets` [B, K]."""

    @abstractmethod
    def knots(self, quantiles: Quantiles) -> Tensor:
        """[B, K], ascending. A target is played as the lowest knot that reaches it, or as the last if none does."""

    def choose(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K]: the valid action with the best score."""
        return (self.scores(quantiles, targets) + quantiles.sunk[:, None]).argmax(dim=2)

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K, proposals]: for continuous actions, each proposal's share in the amount that is played."""
        return (self.choose(quantiles, targets)[:, :, None] == torch.arange(quantiles.valid.shape[1])).double()

    def expected(self, quantiles: Quantiles) -> Tensor:
        """[B, J]: the VaR that the values promise at each level."""
        return quantiles.best

    def aimed(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K]: what a target that is reset at every step becomes."""
        return targets

    def worth(self, quantiles: Quantiles) -> Tensor:
        """[B, actions]: what each action is worth over all targets."""
        return quantiles.means
