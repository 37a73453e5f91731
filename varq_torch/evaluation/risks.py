"""What a policy is to maximise: a reading of the learned values, and a verdict on episodes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.policies.policy import Goal
from varq_torch.support.confidence import chance_lower_bound
from varq_torch.support.loss_kernels import shortfalls
from varq_torch.support.returns import ROUNDING, Distribution, sample_var
from varq_torch.tabular.reference import Optimum, solved_once, var_optimum
from varq_torch.tabular.shortfall import Shortfall, default_knots, slopes, solve_shortfall

if TYPE_CHECKING:  # solving must not import torch
    from varq_torch.policies.learned import LearnedValues


@dataclass(frozen=True)
class Forecast:
    """What learned values promise at the start."""

    value: float
    target: float  # the first target that would earn it
    others: list[float]  # first targets that would be right if the values were a little off in their levels
    spread: float  # how widely returns vary


@dataclass(frozen=True)
class Risk(ABC):
    alpha: float
    mean_weight: float = 0.0
    limit: float | None = None  # with it, the goal is the best mean for which the measure is at least this

    label: ClassVar[str]
    curve: ClassVar[type]  # the dataclass of arrays that an `Optimum` holds two of

    def goal(self, rules: tuple[Any, ...] = ()) -> Goal:
        """As a policy keeps it."""
        name = "cvar" if isinstance(self, CVaR) else "var"
        return Goal(self.alpha, name, self.mean_weight, getattr(self, "threshold", None), rules, self.limit)

    @property
    def floor(self) -> float:
        """A figure that misses the limit only by rounding is within it."""
        return -math.inf if self.limit is None else _rounded_down(self.limit)

    @abstractmethod
    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast: ...

    @abstractmethod
    def of(self, returns: np.ndarray) -> float:
        """The measure of a sample."""

    @abstractmethod
    def score(self, returns: np.ndarray, caution: float) -> float:
        """The same for comparing policies. `caution` lowers it by so many standard errors."""

    @abstractmethod
    def optimum(self, problem: Problem) -> Optimum:
        """Of a known model."""

    @abstractmethod
    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        """Its own fields of a report, as far as these are there."""

    @abstractmethod
    def near_optimum(self, optimum: Optimum, slack: float) -> tuple[float, float]:
        """Return the range of predictions that are near the optimum, for values whose levels may be off by `slack`."""


def _widened(low: float, high: float, spread: float) -> tuple[float, float]:
    """Widen a range by a tenth of the returns' spread. If they hardly vary, a hundredth of their size serves."""
    margin = max(0.1 * spread, 0.01 * min(abs(low), abs(high)))
    return low - margin, high + margin


_LEVEL_SHIFTS = (-0.3, -0.15, -0.08, -0.04, -0.02, -0.01, 0.0, 0.02, 0.06)
_NORMAL = [NormalDist().inv_cdf((i + 0.5) / 50) for i in range(50)]


class VaR(Risk):
    label = "VaR"
    curve = Distribution

    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast:
        predicted = values.start(starts)
        level = values.grid.start_level(self.alpha)
        stride = min(1.0, 4 * self.alpha) if values.grid.tail else 1.0
        others = [predicted.var(max(0.0, level + stride * shift)) for shift in _LEVEL_SHIFTS]
        spread = predicted.var(0.95) - predicted.var(0.05)
        if values.grid.tail:  # far out in a tail, the whole spread would make too coarse a stride
            spread = min(spread, 2 * (predicted.var(min(3 * level, 0.95)) - predicted.var(level / 3)) or spread)
        return Forecast(predicted.var(level), predicted.var(level), others, spread)

    def of(self, returns: np.ndarray) -> float:
        return sample_var(returns, self.alpha)

    def score(self, returns: np.ndarray, caution: float) -> float:
        """VaR averaged over the levels that sampling error cannot tell from alpha.

        A target on the edge of a jump pays for part of the fall, and loses to one safely before it.
        """
        error = math.sqrt(self.alpha * (1 - self.alpha) / len(returns))
        sample = Distribution.of(returns)
        return float(np.mean([sample.var(max(0.0, self.alpha + error * (shift - caution))) for shift in _NORMAL]))

    def optimum(self, problem: Problem) -> Optimum:
        return var_optimum(problem.known_model("solve"), problem.discounting)

    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        bounds = {"lower": optimum.lower.var(self.alpha), "upper": optimum.upper.var(self.alpha)} if optimum else {}
        return {"predicted": predicted} | bounds

    def near_optimum(self, optimum: Optimum, slack: float) -> tuple[float, float]:
        low = optimum.lower.var(max(0.0, self.alpha - slack))
        high = optimum.upper.var(min(1.0, self.alpha + slack))
        return _widened(low, high, optimum.upper.var(0.95) - optimum.lower.var(0.05))


_STEEPNESS_FACTORS = (4, 2, 1.4, 1.15, 1, 0.85, 0.7, 0.5, 0.25)
_MOST_TARGETS = 2000


