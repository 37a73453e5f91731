"""Acting rules: from learned quantiles and a target to an action. The same code acts in Python and in ONNX."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch import functional
from varq_torch.support import originals
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.levels import Grid, centres

_grid = cache(Grid)  # so that its edges are worked out once


def exact(value: Any) -> Tensor:
    """A constant that stays float64 in ONNX, whose exporter would round a Python number to float32."""
    return torch.tensor(value, dtype=torch.float64)


@dataclass(frozen=True)
class Quantiles:
    """What an acting rule reads: each action's quantiles of the return that is still to come.

    Attributes:
        values: [B, actions, J], as float64 in the rewards' units, and ascending in J.
        valid: [B, actions], True where an action is allowed.
        offsets: [J], set if the cells are shortfalls and not levels. The values include them.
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
        return _grid(self.values.shape[2], "mid", self.tail)

    @property
    def levels(self) -> Tensor:
        """The level of each cell, [J]."""
        return exact(self.grid.levels)

    def average(self, terms: Tensor) -> Tensor:
        """The mean of `terms` [..., J] over the cells. Unlike `mean`, it weighs uneven cells by their widths."""
        return terms.mean(dim=-1) if self.grid.masses is None else (terms * exact(self.grid.masses)).sum(dim=-1)

    @cached_property
    def means(self) -> Tensor:
        """Each action's mean, [B, actions]. For shortfalls it is the top cell's value less its offset."""
        return self.average(self.values) if self.offsets is None else self.values[:, :, -1] - self.offsets[-1]

    @cached_property
    def sunk(self) -> Tensor:
        """[B, actions]: 0 for a valid action, and −∞ for any other."""
        return torch.where(self.valid, exact(0.0), exact(-torch.inf))

    @cached_property
    def best(self) -> Tensor:
        """[B, J]: the best value at each level."""
        return (self.values + self.sunk[:, :, None]).amax(dim=1)

    @cached_property
    def spread(self) -> Tensor:
        """[B, 1], above 0: how far the best values lie apart, from level 1/8 to 7/8 unless the tails are far longer."""
        best = self.best if self.offsets is None else (self.best - self.offsets).sort(dim=1).values
        low, high = self.grid.eighths
        spread = torch.maximum(best[:, high] - best[:, low], (best[:, -1] - best[:, 0]) / 4)
        return torch.maximum(spread, exact(1e-6) * best[:, 0].abs() + exact(1e-30))[:, None]

    def filled(self, targets: Tensor, cells: Tensor | None) -> Tensor:
        """`targets` [B, K], with the best value in each of the `cells` [B] in place of NaN."""
        if cells is None:
            return targets
        return torch.where(targets.isnan(), self.best.gather(1, cells[:, None]), targets)


