"""The optimisers' steps.

They are written out: on a small network, torch.optim's bookkeeping takes longer than the step itself, and it imports
the compiler, which adds seconds to every start.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

BETAS = 0.9, 0.99


class SGD:
    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.weights = list(weights)
        self.memory: list[list[Tensor]] = []  # what carries over between steps

    @torch.no_grad()
    def step(self, lr: float) -> None:
        """Move every weight that has a gradient, and clear the gradients."""
        for place, weight in enumerate(self.weights):
            if weight.grad is not None:
                self.move(lr, weight, weight.grad, *(tensors[place] for tensors in self.memory))
                weight.grad = None

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        weight.add_(gradient, alpha=-lr)


class Adam(SGD):
    """A sparse gradient moves only its own rows, and only their moments decay.

    Rows have no counts of their own to correct the moments by. Uncorrected, a row's first step is `lr` too.
    """

    def __init__(self, weights: Iterable[Tensor], eps: float) -> None:
        super().__init__(weights)
        self.eps = eps
        first, second = ([torch.zeros_like(weight) for weight in self.weights] for _ in range(2))
        self.memory = [first, second, [torch.zeros((), dtype=torch.float32) for _ in first]]

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        first, second, count = memory
        steps = float(count.add_(1))
        if not gradient.is_sparse:
            return self._move(lr, weight, gradient, first, second, steps)
        rows = (gradient := gradient.coalesce()).indices()[0]
        own = weight[rows], first[rows], second[rows]
        self._move(lr, own[0], gradient.values(), own[1], own[2], torch.inf)
        weight[rows], first[rows], second[rows] = own

    def _move(self, lr: float, weight: Tensor, gradient: Tensor, first: Tensor, second: Tensor, steps: float) -> None:
        first.lerp_(gradient, 1 - BETAS[0])
        second.mul_(BETAS[1]).addcmul_(gradient, gradient, value=1 - BETAS[1])
        short, steady = (1 - beta**steps for beta in BETAS)
        weight.addcdiv_(first, (second / steady).sqrt_().add_(self.eps), value=-lr / short)
