"""An objective is what a policy maximises: VaR, CVaR or the chance of a threshold, or the mean within a limit.

Each risk measure is one class. Its attributes and methods hold all that training, calibration and reports need to know
about it.

To add a risk measure, subclass `Objective` and list the class in `OBJECTIVES`. It needs a `name`, a `label`,
`of_distribution` and `score`. With those alone, a run learns quantiles, calibration picks the target and the acting
rule with the best `score`, and the report gives the measure as its `objective`.

`solve` and `limit` refuse such a measure, until it sets `has_solver` or `has_bound` and writes what those promise.
`compare` shows only VaR, CVaR and the mean.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from varq_torch.policies.task import StartStates
from varq_torch.support.confidence import chance_lower_bound, cvar_lower_bound, var_lower_bound
from varq_torch.support.returns import ROUNDING, Distribution, sample_var
from varq_torch.support.shortfall import ShortfallCurve, Slopes, shortfall_slopes
from varq_torch.support.types import JsonObject

if TYPE_CHECKING:  # Solving must not import torch.
    from varq_torch.policies.learned import LearnedValues

# Learned quantiles may be off in their levels, so calibration also tries the quantiles at α plus each of these.
_LEVEL_SHIFTS = (-0.3, -0.15, -0.08, -0.04, -0.02, -0.01, 0.0, 0.02, 0.06)
# Learned shortfalls may be off in their size, so it also tries the best targets for these multiples of their cost.
_STEEPNESS_FACTORS = (4, 2, 1.4, 1.15, 1, 0.85, 0.7, 0.5, 0.25)
# A learned shortfall curve is read at no more than about so many targets, to bound the time that it takes.
_MAX_TARGETS = 2000
# VaR's score averages over these evenly spaced quantiles of the standard normal distribution.
_NORMAL_QUANTILES = [NormalDist().inv_cdf((i + 0.5) / 50) for i in range(50)]


class ValueKind(Enum):
    """The kind of value function that serves an objective decides which algorithm learns it and which solver runs."""

    QUANTILES = auto()  # the best quantile of the return at each level
    SHORTFALLS = auto()  # the least expected shortfall below each target


class OptimalCurves(Protocol):
    """A solver's two curves bound the optimum of a known model at every level.

    They are `Distribution`s for `ValueKind.QUANTILES`, and `ShortfallCurve`s for `ValueKind.SHORTFALLS`.
    """

    @property
    def lower(self) -> Any: ...

    @property
    def upper(self) -> Any: ...


@dataclass(frozen=True)
class Forecast:
    """A forecast is what learned values predict for an objective at the start of an episode.

    Attributes:
        value: The predicted value of the risk measure.
        target: The first target that would earn it.
        alternatives: First targets that would be right if the values were a little off.
        spread: How widely the returns vary. It may be 0.
    """

    value: float
    target: float
    alternatives: list[float]
    spread: float

    @property
    def target_scale(self) -> float:
        """The unit in which calibration shifts the target is the spread, or the target's size if there is none."""
        return self.spread or abs(self.target)


