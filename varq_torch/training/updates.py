"""One update of the weights, from one batch, all in torch."""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.support.errors import InputError
from varq_torch.training.optimizer import SGD

Batch = dict[str, np.ndarray]  # the fields of `Transitions`


def transitions_of(batch: Batch, algorithm: Algorithm) -> Transitions:
    return Transitions(**{name: torch.from_numpy(column).to(algorithm.levels.device) for name, column in batch.items()})


class PlainUpdate:
    """For any Q-function, on any device."""

    def __init__(self, algorithm: Algorithm, optimizer: SGD, target_rate: float) -> None:
        self._algorithm = algorithm
        self._optimizer = optimizer
        self._target_rate = target_rate
        self.luck = np.zeros(0, np.float32)  # random numbers drawn ahead, which a checkpoint keeps; it draws none
        self.metrics: dict[str, float] = {}  # the last update's other losses
        algorithm.zero_grad()

    def __call__(self, batch: Batch, lr: float) -> float:
        """Gives the loss. If that is not finite, the weights stay as they were."""
        algorithm = self._algorithm
        transitions = transitions_of(batch, self._algorithm)
        algorithm.q.train()  # only here, so that dropout never reaches a policy
        losses = algorithm.losses(transitions)
        algorithm.q.eval()
        descended = _descended(losses)
        self.metrics = _read_back(losses)
        total = sum(self.metrics[name] for name in descended)
        loss = self.metrics.pop("loss", total)
        if not math.isfinite(total):
            return total
        torch.autograd.backward(list(descended.values()))
        self._optimizer.step(lr)
        algorithm.update_target(self._target_rate)
        return loss


def _descended(losses: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the losses that have a gradient. The others are only logged."""
    if not isinstance(losses, dict):
        raise InputError(f"losses must give a dictionary from names to scalars; got {type(losses).__name__}.")
    for name, each in losses.items():
        if not (isinstance(each, Real) or (isinstance(each, Tensor) and each.numel() == 1)):
            found = list(each.shape) if isinstance(each, Tensor) else type(each).__name__
            raise InputError(f"Each of the losses must be a scalar, and {name} is {found}.")
    descended = {name: each for name, each in losses.items() if isinstance(each, Tensor) and each.requires_grad}
    if not descended:
        raise InputError("None of the algorithm's losses has a gradient, so nothing would be learned.")
    return descended


def _read_back(losses: dict[str, Tensor]) -> dict[str, float]:
    """Read the losses as numbers. From a GPU this is an update's only transfer: a bad loss must not move a weight."""
    away = {name: each for name, each in losses.items() if isinstance(each, Tensor) and not each.is_cpu}
    if away:
        fetched = torch.stack([each.detach().float().reshape(()) for each in away.values()]).cpu()
        losses = losses | dict(zip(away, fetched, strict=True))
    return {name: float(each.detach() if isinstance(each, Tensor) else each) for name, each in losses.items()}
