"""These are the built-in acting rules. `ACTING_RULES` lists them by the names that the setting `acting` takes.

Several rules measure distances in spreads, the scale of the returns that `Quantiles.spread` gives. With continuous
actions the actor proposes one action for each band of levels, and `mix` blends those proposals.
"""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Protocol, TypeGuard

import numpy as np
import torch
from torch import Tensor

from varq_torch import functional
from varq_torch.policies.rules import TINY, ActingRule, Quantiles, as_float64
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.levels import Grid, band_centres

# A target within this many spreads above the top value may be out of reach only because of the values' error.
NEAR_MISS = 0.1

# `Level` plays the action for this level once it has given a target up.
_GIVE_UP_LEVEL = 0.1

# With this slope, the logistic function is close to the normal distribution function.
_LOGISTIC_SLOPE = 1.7


class Target(ActingRule):
    """This is Algorithm 1's rule: play the best action of the lowest level whose value reaches the target.

    If no level reaches it, the best action of the top level is played.
    """

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return functional.values_at_target(quantiles.values.mT, targets, quantiles.valid)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return quantiles.best

    def aimed(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return _round_up(targets, quantiles.best)


class Fallback(Target):
    """This rule acts as `Target` does, but maximises the mean when the target is certain or out of reach.

    A certain target gets the best mean among the actions that keep it certain, and a lost one the best mean of all.
    """

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        means = quantiles.means[:, None]
        target = targets[:, :, None]

        keeps_certain = quantiles.values[:, None, :, 0] >= target
        safe_means = torch.where(keeps_certain, means, as_float64(-torch.inf))
        is_certain = target <= quantiles.best[:, None, :1]
        scores = torch.where(is_certain, safe_means, super().scores(quantiles, targets))

        is_lost = target > _highest_reachable(quantiles)[:, None]
        return torch.where(is_lost, means, scores)

    def knots(self, quantiles: Quantiles) -> Tensor:
        worst_cases = quantiles.values[:, :, 0].sort().values
        certain = torch.minimum(worst_cases, quantiles.best[:, :1])
        highest = _highest_reachable(quantiles)
        return torch.cat([certain, quantiles.best, highest, highest + quantiles.spread], dim=1)


class Smooth(ActingRule):
    """This rule maximises a smoothed probability of reaching the target, plus a small weight on the mean.

    A cell's credit rises from −1 to 1 as its value goes from three bandwidths below the target to one above. So a near
    miss costs only a little, and far from the target only the mean counts.

    Args:
        band: The bandwidth of the smoothing, in spreads.
        mean_weight: The weight of the mean, which is measured in spreads.
    """

    # Reaching the target is worth this much mean return, in the rewards' units. Only `Weighted` makes it finite.
    price = math.inf

    def __init__(self, band: float, mean_weight: float) -> None:
        self.band = band
        self.mean_weight = mean_weight

        # Targets are rounded to knots, which lie these many spreads above the lowest value. Across the values they are
        # half a bandwidth apart, and below them their distance doubles from knot to knot.
        below = -band * 2.0 ** np.arange(12, 0, -1)
        across = np.arange(-2, 8 / band + 8) * band / 2
        self.knot_offsets = np.concatenate([below, across])

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        rounded = _round_up(targets, self.knots(quantiles))
        surplus = quantiles.values[:, None] - rounded[:, :, None, None]  # [B, K, actions, J]
        spread = quantiles.spread[:, None, None]

        x = (surplus / (as_float64(self.band) * spread) + 1).clamp(-2, 2)
        credit = x - x * x.abs() / 4
        weight_of_mean = as_float64(self.mean_weight) / spread + as_float64(2 / self.price)
        return quantiles.average(credit + weight_of_mean * surplus)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return quantiles.best[:, :1] + quantiles.spread * as_float64(self.knot_offsets)


@dataclass(frozen=True, eq=False)
class Markov(ActingRule):
    """This rule ignores the target, and maximises the mean, or the sum of the cells with these `weights` [J]."""

    weights: np.ndarray | None = None

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return self.worth(quantiles)[:, None].expand(-1, targets.shape[1], -1)

    def knots(self, quantiles: Quantiles) -> Tensor:
        return torch.zeros_like(quantiles.values[:, 0, :1])

    def described(self) -> object:
        if type(self) is Markov and self.weights is not None:
            return self.weights
        return self

    def expected(self, quantiles: Quantiles) -> Tensor:
        """Return the quantiles [B, J] of the one action that this rule plays."""
        action = self.choose(quantiles, self.knots(quantiles))
        return quantiles.values.take_along_dim(action[:, :, None], dim=1)[:, 0]

    def worth(self, quantiles: Quantiles) -> Tensor:
        if self.weights is None:
            return quantiles.means
        return (quantiles.values * as_float64(self.weights)).sum(dim=2)


class Level(Target):
    """This rule finds the level at which the target is reached, and interpolates between the nearest two proposals.

    It is for continuous actions, where a maximum over the proposals would mostly pick the critic's noise.

    Args:
        lost: If the cells crowd into the tail, a target that is reached only above this level is given up, and the
            action for a low level is played.
    """

    def __init__(self, lost: float = 1.0) -> None:
        self._levels = (lost, _GIVE_UP_LEVEL)

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        position = _gaps_passed(quantiles, targets).sum(dim=2, keepdim=True)
        grid = quantiles.grid
        if grid.tail:  # Cells that hold shortfalls have no tail level, and their actions never gamble.
            lost, give_up = as_float64(np.interp(self._levels, grid.levels, np.arange(grid.cells)))
            position = torch.where(position > lost + 0.5, give_up, position)
        return _proposal_weights(quantiles, position)


class Weighted(Smooth):
    """This rule maximises the mean plus `price` times the probability of reaching the target.

    With continuous actions a maximum would pick the critic's noise. The action is `Level`'s instead, and moves towards
    the mean-maximising one as the target becomes so safe that a little more safety is not worth its price.

    Args:
        price: What reaching the target is worth, in the rewards' units.
    """

    def __init__(self, price: float = math.inf) -> None:
        super().__init__(band=0.03, mean_weight=1e-4)
        self.price = price

    def described(self) -> object:
        for name, cls in _PRICED_RULES.items():
            if _is_same_rule(self, cls(self.price)):
                return {"way": name, "price": self.price}
        return self

    def mix(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        grid = quantiles.grid
        z_scores = _z_scores(grid)
        passed = _gaps_passed(quantiles, targets)

        # Estimate the return's standard deviation from its lower half, under the action for which that is widest.
        median_cell = int(np.searchsorted(grid.edges, 0.5))
        lower_halves = quantiles.values[:, :, median_cell] - quantiles.values[:, :, 0]
        widest = lower_halves.amax(dim=1, keepdim=True)
        deviation = widest / as_float64(z_scores[median_cell] - z_scores[0]) + as_float64(TINY)

        # Interpolate the target's z-score between the cells, and extrapolate it below the lowest.
        within = as_float64(z_scores[0]) + passed @ as_float64(np.diff(z_scores))
        below = (targets - quantiles.best[:, :1]).clamp(max=0) / deviation
        weight = self._target_weight(within + below, deviation, quantiles.spread)

        centres = as_float64(band_centres(quantiles.valid.shape[1], grid))
        best_mean_position = centres[quantiles.means.argmax(dim=1, keepdim=True)]
        position = weight * passed.sum(dim=2) + (1 - weight) * best_mean_position
        return _proposal_weights(quantiles, position[:, :, None])

    def _target_weight(self, z_score: Tensor, deviation: Tensor, spread: Tensor) -> Tensor:
        """Return the weight of the target-tracking action against the mean-maximising one.

        It takes the return to be normal with this standard `deviation`, and the target to lie at `z_score`.
        """
        bell = (-z_score.clamp(-10, 0).square() / 2).exp()
        density = bell / (as_float64(math.sqrt(2 * math.pi)) * deviation)
        return density / (density + as_float64(1 / self.price) + as_float64(self.mean_weight / 2) / spread)


class WeightedShortfall(Weighted):
    """This rule maximises the mean less `price` times the expected shortfall below the target, for a limit on CVaR."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        rounded = _round_up(targets, self.knots(quantiles))
        deficit = rounded[:, :, None, None] - quantiles.values[:, None]  # [B, K, actions, J]

        if quantiles.offsets is None:
            shortfall = quantiles.average(deficit.clamp(min=0))
        else:
            # Each cell is a target whose shortfall is known. Interpolate between them, and go on with slope 1 above.
            gaps = torch.maximum(quantiles.values.diff(dim=2), as_float64(TINY))[:, None]
            within = (deficit[..., :-1] / gaps).clamp(0, 1) @ quantiles.offsets.diff()
            shortfall = within + deficit[..., -1].clamp(min=0)
        return as_float64(1 / self.price + self.mean_weight) * quantiles.means[:, None] - shortfall

    def knots(self, quantiles: Quantiles) -> Tensor:
        """Return the inherited knots. Defining this here tells `has_knots` that they hold for the new scores too."""
        return super().knots(quantiles)

    def _target_weight(self, z_score: Tensor, deviation: Tensor, spread: Tensor) -> Tensor:
        miss_probability = (as_float64(_LOGISTIC_SLOPE) * z_score.clamp(-30, 30)).sigmoid()
        return miss_probability / (miss_probability + as_float64(1 / self.price + self.mean_weight))


def _round_up(targets: Tensor, knots: Tensor) -> Tensor:
    """Round `targets` [B, K] up to the ascending `knots` [B, N]. A target above them all becomes the last."""
    knots_below = (knots[:, None, :-1] < targets[:, :, None]).sum(dim=2)
    return knots.gather(1, knots_below)


def _highest_reachable(quantiles: Quantiles) -> Tensor:
    """Return the highest target [B, 1] that does not yet count as lost."""
    return quantiles.best[:, -1:] + as_float64(NEAR_MISS) * quantiles.spread


def _gaps_passed(quantiles: Quantiles, targets: Tensor) -> Tensor:
    """Return the share [B, K, J − 1] of each gap between neighbouring best values that lies below each target.

    The sum over the gaps is the target's position among the cells, from 0 to J − 1.
    """
    best = quantiles.best[:, None]
    gaps = torch.maximum(best.diff(dim=2), as_float64(TINY))
    return ((targets[:, :, None] - best[:, :, :-1]) / gaps).clamp(0, 1)


def _proposal_weights(quantiles: Quantiles, position: Tensor) -> Tensor:
    """Return the weights [B, K, proposals] that interpolate between the level bands at a cell `position` [B, K, 1]."""
    centres = band_centres(quantiles.valid.shape[1], quantiles.grid)
    position = position.clamp(as_float64(centres[0]), as_float64(centres[-1]))
    distance = (position - as_float64(centres)).abs() / as_float64(centres[1] - centres[0])
    return (1 - distance).clamp(min=0)


@cache
def _z_scores(grid: Grid) -> np.ndarray:
    """Return the standard normal quantile [J] at each of the grid's levels."""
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

# These rules are built from a price, and a pickled policy stores them as {"way": name, "price": price}.
_PRICED_RULES: dict[str, type[Weighted]] = {"weighted": Weighted, "shortfall": WeightedShortfall}


class Scorer(Protocol):
    """A user's rule need not subclass `ActingRule`. Any object with this method serves."""

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor: ...


class _ScorerAdapter(ActingRule):
    """This makes a full acting rule of an object that has only `scores`."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer

    def scores(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        return self._scorer.scores(quantiles, targets)

    def described(self) -> object:
        return self._scorer


def make_rule(given: object) -> ActingRule:
    """Return the acting rule that a user has asked for, or that `describe_rule` has described.

    Args:
        given: A built-in rule's name, a Markov rule's weights, a weighted rule's name and price, or a user's object.
    """
    if isinstance(given, str):
        check_choice("acting", given, ACTING_RULES)
        return ACTING_RULES[given]
    if type(given) is dict and given.keys() == {"way", "price"}:
        return _PRICED_RULES[given["way"]](given["price"])
    if isinstance(given, np.ndarray):
        return Markov(given)

    if not _is_scorer(given):
        raise InputError(f"acting must be a name, or an object with scores(quantiles, targets); got {given!r:.100}.")
    if isinstance(given, ActingRule):
        return given
    return _ScorerAdapter(given)


def describe_rule(rule: ActingRule) -> object:
    """Return what `make_rule` needs to build a rule again: plain data for a built-in rule, or the user's object."""
    description = rule.described()
    if description is rule:
        for name, built_in in ACTING_RULES.items():
            if _is_same_rule(built_in, rule):
                return name
    return description


def rule_name(rule: ActingRule) -> str:
    """Return the name that a report gives a rule: its key in `ACTING_RULES`, or "custom"."""
    description = describe_rule(rule)
    if isinstance(description, str):
        return description
    if type(description) is dict:
        return description["way"]
    return "custom"


def _is_scorer(candidate: object) -> TypeGuard[Scorer]:
    return not isinstance(candidate, type) and callable(getattr(candidate, "scores", None))


def _is_same_rule(first: ActingRule, second: ActingRule) -> bool:
    """Return whether two rules have the same class and equal attributes."""
    if type(first) is not type(second) or vars(first).keys() != vars(second).keys():
        return False
    return all(np.array_equal(value, vars(second)[name]) for name, value in vars(first).items())