@dataclass(frozen=True)
class Objective(ABC):
    """An objective is a risk measure of the return, with its parameters. It is hashable, so results are cached by it.

    Attributes:
        alpha: The level, which is the share of the returns that lie in the lower tail.
        mean_weight: The weight of the mean return beside the risk measure. Only CVaR has one.
        limit: If given, the policy maximises the mean return, while the risk measure is at least this.
        threshold: The return to reach. Only `Chance` has one.
    """

    alpha: float
    mean_weight: float = 0.0
    limit: float | None = None
    threshold: float | None = field(default=None, kw_only=True)

    name: ClassVar[str]  # the value of the setting `risk`
    label: ClassVar[str]  # what messages and tables call the measure
    statistic: ClassVar[str] = "objective"  # the field of a report that holds the measure
    value_kind: ClassVar[ValueKind] = ValueKind.QUANTILES
    has_solver: ClassVar[bool] = False  # True if the solver for its `value_kind` finds the policy that maximises it
    has_bound: ClassVar[bool] = False  # True if `lower_bound` gives one, and reports have the field for its `statistic`
    is_quantile: ClassVar[bool] = False  # True if the measure is the quantile at `alpha`, and so can jump
    is_probability: ClassVar[bool] = False  # True if it is a probability, not a return, and does not depend on `alpha`

    # The formula, on distributions and on samples.

    @abstractmethod
    def of_distribution(self, returns: Distribution) -> float:
        """Return the risk measure of a distribution of returns."""

    def of(self, returns: np.ndarray) -> float:
        """Return the risk measure of a sample of returns [N]."""
        return self.of_distribution(Distribution.of(returns))

    @abstractmethod
    def score(self, returns: np.ndarray, caution: float) -> float:
        """Return the sample's risk measure less `caution` standard errors. Calibration compares policies by it."""

    def ranking_error(self, returns: np.ndarray, score: float) -> float:
        """Return the sampling error within which calibration takes a sample with this `score` to be tied with another.

        The default is the standard error of the quantile at `alpha`, which is that of the level times the slope of the
        quantile function. The sample's own slope may be a cliff's, so it is averaged with a normal distribution's.
        """
        alpha = self.alpha
        sample = Distribution.of(returns)
        sample_slope = (sample.var(min(2 * alpha, 0.99)) - sample.var(alpha / 2)) / (1.5 * alpha)

        normal = NormalDist()
        higher = (1 + alpha) / 2
        deviation = (sample.var(higher) - sample.var(alpha)) / (normal.inv_cdf(higher) - normal.inv_cdf(alpha))
        normal_slope = deviation / normal.pdf(normal.inv_cdf(alpha))
        return (sample_slope + normal_slope) / 2 * self.level_error(len(returns))

    def level_error(self, episodes: int) -> float:
        """Return the standard error of the share of so many episodes that fall below the true VaR."""
        return math.sqrt(self.alpha * (1 - self.alpha) / episodes)

    def deviation(self, returns: np.ndarray) -> float:
        """Return the standard deviation of one episode's outcome, in the units of the risk measure."""
        return returns.std()

    # Limits and thresholds.

    @property
    def limit_with_tolerance(self) -> float:
        """A value that misses the limit only by rounding keeps it, so compare with this. It is −∞ with no limit."""
        return -math.inf if self.limit is None else _rounded_down(self.limit)

    @property
    def threshold_with_tolerance(self) -> float | None:
        """A return that misses the threshold only by rounding reaches it, so compare with this, if there is one."""
        return None

    def keeps_limit(self, returns: np.ndarray, margin: float) -> bool:
        """Return whether a sample keeps the limit with `margin` standard errors to spare."""
        return bool(self.score(returns, margin) >= self.limit_with_tolerance)

    def lower_bound(self, returns: np.ndarray) -> float | None:
        """Return a 95% lower confidence bound on the measure that a limit applies to, or None if there is none."""
        return None

    # What learned and solved values say.

    def forecast(self, values: "LearnedValues", starts: StartStates) -> Forecast:
        """Return what learned values predict. By default they are quantiles, and the target is the one at `alpha`."""
        predicted = values.start_distribution(starts)
        return replace(_quantile_forecast(predicted, values, self.alpha), value=self.of_distribution(predicted))

    def solved_forecast(self, optimal: Distribution, quantile: float) -> tuple[float, float]:
        """Return the first target and the predicted measure, from a solver's quantiles and its quantile at `alpha`."""
        return quantile, self.of_distribution(optimal)

    def optimum_bounds(self, optimum: OptimalCurves) -> tuple[float, float] | None:
        """Return a lower and an upper bound on the best possible measure, or None if the curves do not give them."""
        return None

    def near_optimum(self, optimum: OptimalCurves, level_slack: float) -> tuple[float, float]:
        """Return the range of predictions that count as correct, if the levels may be off by `level_slack`."""
        return -math.inf, math.inf

    # Its fields of a report.

    @property
    def full_label(self) -> str:
        """The full label names the whole objective, including any weight on the mean."""
        if not self.mean_weight:
            return self.label
        return f"{self.mean_weight:g}·mean + {1 - self.mean_weight:g}·{self.label}"

    def prediction_metrics(self, predicted: float | None) -> JsonObject:
        """Return the fields of a report that name this objective and give its predicted value."""
        return {"risk": self.name, "mean_weight": self.mean_weight, "predicted": predicted}

    def sample_metrics(self, returns: np.ndarray) -> JsonObject:
        """Return any measured fields beyond `objective`, VaR, CVaR and the mean, which every report has."""
        return {}

    def optimum_metrics(self, optimum: OptimalCurves) -> JsonObject:
        """Return the fields of a report that bound the best possible measure."""
        bounds = self.optimum_bounds(optimum)
        if bounds is None:
            return {}
        return {"lower": bounds[0], "upper": bounds[1]}

    def to_dict(self) -> JsonObject:
        """Return the keywords from which `make_objective` builds this objective again."""
        return {
            "alpha": self.alpha,
            "risk": self.name,
            "mean_weight": self.mean_weight,
            "threshold": self.threshold,
            "limit": self.limit,
        }


