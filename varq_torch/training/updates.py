"""This module defines one gradient update in torch. The compiled updates in `_kernels` follow the same rule."""

import math
from numbers import Real
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.support.errors import InputError
from varq_torch.training.optimizer import SGD
from varq_torch.training.sources.base import Batch


class Update(Protocol):
    """An update moves the weights by one step on one batch.

    Attributes:
        metrics: The last update's losses and logged values by name, all but the one named "loss".
        unused_draws: Uniform random numbers that were drawn in bulk and are not yet used. A checkpoint keeps them.
    """

    metrics: dict[str, float]
    unused_draws: np.ndarray

    def __call__(self, batch: Batch, lr: float) -> float:
        """Make the update and return its loss. If the loss is not finite, the weights stay as they were."""


class PlainUpdate:
    """This `Update` uses autograd, so it serves any Q-function and algorithm on any device."""

    def __init__(self, algorithm: Algorithm, optimizer: SGD, target_rate: float) -> None:
        self._algorithm = algorithm
        self._optimizer = optimizer
        self._target_rate = target_rate
        self.metrics: dict[str, float] = {}
        self.unused_draws = np.zeros(0, np.float32)  # Only a compiled update draws in bulk.
        algorithm.zero_grad()

    def __call__(self, batch: Batch, lr: float) -> float:
        """Make the update and return its loss. If the loss is not finite, the weights stay as they were."""
        algorithm = self._algorithm
        transitions = transitions_of(batch, algorithm)

        # Only this forward pass runs in training mode, so that dropout never reaches a policy.
        algorithm.q.train()
        losses = algorithm.losses(transitions)
        algorithm.q.eval()

        _check_losses(losses)
        differentiable = _with_gradient(losses)
        self.metrics = _as_floats(losses)
        total = sum(self.metrics[name] for name in differentiable)
        loss = self.metrics.pop("loss", total)
        if not math.isfinite(total):
            return total

        torch.autograd.backward(list(differentiable.values()))
        self._optimizer.step(lr)
        algorithm.update_target(self._target_rate)
        return loss


def transitions_of(batch: Batch, algorithm: Algorithm) -> Transitions:
    """Convert a batch of arrays to tensors on the algorithm's device."""
    device = algorithm.levels.device
    tensors = {name: torch.from_numpy(column).to(device) for name, column in batch.items()}
    return Transitions(**tensors)


def _check_losses(losses: object) -> None:
    """Raise an `InputError` unless an algorithm's `losses` method has returned a dictionary of scalars."""
    if not isinstance(losses, dict):
        raise InputError(f"losses must give a dictionary from names to scalars; got {type(losses).__name__}.")
    for name, loss in losses.items():
        if isinstance(loss, Tensor):
            if loss.numel() != 1:
                raise InputError(f"Each of the losses must be a scalar, and {name} is {list(loss.shape)}.")
        elif not isinstance(loss, Real):
            raise InputError(f"Each of the losses must be a scalar, and {name} is {type(loss).__name__}.")


def _with_gradient(losses: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the losses that have a gradient. The others are only logged."""
    differentiable = {name: loss for name, loss in losses.items() if isinstance(loss, Tensor) and loss.requires_grad}
    if not differentiable:
        raise InputError("None of the algorithm's losses has a gradient, so nothing would be learned.")
    return differentiable


def _as_floats(losses: dict[str, Tensor]) -> dict[str, float]:
    """Read the losses as Python numbers.

    Those on a GPU are fetched together, in the update's only transfer back to the CPU. It cannot be put off, since a
    loss that is not finite must not move any weight.
    """
    on_device = {name: loss for name, loss in losses.items() if isinstance(loss, Tensor) and not loss.is_cpu}
    if on_device:
        scalars = [loss.detach().float().reshape(()) for loss in on_device.values()]
        fetched = torch.stack(scalars).cpu()
        losses = dict(losses)
        losses.update(zip(on_device, fetched, strict=True))

    numbers = {}
    for name, loss in losses.items():
        numbers[name] = float(loss.detach() if isinstance(loss, Tensor) else loss)
    return numbers
