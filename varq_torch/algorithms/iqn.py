"""IQN (Dabney, Ostrovski, Silver and Munos): Algorithm 4 of the paper."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.nn.base import QFunction
from varq_torch.nn.proposing import ProposingQ
from varq_torch.support.levels import Distortion, Levels, cell_weights


class IQN(Algorithm):
    """Drives `q` to the return distribution of the Markov policy that is greedy for a distorted mean.

    "var" and "cvar" distort by `alpha`, and "wang" and "cpw" by `eta`. `mean_weight` mixes the plain mean in.
    `Algorithm` lists the other options.
    """

    def __init__(
        self,
        q: QFunction,
        gamma: float,
        *,
        distortion: Distortion = "var",
        alpha: float = 0.25,
        eta: float | None = None,
        mean_weight: float = 0.0,
        loss: Loss = "huber",
        levels: Levels = "tau",
        **options: Any,
    ) -> None:
        super().__init__(q, gamma, loss=loss, levels=levels, **options)
        self.weights: Tensor
        weights = torch.from_numpy(cell_weights(distortion, q.quantiles, alpha, eta, mean_weight, self.grid.tail))
        self.register_buffer("weights", weights.to(self.levels), persistent=False)
        if isinstance(q, ProposingQ):  # one proposal for all levels
            q.aims.copy_(self.weights)

    def _next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """One greedy action for all levels."""
        observation, steps_left = batch.next_observation, batch.next_steps_left
        # Crossed quantiles are sorted, as the policy sorts them. A mean does not pass through the scale's compression.
        worth = self.scale.decode(_sorted(self.q(observation, self.levels, steps_left).mT)) @ self.weights
        if batch.next_mask is not None:
            worth = worth + self._penalty(batch.next_mask)
        critic = self.q if self.target_q is None else self.target_q
        return critic.of_action(observation, worth.argmax(dim=1), levels, steps_left)


def _sorted(values: Tensor) -> Tensor:
    if values.is_cpu and not torch.compiler.is_compiling():  # NumPy sorts short rows many times faster
        return torch.from_numpy(np.sort(values.contiguous().numpy()))
    return values.sort().values
