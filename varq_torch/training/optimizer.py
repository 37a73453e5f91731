"""The optimisers' steps.

SGD and Adam are written out: on a small network, torch.optim's bookkeeping takes longer than the step itself, and it
imports the compiler, which adds seconds to every start.
"""

import inspect
import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from varq_torch.config.constants import OptimizerConstants
from varq_torch.support.errors import InputError
from varq_torch.training.storage.checkpoint import check_storable

BETAS = OptimizerConstants.betas


class SGD:
    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.weights = list(weights)
        self.lr_factors: dict[Tensor, float] = {}  # of the weights whose learning rate is not the schedule's own
        self.memory: list[list[Tensor]] = []  # what carries over between steps

    @torch.no_grad()
    def step(self, lr: float) -> None:
        """Move every weight that has a gradient, and clear the gradients."""
        for place, weight in enumerate(self.weights):
            if weight.grad is not None:
                memory = (tensors[place] for tensors in self.memory)
                self.move(lr * self.lr_factors.get(weight, 1), weight, weight.grad, *memory)
                weight.grad = None

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        weight.add_(gradient, alpha=-lr)

    def state(self) -> Any:
        return self.memory

    def restore(self, state: Any) -> None:
        for own, saved in zip(chain(*self.memory), chain(*state), strict=True):
            own.copy_(saved)


class Adam(SGD):
    """A sparse gradient moves only its own rows, and only their moments decay.

    Rows have no counts of their own to correct the moments by. Uncorrected, a row's first step is `lr` too.
    """

    def __init__(self, weights: Iterable[Tensor], eps: float, betas: tuple[float, ...] = BETAS) -> None:
        super().__init__(weights)
        self.eps = eps
        self.betas = betas
        first, second = ([torch.zeros_like(weight) for weight in self.weights] for _ in range(2))
        self.memory = [first, second, [torch.zeros((), dtype=torch.float32) for _ in first]]

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        first, second, count = memory
        steps = float(count.add_(1))
        if not gradient.is_sparse:
            return self._move(lr, weight, gradient, first, second, steps)
        gradient = gradient.coalesce()
        rows = gradient.indices()[0]
        own = weight[rows], first[rows], second[rows]
        self._move(lr, own[0], gradient.values(), own[1], own[2], torch.inf)
        weight[rows], first[rows], second[rows] = own

    def _move(self, lr: float, weight: Tensor, gradient: Tensor, first: Tensor, second: Tensor, steps: float) -> None:
        first.lerp_(gradient, 1 - self.betas[0])
        second.mul_(self.betas[1]).addcmul_(gradient, gradient, value=1 - self.betas[1])
        short, steady = (1 - beta**steps for beta in self.betas)
        weight.addcdiv_(first, (second / steady).sqrt_().add_(self.eps), value=-lr / short)


class LazyAdam(Adam):
    """Adam for a table with sampled levels: an entry that has no gradient keeps its value and its moments.

    Each entry then takes the steps that it would take if every level were drawn every time. It is drawn once in a
    sweep, so its moments are corrected by the number of sweeps.
    """

    def __init__(
        self, weights: Iterable[Tensor], eps: float, betas: tuple[float, ...] = BETAS, updates_per_sweep: int = 1
    ) -> None:
        super().__init__(weights, eps, betas)
        self._updates_per_sweep = updates_per_sweep

    def next_sweep(self, count: Tensor) -> int:
        """Add an update to a weight's `count`, and return the number of its sweep, from 1."""
        updates = count.numpy()
        updates += 1
        return math.ceil(updates / self._updates_per_sweep)

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        kept = weight, memory[0], memory[1]
        moved = [each.clone() for each in kept]
        self._move(lr, moved[0], gradient, moved[1], moved[2], self.next_sweep(memory[2]))
        drawn = gradient != 0
        for old, new in zip(kept, moved, strict=True):
            torch.where(drawn, new, old, out=old)


class OwnOptimizer(SGD):
    """The user's torch optimiser, on our schedule. Groups of weights keep the ratios of their learning rates."""

    def __init__(self, weights: Iterable[Tensor], make: Callable[..., torch.optim.Optimizer], lr: float) -> None:
        super().__init__(weight for weight in weights if weight.requires_grad)
        try:
            self._optimizer = make(self.weights, lr=lr)
            if not isinstance(self._optimizer, torch.optim.Optimizer):
                raise TypeError(f"it gave {self._optimizer!r:.100}")
            inspect.signature(self._optimizer.step).bind()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"optimizer(weights, lr=...) must give a torch optimiser whose step needs no closure: {error}."
            ) from error
        self._ratios = [float(group["lr"]) / lr for group in self._optimizer.param_groups]
        self._checked = False

    def step(self, lr: float) -> None:
        for group, ratio in zip(self._optimizer.param_groups, self._ratios, strict=True):
            group["lr"] = lr * ratio
        self._optimizer.step()
        for weight in self.weights:
            weight.grad = None
        if not self._checked:  # it has no state before its first step
            check_storable(self.state(), "optimiser")
            self._checked = True

    def state(self) -> dict[str, Any]:
        state = self._optimizer.state_dict()
        return state | {"state": list(state["state"].items())}  # JSON has no integer keys

    def restore(self, state: dict[str, Any]) -> None:
        try:
            self._optimizer.load_state_dict(state | {"state": dict(state["state"])})
        except ValueError as error:
            raise InputError(f"The checkpoint does not fit this optimiser: {error}.") from None
