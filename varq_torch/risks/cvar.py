"""Static CVaR, the mean of the worst share α of the returns, with a weight on the mean."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from varq_torch.losses.shortfall import shortfalls
from varq_torch.maths.distribution import Distribution, value_at_risk
from varq_torch.maths.levels import bands
from varq_torch.problems.base import Problem, Starts
from varq_torch.recipes.recipe import Learning
from varq_torch.risks.base import Forecast, Risk
from varq_torch.risks.var import VaR
from varq_torch.solvers.reference import Optimum, solved_once
from varq_torch.solvers.shortfall import Shortfall, default_knots, slopes, solve_shortfall

if TYPE_CHECKING:
    from varq_torch.algorithms.base import Algorithm
    from varq_torch.nn.base import QFunction
    from varq_torch.policies.learned import LearnedValues

_STEEPNESS_FACTORS = (4, 2, 1.4, 1.15, 1, 0.85, 0.7, 0.5, 0.25)
_MOST_TARGETS = 2000


class CVaR(Risk):
    label, curve = "CVaR", Shortfall

    @property
    def slopes(self) -> tuple[float, float]:
        return slopes(self.alpha, self.mean_weight)

    def algorithm(self, q: "QFunction", gamma: float, learning: Learning, options: dict[str, Any]) -> "Algorithm":
        from varq_torch.algorithms.shortfall import ShortfallQ

        if learning.algo == "iqn":
            return VaR(self.alpha).algorithm(q, gamma, learning, options | {"mean_weight": self.mean_weight})
        if options["tail"]:  # an actor that climbs the mean below its level minimises the shortfall below its value
            algorithm = VaR(self.alpha).algorithm(q, gamma, learning, options)
            q.get_buffer("aims").numpy()[:] = bands(q.actions, algorithm.grid, surplus=self.slopes[0])
            algorithm.least_weight /= 10  # the far tail is a part of the measure
            return algorithm
        return ShortfallQ(q, gamma, self.slopes[0], **options)

    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast:
        if (offsets := values.offsets) is None:  # the values are quantiles, and the best target is the VaR
            return replace(VaR(self.alpha).forecast(values, starts), value=self._of(values.start(starts)))
        best, floor, count = values.at_start(starts).best.numpy(), self.slopes[0], len(starts.weight)
        targets = (targets := np.unique(best))[:: 1 + len(targets) // _MOST_TARGETS]
        each = shortfalls(
            np.tile(targets, (count, 1)), best, np.maximum(offsets, floor * offsets), np.ones(count), float(floor)
        )
        curve, steepness = Shortfall(targets, starts.weight @ each), self.slopes[1]
        target, value = curve.aim(steepness)
        others = [curve.aim(1 + (steepness - 1) * factor)[0] for factor in _STEEPNESS_FACTORS]
        return Forecast(value, target, others, max(others) - min(others))

    def of(self, returns: np.ndarray) -> float:
        return self._of(Distribution.of(returns))

    def _of(self, returns: Distribution) -> float:
        return self.mean_weight * returns.cvar(1) + (1 - self.mean_weight) * returns.cvar(self.alpha)

    def score(self, returns: np.ndarray, caution: float) -> float:
        (floor, steepness), short = self.slopes, value_at_risk(returns, self.alpha) - returns
        return self.of(returns) - caution * steepness * np.maximum(short, floor * short).std() / math.sqrt(len(returns))

    def optimum(self, problem: Problem) -> Optimum:
        model, floor = (problem.known_model("solve"), problem.discounting), self.slopes[0]

        def solve() -> Optimum:
            return Optimum(*solve_shortfall(*model, floor, default_knots(*model, effort=0.25), keep=False)[0])

        return solved_once(model[0], ("cvar", model[1], floor), solve)

    def bracket(self, optimum: Optimum) -> tuple[float, float]:
        floor, steepness = self.slopes
        return (lower := optimum.lower.aim(steepness)[1]), max(lower, optimum.upper.most(steepness, floor))

    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        fields: dict[str, Any] = {"risk": "cvar", "mean_weight": self.mean_weight, "predicted": predicted}
        return fields | (dict(zip(("lower", "upper"), self.bracket(optimum), strict=True)) if optimum else {})
