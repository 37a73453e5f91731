"""`training.optimizer.Adam`, for float32 weights on the CPU."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from varq_torch.support.kernels import FAST, compiled
from varq_torch.training.optimizer import BETAS, Adam

_f = np.float32
_Arrays = tuple[np.ndarray, ...]


class FastAdam(Adam):
    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        if gradient.is_sparse or weight.dtype != torch.float32 or not weight.is_contiguous():
            return super().move(lr, weight, gradient, *memory)
        (steps := memory[2].numpy())[...] += 1
        _adam(*(each.numpy().ravel() for each in (weight, gradient, *memory[:2])), float(steps), lr, self.eps)

    def on_arrays(
        self, weights: list[Tensor], followers: list[np.ndarray]
    ) -> Callable[[list[np.ndarray], float, float], None]:
        """`step(gradients, lr, rate)` for these float32 `weights`. Each follower moves that share towards its own."""
        own, first, second, counts = zip(
            *([each.reshape(-1) for each in self._arrays(weight)] for weight in weights), strict=True
        )
        following = tuple(each.reshape(-1) for each in followers)

        def step(gradients: list[np.ndarray], lr: float, rate: float) -> None:
            flat = tuple(each.reshape(-1) for each in gradients)
            _adam_and_follow(own, flat, first, second, counts, lr, self.eps, following, rate)

        return step

    def on_rows(self, weight: Tensor) -> Callable[[np.ndarray, np.ndarray, float], None]:
        """`step(rows, gradients, lr)` for a float32 table. The gradients of a row that comes twice add up."""
        own, first, second, count = self._arrays(weight)

        def step(rows: np.ndarray, gradients: np.ndarray, lr: float) -> None:
            count[...] += 1
            _adam_rows(own, *_summed(rows, np.argsort(rows, kind="stable"), gradients), first, second, lr, self.eps)

        return step

    def _arrays(self, weight: Tensor) -> list[np.ndarray]:
        place = next(place for place, each in enumerate(self.weights) if each is weight)
        return [each.detach().numpy() for each in (weight, *(kind[place] for kind in self.memory))]


@compiled(fastmath=FAST, error_model="numpy")
def _adam(
    weight: np.ndarray, gradient: np.ndarray, first: np.ndarray, second: np.ndarray, count: float, lr: float, eps: float
) -> None:
    pace = _f(lr / (1 - BETAS[0] ** count))
    steady = _f(1 / math.sqrt(1 - BETAS[1] ** count))
    for i in range(len(weight)):
        mean = _f(BETAS[0]) * first[i] + _f(1 - BETAS[0]) * gradient[i]
        square = _f(BETAS[1]) * second[i] + _f(1 - BETAS[1]) * gradient[i] * gradient[i]
        # Moments that fade into denormal numbers would slow the processor down many times over.
        first[i], second[i] = _f(0) if abs(mean) < _f(1e-30) else mean, _f(0) if square < _f(1e-36) else square
        weight[i] -= pace * mean / (np.sqrt(square) * steady + _f(eps))


@compiled(fastmath=FAST, error_model="numpy")
def _adam_and_follow(
    weights: _Arrays, gradients: _Arrays, first: _Arrays, second: _Arrays, counts: _Arrays,
    lr: float, eps: float, followers: _Arrays, rate: float,
) -> None:  # fmt: skip
    for place in range(len(weights)):
        weight = weights[place]
        follower = followers[place]
        count = counts[place]
        count[0] += 1
        _adam(weight, gradients[place], first[place], second[place], float(count[0]), lr, eps)
        for i in range(len(weight)):
            follower[i] += _f(rate) * (weight[i] - follower[i])


@compiled()
def _summed(rows: np.ndarray, order: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row once, with the sum of its gradients. `order` sorts the rows."""
    distinct = np.empty_like(rows)
    sums = np.zeros_like(gradients)
    last = -1
    for i in order:
        last += last < 0 or distinct[last] != rows[i]
        distinct[last], total, own = rows[i], sums[last], gradients[i]
        for j in range(len(own)):
            total[j] += own[j]
    return distinct[: last + 1], sums[: last + 1]


@compiled(fastmath=FAST, error_model="numpy")
def _adam_rows(
    weight: np.ndarray,
    rows: np.ndarray,
    gradient: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    lr: float,
    eps: float,
) -> None:
    for i, row in enumerate(rows):
        _adam(weight[row], gradient[i], first[row], second[row], 1e4, lr, eps)
