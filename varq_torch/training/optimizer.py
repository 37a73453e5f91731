"""The optimisers' steps.

They are torch's own kernels, called directly: on a small network, torch.optim's bookkeeping takes longer than the
step itself, and it imports the compiler, which adds seconds to every start.
"""

from collections.abc import Iterable

import torch
from torch import Tensor


class SGD:
    def __init__(self, weights: Iterable[Tensor]) -> None:
        self._weights = list(weights)
        self.memory: list[list[Tensor]] = []  # what carries over between steps

    @torch.no_grad()
    def step(self, lr: float) -> None:
        """Move every weight that has a gradient, and clear the gradients."""
        used = {i: weight.grad for i, weight in enumerate(self._weights) if weight.grad is not None}
        weights, *memory = ([tensors[i] for i in used] for tensors in (self._weights, *self.memory))
        self._move(lr, weights, list(used.values()), memory)
        for weight in weights:
            weight.grad = None

    def _move(self, lr: float, weights: list[Tensor], gradients: list[Tensor], memory: list[list[Tensor]]) -> None:
        torch._foreach_add_(weights, gradients, alpha=-lr)


class Adam(SGD):
    def __init__(self, weights: Iterable[Tensor], eps: float) -> None:
        super().__init__(weights)
        self._eps = eps
        first, second = ([torch.zeros_like(weight) for weight in self._weights] for _ in range(2))
        self.memory = [first, second, [torch.zeros((), dtype=torch.float32, device=each.device) for each in first]]

    def _move(self, lr: float, weights: list[Tensor], gradients: list[Tensor], memory: list[list[Tensor]]) -> None:
        first, second, counts = memory
        torch._foreach_add_(counts, 1)
        torch._fused_adam_(
            weights, gradients, first, second, [], counts,
            lr=lr, beta1=0.9, beta2=0.99, weight_decay=0.0, eps=self._eps, amsgrad=False, maximize=False,
        )  # fmt: skip