class VaR(Objective):
    """Value-at-Risk is the upper quantile of the return G: VaR = max{z : P(G < z) ≤ α}.

    Examples:
        >>> import numpy as np
        >>> from varq_torch.policies.objectives import VaR
        >>> VaR(alpha=0.25).of(np.array([1.0, 2.0, 3.0, 4.0]))
        2.0
    """

    name = "var"
    label = "VaR"
    statistic = "var"
    has_solver = True
    has_bound = True
    is_quantile = True

    def of_distribution(self, returns: Distribution) -> float:
        return returns.var(self.alpha)

    def score(self, returns: np.ndarray, caution: float) -> float:
        """Return VaR averaged over the levels that sampling error cannot tell from `alpha`.

        A target on the edge of a jump thus pays for a part of the fall, and loses to one that is safely before it.
        """
        error = self.level_error(len(returns))
        sample = Distribution.of(returns)
        levels = [max(0.0, self.alpha + error * (shift - caution)) for shift in _NORMAL_QUANTILES]
        return float(np.mean([sample.var(level) for level in levels]))

    def keeps_limit(self, returns: np.ndarray, margin: float) -> bool:
        share_below = float(np.mean(returns < self.limit_with_tolerance))
        return share_below <= self.alpha - margin * self.level_error(len(returns))

    def lower_bound(self, returns: np.ndarray) -> float | None:
        return var_lower_bound(returns, self.alpha)

    def forecast(self, values: "LearnedValues", starts: StartStates) -> Forecast:
        return _quantile_forecast(values.start_distribution(starts), values, self.alpha)

    def solved_forecast(self, optimal: Distribution, quantile: float) -> tuple[float, float]:
        return quantile, quantile

    def optimum_bounds(self, optimum: OptimalCurves) -> tuple[float, float]:
        return optimum.lower.var(self.alpha), optimum.upper.var(self.alpha)

    def near_optimum(self, optimum: OptimalCurves, level_slack: float) -> tuple[float, float]:
        low = optimum.lower.var(max(0.0, self.alpha - level_slack))
        high = optimum.upper.var(min(1.0, self.alpha + level_slack))
        return _widened(low, high, _optimal_spread(optimum))