class CVaR(Risk):
    label = "CVaR"
    curve = Shortfall

    @property
    def slopes(self) -> tuple[float, float]:
        return slopes(self.alpha, self.mean_weight)

    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast:
        if (offsets := values.offsets) is None:  # the values are quantiles, and the best target is the VaR
            return replace(VaR(self.alpha).forecast(values, starts), value=self._of(values.start(starts)))
        best = values.at_start(starts).best.numpy()
        floor = self.slopes[0]
        count = len(starts.weight)
        targets = (targets := np.unique(best))[:: 1 + len(targets) // _MOST_TARGETS]
        each = shortfalls(
            np.tile(targets, (count, 1)), best, np.maximum(offsets, floor * offsets), np.ones(count), float(floor)
        )
        curve = Shortfall(targets, starts.weight @ each)
        steepness = self.slopes[1]
        target, value = curve.aim(steepness)
        others = [curve.aim(1 + (steepness - 1) * factor)[0] for factor in _STEEPNESS_FACTORS]
        return Forecast(value, target, others, max(others) - min(others))

    def of(self, returns: np.ndarray) -> float:
        return self._of(Distribution.of(returns))

    def _of(self, returns: Distribution) -> float:
        return self.mean_weight * returns.cvar(1) + (1 - self.mean_weight) * returns.cvar(self.alpha)

    def score(self, returns: np.ndarray, caution: float) -> float:
        (floor, steepness) = self.slopes
        short = sample_var(returns, self.alpha) - returns
        return self.of(returns) - caution * steepness * np.maximum(short, floor * short).std() / math.sqrt(len(returns))

    def optimum(self, problem: Problem) -> Optimum:
        model = (problem.known_model("solve"), problem.discounting)
        floor = self.slopes[0]

        def solve() -> Optimum:
            return Optimum(*solve_shortfall(*model, floor, default_knots(*model, effort=0.25), keep=False)[0])

        return solved_once(model[0], ("cvar", model[1], floor), solve)

    def bracket(self, optimum: Optimum) -> tuple[float, float]:
        floor, steepness = self.slopes
        return (lower := optimum.lower.aim(steepness)[1]), max(lower, optimum.upper.most(steepness, floor))

    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        fields: dict[str, Any] = {"risk": "cvar", "mean_weight": self.mean_weight, "predicted": predicted}
        return fields | (dict(zip(("lower", "upper"), self.bracket(optimum), strict=True)) if optimum else {})

    def near_optimum(self, optimum: Optimum, slack: float) -> tuple[float, float]:
        low, high = self.bracket(optimum)
        best_mean = optimum.lower.aim(1.0)[1]
        return _widened(low, high, 2 * (best_mean - low))


@dataclass(frozen=True, kw_only=True)
class Chance(VaR):
    """`alpha` is only the level at which VaR and CVaR are reported."""

    threshold: float

    label = "chance"

    @property
    def least(self) -> float:
        """A return that misses the threshold only by rounding has reached it."""
        return _rounded_down(self.threshold)

    def within(self, returns: Distribution) -> float:
        return min(1.0, max(0.0, 1 - returns.mass_up_to(self.least)))

    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast:
        chance = self.within(values.start(starts))
        at_that_level = VaR(min(max(1 - chance, 1e-6), 1 - 1e-6)).forecast(values, starts)
        return replace(at_that_level, value=chance, target=self.threshold)

    def of(self, returns: np.ndarray) -> float:
        return float(np.mean(returns > self.least))

    def score(self, returns: np.ndarray, caution: float) -> float:
        chance = self.of(returns)
        return chance - caution * math.sqrt(chance * (1 - chance) / len(returns))

    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        fields: dict[str, Any] = {"threshold": self.threshold, "predicted_chance": predicted}
        if len(returns):
            hits = int(np.count_nonzero(returns > self.least))
            fields |= {"chance": hits / len(returns), "chance_lower_bound": chance_lower_bound(hits, len(returns))}
        if optimum:
            fields |= {"best_chance_lower": self.within(optimum.lower), "best_chance_upper": self.within(optimum.upper)}
        return fields

    def near_optimum(self, optimum: Optimum, slack: float) -> tuple[float, float]:
        """A threshold on an atom is reached or missed by the least error in the values, so that is allowed for."""
        spread = optimum.upper.var(0.95) - optimum.lower.var(0.05)
        easier, harder = _widened(self.threshold, self.threshold, spread)
        slack += 0.05
        return 1 - optimum.lower.mass_up_to(harder) - slack, 1 - optimum.upper.mass_up_to(easier) + slack


def _rounded_down(value: float) -> float:
    return value - ROUNDING * abs(value) - 1e-12


RISKS: dict[str, type[Risk]] = {"var": VaR, "cvar": CVaR}


def make_risk(
    name: str,
    alpha: float,
    mean_weight: float | None = None,
    threshold: float | None = None,
    limit: float | None = None,
) -> Risk:
    if threshold is not None:
        return Chance(alpha, threshold=float(threshold))
    return RISKS[name](alpha, float(mean_weight or 0), None if limit is None else float(limit))


def risk_of(recipe: Recipe, alpha: float | None = None) -> Risk:
    """The run's own, or its measure at another level."""
    if alpha:
        return make_risk(recipe.risk, alpha, recipe.mean_weight)
    return make_risk(recipe.risk, recipe.alpha, recipe.mean_weight, recipe.threshold, recipe.limit)
