"""VaR-Q-learning. With `samples` it is Algorithm 3 of the paper; with every cell, stepped by SGD, Algorithm 2."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.maths.levels import Levels
from varq_torch.nn.base import QFunction
from varq_torch.support.kernels import compiled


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

    def _next_actions(self, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        return _greedy_at_each_level(values, np.ones(values.shape[:2], bool) if mask is None else mask)


@compiled()
def _greedy_at_each_level(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    shape = len(values), values.shape[2]
    actions, best = np.zeros(shape, np.int32), np.full(shape, -np.inf, values.dtype)
    for i in range(len(values)):
        for action in range(values.shape[1]):
            if mask[i, action]:
                for j in range(values.shape[2]):  # a conditional store of the action would take six times as long
                    own, top = values[i, action, j], best[i, j]
                    actions[i, j] = max(actions[i, j], np.int32(np.int32(action) * np.int32(own > top)))
                    best[i, j] = own if own > top else top
    return actions
