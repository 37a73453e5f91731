"""An acting rule picks an action from learned quantiles and a target. The same code acts in Python and in ONNX.

This module has the base class and its input. The rules that come with the package are in `builtin_rules`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from varq_torch import functional
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Grid

# Dividing by a gap between values needs a gap above 0, so it is raised to this.
TINY = 1e-30

# A spread is at least this share of the values' size, since a smaller one would be only float32's rounding.
_MIN_RELATIVE_SPREAD = 1e-6

# A grid computes its edges when they are first read, so the same one is used again.
_cached_grid = cache(Grid)


def as_float64(value: float | list[float] | np.ndarray) -> Tensor:
    """Return a constant that stays float64 in ONNX, whose exporter would round a Python number to float32."""
    return torch.tensor(value, dtype=torch.float64)


@dataclass(frozen=True)
class Quantiles:
    """This is what an acting rule reads: each action's quantiles of the return that is still to come.

    Attributes:
        values: [B, actions, J], as float64 in the rewards' units, and ascending in J.
        valid: [B, actions], True where an action is allowed.
        offsets: [J], set only if the cells hold shortfalls, as in a CVaR run without a `tail`. Cell j then holds the
            highest target that can be met with the expected shortfall that offset j stands for. The values include
            the offsets.
        tail: The level at which the lowest cell ends, if the cells crowd into the lower tail.

    Examples:
        >>> import torch
        >>> from varq_torch import Quantiles
        >>> quantiles = Quantiles(torch.tensor([[[0.0, 9.0], [2.0, 3.0]]]).double(), torch.tensor([[True, True]]))
        >>> quantiles.levels.tolist(), quantiles.means.tolist(), quantiles.best.tolist()
        ([0.25, 0.75], [[4.5, 2.5]], [[2.0, 9.0]])
    """

    values: Tensor
    valid: Tensor
    offsets: Tensor | None = None
    tail: float | None = None

    @property
    def grid(self) -> Grid:
        """This is the grid of levels on which the values lie."""
        return _cached_grid(self.values.shape[2], "mid", self.tail)

    @property
    def levels(self) -> Tensor:
        """This holds the level of each cell, [J]."""
        return as_float64(self.grid.levels)

    def average(self, terms: Tensor) -> Tensor:
        """Average `terms` [..., J] over the cells. Unlike `mean`, this weighs uneven cells by their widths."""
        masses = self.grid.masses
        if masses is None:
            return terms.mean(dim=-1)
        return (terms * as_float64(masses)).sum(dim=-1)

    @cached_property
    def means(self) -> Tensor:
        """This holds each action's mean return, [B, actions]. With `offsets`, it is the top cell less its offset."""
        if self.offsets is None:
            return self.average(self.values)
        return self.values[:, :, -1] - self.offsets[-1]

    @cached_property
    def sunk(self) -> Tensor:
        """This is an additive action mask, [B, actions], with 0 for a valid action and −∞ for any other."""
        return torch.where(self.valid, as_float64(0.0), as_float64(-torch.inf))

    @cached_property
    def best(self) -> Tensor:
        """This holds the best value of any valid action in each cell, [B, J]."""
        return (self.values + self.sunk[:, :, None]).amax(dim=1)

    @cached_property
    def spread(self) -> Tensor:
        """This is a positive scale of the returns, [B, 1].

        It is the distance between the best values at the levels 1/8 and 7/8, or a quarter of their whole range if the
        tails are so long that this is more.
        """
        best = self.best
        if self.offsets is not None:
            best = (best - self.offsets).sort(dim=1).values

        low, high = self.grid.eighths
        central_range = best[:, high] - best[:, low]
        whole_range = best[:, -1] - best[:, 0]
        spread = torch.maximum(central_range, whole_range / 4)

        minimum = as_float64(_MIN_RELATIVE_SPREAD) * best[:, 0].abs() + as_float64(TINY)
        return torch.maximum(spread, minimum)[:, None]

    def filled(self, targets: Tensor, cells: Tensor | None) -> Tensor:
        """Return `targets` [B, K] with each NaN replaced by the best value in that row's one of `cells` [B]."""
        if cells is None:
            return targets
        return torch.where(targets.isnan(), self.best.gather(1, cells[:, None]), targets)


class ActingRule(ABC):
    """An acting rule picks an action for a target, the return that is still needed.

    A subclass implements `scores`. If that is written in torch, ONNX exports it too.

    Examples:
        >>> import torch
        >>> from varq_torch import ActingRule, Quantiles
        >>> class Cautious(ActingRule):
        ...     def scores(self, quantiles, targets):  # the least expected shortfall
        ...         return quantiles.average((quantiles.values[:, None] - targets[:, :, None, None]).clamp(max=0))
        >>> quantiles = Quantiles(torch.tensor([[[0.0, 9.0], [2.0, 3.0]]]).double(), torch.tensor([[True, True]]))
        >>> Cautious().choose(quantiles, targets=torch.tensor([[2.0, 8.0]]))
        tensor([[1, 0]])
    """

    @abstractmethod
    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """Score each action for each target. The valid action with the highest score is played.

        Args:
            quantiles: The learned values of B observations.
            targets: [B, K], in the rewards' units.

        Returns:
            The scores [B, K, actions].
        """

    def knots(self, quantiles: Quantiles) -> Tensor:
        """Return the ascending targets [B, K] at which the action may change.

        Any target must get the action of the lowest knot that reaches it, or of the last knot if none does. This
        method is optional. With it, a tabular policy can be written as CSV, and is measured far faster.
        """
        raise NotImplementedError

    @property
    def has_knots(self) -> bool:
        """This is True if `knots` is implemented and can be trusted.

        Inherited knots cannot be, once a subclass or the instance has replaced `scores` or `choose`.
        """
        if "scores" in vars(self) or "choose" in vars(self):
            return False
        for cls in type(self).__mro__:
            if "knots" in vars(cls):
                return cls is not ActingRule
            if "scores" in vars(cls) or "choose" in vars(cls):
                return False
        return False

    def described(self) -> object:
        """Return what a pickled policy stores for this rule, which is the rule itself unless it has a plainer form."""
        return self

    def choose(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """Return the valid action [B, K] with the best score, for each of `targets` [B, K]."""
        scores = self.scores(quantiles, targets)
        shape = (*targets.shape, quantiles.valid.shape[1])
        if not torch.compiler.is_compiling() and getattr(scores, "shape", None) != shape:
            got = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise InputError(
                f"An acting rule's scores must be [batch, targets, actions], here {list(shape)}; got {got}."
            )
        return functional.best_action(scores, quantiles.valid)

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """Return each proposal's weight [B, K, proposals] in the continuous action that is played.

        By default, the proposal with the best score has all the weight.
        """
        best = self.choose(quantiles, targets)
        return (best[:, :, None] == torch.arange(quantiles.valid.shape[1])).double()

    def expected(self, quantiles: Quantiles) -> Tensor:
        """Return the VaR [B, J] that the values predict for this rule at each level."""
        return quantiles.best

    def aimed(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """Return the new targets [B, K] of a policy that resets its target at every step. By default they stay."""
        return targets

    def worth(self, quantiles: Quantiles) -> Tensor:
        """Return a value [B, actions] for each action that does not depend on the target. By default it is the mean."""
        return quantiles.means
