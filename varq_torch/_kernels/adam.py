"""This module mirrors `training.optimizer.Adam` with its default betas, for float32 weights on the CPU."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from varq_torch.support.kernels import FAST, compiled
from varq_torch.training.optimizer import BETAS, Adam

# A function of the parameters' gradients, the learning rate, and the rate at which the target network follows.
DenseStep = Callable[[list[np.ndarray], float, float], None]

# A function of a table's rows [R], their gradients [R, J], and the learning rate.
SparseStep = Callable[[np.ndarray, np.ndarray, float], None]

# Smaller moments are set to 0. Fading into denormal numbers, they would slow the processor down many times over.
_LEAST_MEAN = 1e-30
_LEAST_SQUARE = 1e-36

# After so many steps Adam's bias correction has worn off. Sparse steps get none, since rows have no step counts.
_UNCORRECTED = 1e4


class _State(NamedTuple):
    """These arrays share their memory with one parameter, and with Adam's state for it."""

    weight: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    steps: np.ndarray


class FastAdam(Adam):
    """This Adam makes its steps in compiled kernels, on the same state as the plain one."""

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        """Step one parameter in a kernel, or in torch if it is not dense, contiguous and float32."""
        if gradient.is_sparse or weight.dtype != torch.float32 or not weight.is_contiguous():
            super().move(lr, weight, gradient, *memory)
            return

        mean, square, count = memory
        steps = count.numpy()
        steps += 1
        arrays = [tensor.numpy().ravel() for tensor in (weight, gradient, mean, square)]
        _adam_step(*arrays, float(steps), lr, self.eps)

    def make_dense_step(self, weights: list[Tensor], target_weights: list[np.ndarray]) -> DenseStep:
        """Return a function that steps these `weights`, and moves each of the target network's towards its own."""
        states = [self._state_of(weight) for weight in weights]
        flat_weights = tuple(state.weight.reshape(-1) for state in states)
        means = tuple(state.mean.reshape(-1) for state in states)
        squares = tuple(state.square.reshape(-1) for state in states)
        counts = tuple(state.steps.reshape(-1) for state in states)
        targets = tuple(weight.reshape(-1) for weight in target_weights)

        def step(gradients: list[np.ndarray], lr: float, target_rate: float) -> None:
            flat_gradients = tuple(gradient.reshape(-1) for gradient in gradients)
            _step_and_update_target(
                flat_weights, flat_gradients, means, squares, counts, lr, self.eps, targets, target_rate
            )

        return step

    def make_sparse_step(self, weight: Tensor) -> SparseStep:
        """Return a function that steps some rows of a table. The gradients of a row that comes twice add up."""
        table, means, squares, count = self._state_of(weight)

        def step(rows: np.ndarray, gradients: np.ndarray, lr: float) -> None:
            count[...] += 1
            distinct_rows, sums = _coalesce(rows, np.argsort(rows, kind="stable"), gradients)
            _step_rows(table, distinct_rows, sums, means, squares, lr, self.eps)

        return step

    def _state_of(self, weight: Tensor) -> _State:
        """Return one of the optimiser's parameters and its state as arrays."""
        index = next(index for index, known in enumerate(self.weights) if known is weight)
        means, squares, counts = self.memory
        return _State(weight.detach().numpy(), means[index].numpy(), squares[index].numpy(), counts[index].numpy())


@compiled(fastmath=FAST, error_model="numpy")
def _adam_step(
    weight: np.ndarray,
    gradient: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    count: float,
    lr: float,
    eps: float,
) -> None:
    """Make Adam's step number `count` on flat arrays, in place."""
    corrected_lr = float32(lr / (1 - BETAS[0] ** count))
    root_correction = float32(1 / math.sqrt(1 - BETAS[1] ** count))
    for i in range(len(weight)):
        mean = float32(BETAS[0]) * means[i] + float32(1 - BETAS[0]) * gradient[i]
        square = float32(BETAS[1]) * squares[i] + float32(1 - BETAS[1]) * gradient[i] * gradient[i]
        kept_mean = float32(0) if abs(mean) < float32(_LEAST_MEAN) else mean
        kept_square = float32(0) if square < float32(_LEAST_SQUARE) else square
        means[i] = kept_mean
        squares[i] = kept_square
        weight[i] -= corrected_lr * mean / (np.sqrt(square) * root_correction + float32(eps))


@compiled(fastmath=FAST, error_model="numpy")
def _step_and_update_target(
    weights: tuple[np.ndarray, ...],
    gradients: tuple[np.ndarray, ...],
    means: tuple[np.ndarray, ...],
    squares: tuple[np.ndarray, ...],
    counts: tuple[np.ndarray, ...],
    lr: float,
    eps: float,
    targets: tuple[np.ndarray, ...],
    target_rate: float,
) -> None:
    """Step every parameter, and mirror `Algorithm.update_target` on its twin among the `targets`."""
    for index in range(len(weights)):
        weight = weights[index]
        target = targets[index]
        count = counts[index]
        count[0] += 1
        _adam_step(weight, gradients[index], means[index], squares[index], float(count[0]), lr, eps)
        for i in range(len(weight)):
            target[i] += float32(target_rate) * (weight[i] - target[i])


@compiled()
def _coalesce(rows: np.ndarray, order: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each of the `rows` once, with the sum of its `gradients`. `order` sorts the rows."""
    distinct = np.empty_like(rows)
    sums = np.zeros_like(gradients)
    last = -1
    for i in order:
        if last < 0 or distinct[last] != rows[i]:
            last += 1
            distinct[last] = rows[i]
        total = sums[last]
        gradient = gradients[i]
        for j in range(len(gradient)):
            total[j] += gradient[j]
    return distinct[: last + 1], sums[: last + 1]


@compiled(fastmath=FAST, error_model="numpy")
def _step_rows(
    table: np.ndarray,
    rows: np.ndarray,
    gradients: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    lr: float,
    eps: float,
) -> None:
    """Make Adam's step, without bias correction, on distinct `rows` of a table."""
    for i, row in enumerate(rows):
        _adam_step(table[row], gradients[i], means[row], squares[row], _UNCORRECTED, lr, eps)
