"""One update of the weights, from one batch, all in torch."""

import math

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.training.optimizer import SGD

Batch = dict[str, np.ndarray]  # the fields of `Transitions`


def transitions_of(batch: Batch, algorithm: Algorithm) -> Transitions:
    return Transitions(**{name: torch.from_numpy(column).to(algorithm.levels.device) for name, column in batch.items()})


class PlainUpdate:
    """For any Q-function, on any device."""

    def __init__(self, algorithm: Algorithm, optimizer: SGD, target_rate: float) -> None:
        self._algorithm, self._optimizer, self._target_rate = algorithm, optimizer, target_rate
        self.luck = np.zeros(0, np.float32)  # random numbers drawn ahead, which a checkpoint keeps; it draws none
        self.metrics: dict[str, float] = {}  # the last update's other losses
        algorithm.zero_grad()

    def __call__(self, batch: Batch, lr: float) -> float:
        """Gives the loss. If that is not finite, the weights stay as they were."""
        algorithm, transitions = self._algorithm, transitions_of(batch, self._algorithm)
        algorithm.q.train()  # only here, so that dropout never reaches a policy
        losses = algorithm.losses(transitions)
        algorithm.q.eval()
        self.metrics = {name: each.item() for name, each in losses.items()}
        total = sum(self.metrics.values())
        loss = self.metrics.pop("loss", total)
        if not math.isfinite(total):
            return total
        torch.autograd.backward(list(losses.values()))
        self._optimizer.step(lr)
        algorithm.update_target(self._target_rate)
        return loss