class ActingRule(ABC):
    """Picks an action for a target, the return that is still needed. Write `scores` in torch, and ONNX exports it too.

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
        """Say what each action is worth for each target.

        Args:
            quantiles: The learned values of B observations.
            targets: [B, K], in the rewards' units.

        Returns:
            The scores [B, K, actions].
        """

    def knots(self, quantiles: Quantiles) -> Tensor:
        """[B, K], ascending. A target is played as the lowest knot that reaches it, or as the last if none does.

        It is optional. With it, a tabular policy can be written as CSV, and is measured far faster.
        """
        raise NotImplementedError

    @property
    def has_knots(self) -> bool:
        """Those of a base class do not count once a subclass has changed what is chosen."""
        owner = next(kind for kind in type(self).__mro__ if {"knots", "scores", "choose"} & vars(kind).keys())
        return owner is not ActingRule and "knots" in vars(owner) and not {"scores", "choose"} & vars(self).keys()

    def described(self) -> Any:
        """What `rule_of` makes it from again: plain data for a built-in one."""
        return next((name for name, rule in ACTING_RULES.items() if _same(rule, self)), self)

    def choose(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """The valid action [B, K] with the best score, for each of `targets` [B, K]."""
        scores = self.scores(quantiles, targets)
        wanted = (*targets.shape, quantiles.valid.shape[1])
        if not torch.compiler.is_compiling() and getattr(scores, "shape", None) != wanted:
            got = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise InputError(
                f"An acting rule's scores must be [batch, targets, actions], here {list(wanted)}; got {got}."
            )
        return functional.best_action(scores, quantiles.valid)

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K, proposals]: for continuous actions, each proposal's share in the amount that is played."""
        return (self.choose(quantiles, targets)[:, :, None] == torch.arange(quantiles.valid.shape[1])).double()

    def expected(self, quantiles: Quantiles) -> Tensor:
        """[B, J]: the VaR that the values promise at each level."""
        return quantiles.best

    def aimed(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K]: what a target that is reset at every step becomes."""
        return targets

    def worth(self, quantiles: Quantiles) -> Tensor:
        """[B, actions]: what each action is worth over all targets."""
        return quantiles.means


class Target(ActingRule):
    """The best action of the lowest level whose value reaches the target, or of the top level if none does."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return functional.values_at_target(quantiles.values.mT, targets, quantiles.valid)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return quantiles.best

    def aimed(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        best = quantiles.best
        return best.gather(1, (best[:, None, :-1] < targets[:, :, None]).sum(dim=2))


NEAR_MISS = 0.1  # in spreads: a target so little above the top value may be out of reach only by the values' error


class Fallback(Target):
    """A safe target gets the best mean among the actions that keep it safe, and a lost one the best mean of all."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        means = quantiles.means[:, None]
        target = targets[:, :, None]
        safe = torch.where(quantiles.values[:, None, :, 0] >= target, means, exact(-torch.inf))
        scores = torch.where(target <= quantiles.best[:, None, :1], safe, super().scores(quantiles, targets))
        return torch.where(target > _reach(quantiles)[:, None], means, scores)

    def knots(self, quantiles: Quantiles) -> Tensor:
        floors = torch.minimum(quantiles.values[:, :, 0].sort().values, quantiles.best[:, :1])
        reach = _reach(quantiles)
        return torch.cat([floors, quantiles.best, reach, reach + quantiles.spread], dim=1)


def _reach(quantiles: Quantiles) -> Tensor:
    return quantiles.best[:, -1:] + exact(NEAR_MISS) * quantiles.spread


class Smooth(ActingRule):
    """The best blurred chance of reaching the target, plus `mean_weight` times the mean. Both are in spreads.

    A cell's credit rises from −1 to 1 as its value goes from three `band`s below the target to one above. So a near
    miss costs a little, and far from the target only the mean is left.
    """

    price = math.inf  # of a sure thing, in the rewards' units, if the mean has a weight beside that in spreads

    def __init__(self, band: float, mean_weight: float) -> None:
        self.band = band
        self.mean_weight = mean_weight
        # Knots, in spreads above the lowest value: half a band apart across the values, then ever further below them.
        across = np.arange(-2, 8 / band + 8) * band / 2
        self.ladder = np.concatenate([-band * 2.0 ** np.arange(12, 0, -1), across])

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        knots = self.knots(quantiles)
        spread = quantiles.spread[:, None, None]
        rounded = knots.gather(1, (knots[:, None, :-1] < targets[:, :, None]).sum(dim=2))
        above = quantiles.values[:, None] - rounded[:, :, None, None]  # [B, K, actions, J]
        x = (above / (exact(self.band) * spread) + 1).clamp(-2, 2)
        return quantiles.average(
            x - x * x.abs() / 4 + (exact(self.mean_weight) / spread + exact(2 / self.price)) * above
        )

    def knots(self, quantiles: Quantiles) -> Tensor:
        return quantiles.best[:, :1] + quantiles.spread * exact(self.ladder)

    @property
    def knot_offsets(self) -> Any:
        return self.ladder


@dataclass(frozen=True, eq=False)
class Markov(ActingRule):
    """The action with the best mean over the cells, or the best with these `weights` [J], whatever the target."""

    weights: np.ndarray | None = None

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return self.worth(quantiles)[:, None].expand(-1, targets.shape[1], -1)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return torch.zeros_like(quantiles.values[:, 0, :1])

    def described(self) -> Any:
        return self.weights if type(self) is Markov and self.weights is not None else super().described()

    def expected(self, quantiles: Quantiles) -> Tensor:
        return quantiles.values.take_along_dim(self.choose(quantiles, self.knots(quantiles))[:, :, None], dim=1)[:, 0]

    def worth(self, quantiles: Quantiles) -> Tensor:
        return quantiles.means if self.weights is None else (quantiles.values * exact(self.weights)).sum(dim=2)


_MILD = 0.1


class Level(Target):
    """Between two bands the amount lies on the line between theirs. No maximum over the critic's noise picks it.

    A target that is reached only above the level `lost` is given up, for the amount at a low level.
    """

    def __init__(self, lost: float = 1.0) -> None:
        self._levels = lost, _MILD

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        place = _passed(quantiles, targets).sum(dim=2, keepdim=True)
        if (grid := quantiles.grid).tail:  # the cells of a ladder of shortfalls never gamble
            lost, mild = exact(np.interp(self._levels, grid.levels, np.arange(grid.cells)))
            place = torch.where(place > lost + 0.5, mild, place)
        return _between_bands(quantiles, place)


def _passed(quantiles: Quantiles, targets: Tensor) -> Tensor:
    """[B, K, J − 1]: how much of the way from each cell's best value to the next one's a target has passed."""
    best = quantiles.best[:, None]
    return ((targets[:, :, None] - best[:, :, :-1]) / torch.maximum(best.diff(dim=2), exact(1e-30))).clamp(0, 1)


def _between_bands(quantiles: Quantiles, place: Tensor) -> Tensor:
    """Each proposal's share at a `place` [B, K, 1] among the cells."""
    middles = centres(quantiles.valid.shape[1], quantiles.grid)
    place = place.clamp(exact(middles[0]), exact(middles[-1]))
    return (1 - (place - exact(middles)).abs() / exact(middles[1] - middles[0])).clamp(min=0)


class Weighted(Smooth):
    """The best mean plus `price` times the chance of reaching the target. The price is in the rewards' units.

    With continuous actions a maximum would pick the critic's noise. The amount is `Level`'s instead, and moves towards
    the mean's as the target becomes so safe that a little more safety is not worth its price.
    """

    def __init__(self, price: float = math.inf) -> None:
        super().__init__(band=0.03, mean_weight=1e-4)
        self.price = price

    def described(self) -> Any:
        for name in ("weighted", "shortfall"):
            if _same(self, type(ACTING_RULES[name])(self.price)):  # type: ignore[call-arg]
                return {"way": name, "price": self.price}
        return self

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        best = quantiles.best
        grid = quantiles.grid
        passed = _passed(quantiles, targets)
        scores = _normal_scores(grid)
        half = int(np.searchsorted(grid.edges, 0.5))
        widest = (quantiles.values[:, :, half] - quantiles.values[:, :, 0]).amax(dim=1, keepdim=True)
        deviation = widest / exact(scores[half] - scores[0]) + exact(1e-30)
        score = exact(scores[0]) + passed @ exact(np.diff(scores)) + (targets - best[:, :1]).clamp(max=0) / deviation
        share = self._share(score, deviation, quantiles.spread)
        richest = exact(centres(quantiles.valid.shape[1], grid))[quantiles.means.argmax(dim=1, keepdim=True)]
        return _between_bands(quantiles, (share * passed.sum(dim=2) + (1 - share) * richest)[:, :, None])

    def _share(self, score: Tensor, deviation: Tensor, spread: Tensor) -> Tensor:
        """That of the target in the amount, were the return normal and the target at this normal `score`."""
        density = (-score.clamp(-10, 0).square() / 2).exp() / (exact(math.sqrt(2 * math.pi)) * deviation)
        return density / (density + exact(1 / self.price) + exact(self.mean_weight / 2) / spread)


class WeightedShortfall(Weighted):
    """The best mean less `price` times the expected shortfall below the target. It serves a limit on CVaR."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        knots = self.knots(quantiles)
        rounded = knots.gather(1, (knots[:, None, :-1] < targets[:, :, None]).sum(dim=2))
        short = rounded[:, :, None, None] - quantiles.values[:, None]  # [B, K, actions, J]
        if quantiles.offsets is None:
            expected = quantiles.average(short.clamp(min=0))
        else:  # each cell is a target with a known shortfall
            gaps = torch.maximum(quantiles.values.diff(dim=2), exact(1e-30))[:, None]
            rises = (short[..., :-1] / gaps).clamp(0, 1) @ quantiles.offsets.diff()
            expected = rises + short[..., -1].clamp(min=0)
        return exact(1 / self.price + self.mean_weight) * quantiles.means[:, None] - expected

    def knots(self, quantiles: Quantiles) -> Tensor:
        return super().knots(quantiles)

    def _share(self, score: Tensor, deviation: Tensor, spread: Tensor) -> Tensor:
        miss = (exact(1.7) * score.clamp(-30, 30)).sigmoid()  # nearly the normal distribution function
        return miss / (miss + exact(1 / self.price + self.mean_weight))


@cache
def _normal_scores(grid: Grid) -> np.ndarray:
    return np.array([NormalDist().inv_cdf(level) for level in grid.levels])


ACTING_RULES: dict[str, ActingRule] = {
    "target": Target(),
    "fallback": Fallback(),
    "firm": Smooth(band=0.1, mean_weight=0.01),
    "soft": Smooth(band=0.3, mean_weight=0.1),
    "mean": Markov(),
    "level": Level(),
    "mild": Level(lost=0.85),
    "weighted": Weighted(),
    "shortfall": WeightedShortfall(),
}


class _Scored(ActingRule):
    """For an object that has `scores`, and no more."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return self._own.scores(quantiles, targets)

    def described(self) -> Any:
        return self._own


def rule_of(given: Any) -> ActingRule:
    """From a built-in rule's name, a Markov rule's weights, a weighted one's price, or the user's own object."""
    if isinstance(given, str):
        check_choice("acting", given, ACTING_RULES)
        return ACTING_RULES[given]
    if type(given) is dict and given.keys() == {"way", "price"}:
        return type(ACTING_RULES[given["way"]])(given["price"])  # type: ignore[call-arg]
    if isinstance(given, np.ndarray):
        return Markov(given)
    if isinstance(given, type) or not callable(getattr(given, "scores", None)):
        raise InputError(f"acting must be a name, or an object with scores(quantiles, targets); got {given!r:.100}.")
    return given if isinstance(given, ActingRule) else _Scored(given)


def name_of(rule: ActingRule) -> str:
    """As a run's report has it."""
    described = rule.described()
    return described if isinstance(described, str) else described["way"] if type(described) is dict else "custom"


def _same(first: ActingRule, second: ActingRule) -> bool:
    if type(first) is not type(second) or vars(first).keys() != vars(second).keys():
        return False
    return all(np.array_equal(each, vars(second)[name]) for name, each in vars(first).items())


as_float64 = exact

originals.remember(__name__)
