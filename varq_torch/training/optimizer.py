"""These optimisers take the learning rate as an argument of each step.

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
from varq_torch.training.storage.checkpoint import State, check_storable

# These are Adam's default decay rates, for its first and second moments.
BETAS = OptimizerConstants.betas


class SGD:
    """This is plain stochastic gradient descent, and the base class of the other optimisers.

    Attributes:
        weights: The tensors that it moves.
        lr_factors: A factor on the learning rate, for any weight that has one.
        memory: What carries over between steps. `memory[kind][i]` belongs to `weights[i]`. SGD itself keeps nothing.
    """

    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.weights = list(weights)
        self.lr_factors: dict[Tensor, float] = {}
        self.memory: list[list[Tensor]] = []

    @torch.no_grad()
    def step(self, lr: float) -> None:
        """Move every weight that has a gradient, and clear the gradients."""
        for index, weight in enumerate(self.weights):
            if weight.grad is not None:
                memory = [tensors[index] for tensors in self.memory]
                self.move(lr * self.lr_factors.get(weight, 1), weight, weight.grad, *memory)
                weight.grad = None

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        """Update one weight, and its entries of `memory`, in place."""
        weight.add_(gradient, alpha=-lr)

    def state(self) -> object:
        """Return what a checkpoint keeps of the optimiser."""
        return self.memory

    def restore(self, state: Any) -> None:
        """Continue from what `state` returned."""
        for tensor, saved in zip(chain(*self.memory), chain(*state), strict=True):
            tensor.copy_(saved)


class Adam(SGD):
    """This is Adam. Its `memory` holds the first moments, the second moments and the step counts.

    A sparse gradient moves only its own rows, and only their moments decay. Rows have no step counts of their own, so
    they get no bias correction. With the default betas, a row's first step is still `lr`.
    """

    def __init__(self, weights: Iterable[Tensor], eps: float, betas: tuple[float, ...] = BETAS) -> None:
        super().__init__(weights)
        self.eps = eps
        self.betas = betas
        first_moments = [torch.zeros_like(weight) for weight in self.weights]
        second_moments = [torch.zeros_like(weight) for weight in self.weights]
        step_counts = [torch.zeros((), dtype=torch.float32) for _ in self.weights]
        self.memory = [first_moments, second_moments, step_counts]

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        first, second, count = memory
        steps = float(count.add_(1))
        if not gradient.is_sparse:
            self._adam_step(lr, weight, gradient, first, second, steps)
            return

        gradient = gradient.coalesce()
        rows = gradient.indices()[0]
        weight_rows = weight[rows]
        first_rows = first[rows]
        second_rows = second[rows]
        self._adam_step(lr, weight_rows, gradient.values(), first_rows, second_rows, steps=torch.inf)
        weight[rows] = weight_rows
        first[rows] = first_rows
        second[rows] = second_rows

    def _adam_step(
        self, lr: float, weight: Tensor, gradient: Tensor, first: Tensor, second: Tensor, steps: float
    ) -> None:
        """Update the weight and its `first` and `second` moments in place, with the bias correction for `steps`."""
        beta1, beta2 = self.betas
        first.lerp_(gradient, 1 - beta1)
        second.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)

        first_correction = 1 - beta1**steps
        second_correction = 1 - beta2**steps
        denominator = (second / second_correction).sqrt_().add_(self.eps)
        weight.addcdiv_(first, denominator, value=-lr / first_correction)


class LazyAdam(Adam):
    """This Adam is for a table with sampled levels: an entry that has no gradient keeps its value and its moments.

    Each entry then takes the steps that it would take if every level were drawn every time. It is drawn once in a
    sweep, so the bias correction counts sweeps, and not updates.
    """

    def __init__(
        self, weights: Iterable[Tensor], eps: float, betas: tuple[float, ...] = BETAS, updates_per_sweep: int = 1
    ) -> None:
        super().__init__(weights, eps, betas)
        self._updates_per_sweep = updates_per_sweep

    def next_sweep(self, count: Tensor) -> int:
        """Add an update to a weight's step `count`, and return the number of its sweep, from 1."""
        updates = count.numpy()
        updates += 1
        return math.ceil(updates / self._updates_per_sweep)

    def move(self, lr: float, weight: Tensor, gradient: Tensor, *memory: Tensor) -> None:
        first, second, count = memory
        new_weight = weight.clone()
        new_first = first.clone()
        new_second = second.clone()
        self._adam_step(lr, new_weight, gradient, new_first, new_second, self.next_sweep(count))

        drawn = gradient != 0
        torch.where(drawn, new_weight, weight, out=weight)
        torch.where(drawn, new_first, first, out=first)
        torch.where(drawn, new_second, second, out=second)


class CustomOptimizer(SGD):
    """This runs the user's torch optimiser on our schedule. Parameter groups keep the ratios of their learning rates.

    Args:
        weights: The tensors to train. Frozen ones are left out.
        make: It is called as `make(weights, lr=lr)`.
        lr: The first learning rate.
    """

    def __init__(self, weights: Iterable[Tensor], make: Callable[..., torch.optim.Optimizer], lr: float) -> None:
        super().__init__(weight for weight in weights if weight.requires_grad)
        try:
            self._optimizer = make(self.weights, lr=lr)
            if not isinstance(self._optimizer, torch.optim.Optimizer):
                raise TypeError(f"it gave {self._optimizer!r:.100}")
            inspect.signature(self._optimizer.step).bind()  # This fails if `step` needs an argument.
        except (TypeError, ValueError) as error:
            raise InputError(
                f"optimizer(weights, lr=...) must give a torch optimiser whose step needs no closure: {error}."
            ) from error
        self._lr_ratios = [float(group["lr"]) / lr for group in self._optimizer.param_groups]
        self._state_checked = False

    def step(self, lr: float) -> None:
        for group, ratio in zip(self._optimizer.param_groups, self._lr_ratios, strict=True):
            group["lr"] = lr * ratio
        self._optimizer.step()
        for weight in self.weights:
            weight.grad = None

        # A torch optimiser has no state before its first step, so only now can we see whether that can be saved.
        if not self._state_checked:
            check_storable(self.state(), "optimiser")
            self._state_checked = True

    def state(self) -> State:
        state = dict(self._optimizer.state_dict())
        state["state"] = list(state["state"].items())  # JSON has no integer keys.
        return state

    def restore(self, state: State) -> None:
        try:
            state_dict = dict(state)
            state_dict["state"] = dict(state["state"])
            self._optimizer.load_state_dict(state_dict)
        except ValueError as error:
            raise InputError(f"The checkpoint does not fit this optimiser: {error}.") from None
