"""VaR-Q-learning. With `samples` it is Algorithm 3 of the paper; with every cell, stepped by SGD, Algorithm 2."""

from typing import Any

import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.nn.base import QFunction
from varq_torch.nn.proposing import ProposingQ
from varq_torch.support.levels import Levels, bands, shares


class VaRQ(Algorithm):
    """Drives `q` to the best VaR of the return, at every level at once. `Algorithm` lists the options."""

    def __init__(
        self, q: QFunction, gamma: float, *, loss: Loss = "soft", levels: Levels = "mid", **options: Any
    ) -> None:
        super().__init__(q, gamma, loss=loss, levels=levels, **options)
        if isinstance(q, ProposingQ):  # each proposal has a band of levels
            q.aims.copy_(torch.from_numpy(bands(q.actions, self.grid)))
            q.shares.copy_(torch.from_numpy(shares(q.actions, self.grid)))

    def _next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """The backup: a greedy action for each level.

        By default a compiled twin runs in its place. To change it, override it in a subclass, or pass `--compiled off`.
        """
        inputs = batch.next_observation, levels, batch.next_steps_left
        if isinstance(self.q, ProposingQ):  # the actor has picked; a maximum over its picks would collect noise
            return ((self.target_q or self.q)(*inputs) * self.q.shares.T).sum(dim=2)
        selector = self.q(*inputs)
        if batch.next_mask is not None:
            selector = selector + self._penalty(batch.next_mask)[:, None]
        greedy = selector.mT.contiguous().max(dim=1, keepdim=True)  # with a contiguous last axis it is far faster
        return (greedy.values if self.target_q is None else self.target_q(*inputs).mT.gather(1, greedy.indices))[:, 0]