class CVaR(Objective):
    """Conditional Value-at-Risk is the mean of the worst share α of the returns: CVaR = max_z {z − E[(z − G)⁺]/α}.

    With a `mean_weight` λ, the objective is λ·mean + (1 − λ)·CVaR.

    Examples:
        >>> import numpy as np
        >>> from varq_torch.policies.objectives import CVaR
        >>> CVaR(alpha=0.5).of(np.array([1.0, 2.0, 3.0, 4.0]))
        1.5
    """

    name = "cvar"
    label = "CVaR"
    statistic = "cvar"
    has_solver = True
    has_bound = True
    value_kind = ValueKind.SHORTFALLS

    @property
    def slopes(self) -> Slopes:
        """The slopes are the constants of the objective's shortfall form, which `support.shortfall` gives."""
        return shortfall_slopes(self.alpha, self.mean_weight)

    def of_distribution(self, returns: Distribution) -> float:
        return self.mean_weight * returns.mean() + (1 - self.mean_weight) * returns.cvar(self.alpha)

    def score(self, returns: np.ndarray, caution: float) -> float:
        lower_slope, steepness = self.slopes
        below_var = sample_var(returns, self.alpha) - returns
        shortfalls = np.maximum(below_var, lower_slope * below_var)
        return self.of(returns) - caution * steepness * shortfalls.std() / math.sqrt(len(returns))

    def lower_bound(self, returns: np.ndarray) -> float | None:
        return cvar_lower_bound(returns, self.alpha, None)

    def forecast(self, values: "LearnedValues", starts: StartStates) -> Forecast:
        offsets = values.offsets
        if offsets is None:  # The values are quantiles, and the best target for CVaR is the VaR.
            return super().forecast(values, starts)

        lower_slope, steepness = self.slopes
        curve = _learned_curve(values.start_quantiles(starts).best.numpy(), offsets, starts.weight, lower_slope)
        target, value = curve.best_target(steepness)
        alternatives = [curve.best_target(1 + (steepness - 1) * factor)[0] for factor in _STEEPNESS_FACTORS]
        return Forecast(value, target, alternatives, spread=max(alternatives) - min(alternatives))

    def optimum_bounds(self, optimum: OptimalCurves) -> tuple[float, float]:
        lower_slope, steepness = self.slopes
        _, low = optimum.lower.best_target(steepness)
        return low, max(low, optimum.upper.upper_bound(steepness, lower_slope))

    def near_optimum(self, optimum: OptimalCurves, level_slack: float) -> tuple[float, float]:
        low, high = self.optimum_bounds(optimum)
        _, best_mean = optimum.lower.best_target(1.0)
        return _widened(low, high, spread=2 * (best_mean - low))


@dataclass(frozen=True)
class Chance(Objective):
    """The chance is the probability that the return G reaches a threshold: P(G ≥ threshold).

    The values that serve VaR serve it too, so it is asked for with `risk="var"` and a `threshold`. Its `alpha` is only
    the level at which VaR and CVaR are reported.

    Examples:
        >>> import numpy as np
        >>> from varq_torch.policies.objectives import Chance
        >>> Chance(alpha=0.05, threshold=2).of(np.array([1.0, 2.0, 3.0, 4.0]))
        0.75
    """

    threshold: float = field(kw_only=True)

    name = "var"
    label = "chance"
    statistic = "chance"
    has_solver = True
    is_probability = True

    @property
    def threshold_with_tolerance(self) -> float:
        return _rounded_down(self.threshold)

    def of_distribution(self, returns: Distribution) -> float:
        return min(1.0, max(0.0, 1 - returns.mass_up_to(self.threshold_with_tolerance)))

    def of(self, returns: np.ndarray) -> float:
        return float(np.mean(returns > self.threshold_with_tolerance))

    def score(self, returns: np.ndarray, caution: float) -> float:
        chance = self.of(returns)
        return chance - caution * math.sqrt(chance * (1 - chance) / len(returns))

    def ranking_error(self, returns: np.ndarray, score: float) -> float:
        return math.sqrt(max(score * (1 - score), 0) / len(returns)) / 2

    def deviation(self, returns: np.ndarray) -> float:
        return 0.5  # the most that an outcome of 0 or 1 can have

    def forecast(self, values: "LearnedValues", starts: StartStates) -> Forecast:
        """Return the predicted chance, with the alternative targets of VaR at the level that it implies."""
        chance = self.of_distribution(values.start_distribution(starts))
        level = min(max(1 - chance, 1e-6), 1 - 1e-6)
        return replace(VaR(level).forecast(values, starts), value=chance, target=self.threshold)

    def solved_forecast(self, optimal: Distribution, quantile: float) -> tuple[float, float]:
        return self.threshold_with_tolerance, self.of_distribution(optimal)

    def optimum_bounds(self, optimum: OptimalCurves) -> tuple[float, float]:
        return self.of_distribution(optimum.lower), self.of_distribution(optimum.upper)

    def near_optimum(self, optimum: OptimalCurves, level_slack: float) -> tuple[float, float]:
        # The least error in the values decides whether a threshold on an atom is reached, so nearby ones count too.
        easier, harder = _widened(self.threshold, self.threshold, _optimal_spread(optimum))
        slack = level_slack + 0.05
        return 1 - optimum.lower.mass_up_to(harder) - slack, 1 - optimum.upper.mass_up_to(easier) + slack

    def prediction_metrics(self, predicted: float | None) -> JsonObject:
        return {"threshold": self.threshold, "predicted_chance": predicted}

    def sample_metrics(self, returns: np.ndarray) -> JsonObject:
        hits = int(np.count_nonzero(returns > self.threshold_with_tolerance))
        return {"chance": hits / len(returns), "chance_lower_bound": chance_lower_bound(hits, len(returns))}

    def optimum_metrics(self, optimum: OptimalCurves) -> JsonObject:
        lower, upper = self.optimum_bounds(optimum)
        return {"best_chance_lower": lower, "best_chance_upper": upper}


