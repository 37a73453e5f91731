"""VaR-Q-learning. With `samples` it is Algorithm 3 of the paper; with every cell, stepped by SGD, Algorithm 2."""

from typing import Any

import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.maths.levels import Levels
from varq_torch.nn.base import QFunction


class VaRQ(Algorithm):
    """Drives `q` to the best VaR of the return, at every level at once. `Algorithm` lists the options."""

    def __init__(
        self, q: QFunction, gamma: float, *, loss: Loss = "soft", levels: Levels = "mid", **options: Any
    ) -> None:
        super().__init__(q, gamma, loss=loss, levels=levels, **options)

    def _next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """A greedy action for each level."""
        inputs = batch.next_observation, levels, batch.next_steps_left
        selector = self.q(*inputs)
        if batch.next_mask is not None:
            selector = selector + self._penalty(batch.next_mask)[:, None]
        best = selector.amax(dim=2)
        if self.target_q is None:
            return best
        # Sinking all but the greedy action is several times faster than argmax and gather.
        return torch.add(self.target_q(*inputs), selector - best[:, :, None], alpha=1e30).amax(dim=2)