# These are the choices of the setting `risk`. Register a new risk measure here.
OBJECTIVES: dict[str, type[Objective]] = {measure.name: measure for measure in (VaR, CVaR)}


def make_objective(
    risk: str,
    alpha: float,
    mean_weight: float | None = None,
    threshold: float | None = None,
    limit: float | None = None,
) -> Objective:
    """Return the objective that the settings of these names ask for. A `threshold` asks for its `Chance`."""
    if threshold is not None:
        return Chance(alpha, threshold=float(threshold))
    if limit is not None:
        limit = float(limit)
    return OBJECTIVES[risk](alpha, mean_weight=float(mean_weight or 0), limit=limit)


def _quantile_forecast(predicted: Distribution, values: "LearnedValues", alpha: float) -> Forecast:
    """Return the forecast of VaR at `alpha`, from the quantiles that the `values` have `predicted` at the start."""
    level = values.grid.start_level(alpha)
    spread = predicted.var(0.95) - predicted.var(0.05)
    shift_scale = 1.0
    if values.grid.tail:
        # The grid is finer far out in a tail, where the usual shifts and the whole spread would be too coarse.
        shift_scale = min(1.0, 4 * alpha)
        tail_spread = 2 * (predicted.var(min(3 * level, 0.95)) - predicted.var(level / 3))
        if tail_spread:
            spread = min(spread, tail_spread)

    quantile = predicted.var(level)
    alternatives = [predicted.var(max(0.0, level + shift_scale * shift)) for shift in _LEVEL_SHIFTS]
    return Forecast(value=quantile, target=quantile, alternatives=alternatives, spread=spread)


def _learned_curve(knots: np.ndarray, offsets: np.ndarray, weights: np.ndarray, lower_slope: float) -> ShortfallCurve:
    """Return the shortfall curve that learned values predict, averaged over the start states.

    Args:
        knots: [N, J], for each start state the highest target that can be met with each cell's shortfall.
        offsets: [J], which fix those shortfalls.
        weights: [N], the probability of each start state.
        lower_slope: β, as in `Slopes`.
    """
    from varq_torch._kernels.losses import expected_shortfalls  # Numba is slow to import, and few callers need it.

    targets = np.unique(knots)
    targets = targets[:: 1 + len(targets) // _MAX_TARGETS]
    heights = np.maximum(offsets, lower_slope * offsets)
    states = len(weights)
    by_state = expected_shortfalls(np.tile(targets, (states, 1)), knots, heights, np.ones(states), float(lower_slope))
    return ShortfallCurve(targets, weights @ by_state)


def _optimal_spread(optimum: OptimalCurves) -> float:
    """Return the distance between the optimal quantiles at the levels 0.05 and 0.95."""
    return optimum.upper.var(0.95) - optimum.lower.var(0.05)


def _widened(low: float, high: float, spread: float) -> tuple[float, float]:
    """Widen a range by a tenth of the returns' spread, or by a hundredth of their size if they hardly vary."""
    margin = max(0.1 * spread, 0.01 * min(abs(low), abs(high)))
    return low - margin, high + margin


def _rounded_down(value: float) -> float:
    """Return the least number that differs from `value` only by rounding."""
    return value - ROUNDING * abs(value) - 1e-12
