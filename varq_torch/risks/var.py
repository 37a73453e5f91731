"""Value-at-Risk."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from varq_torch.maths.distribution import Distribution, value_at_risk
from varq_torch.maths.levels import bands
from varq_torch.problems.base import Problem, Starts
from varq_torch.recipes.recipe import Learning
from varq_torch.risks.base import Forecast, Risk
from varq_torch.solvers.reference import Optimum, var_optimum

if TYPE_CHECKING:
    from varq_torch.algorithms.base import Algorithm
    from varq_torch.nn.base import QFunction
    from varq_torch.policies.learned import LearnedValues

_LEVEL_SHIFTS = (-0.3, -0.15, -0.08, -0.04, -0.02, -0.01, 0.0, 0.02, 0.06)
_NORMAL = [NormalDist().inv_cdf((i + 0.5) / 50) for i in range(50)]


class VaR(Risk):
    label, curve = "VaR", Distribution

    def algorithm(self, q: "QFunction", gamma: float, learning: Learning, options: dict[str, Any]) -> "Algorithm":
        from varq_torch.algorithms.iqn import IQN
        from varq_torch.algorithms.varq import VaRQ

        options = options | {name: getattr(learning, name) for name in ("loss", "levels", "kappa", "samples")}
        if learning.algo == "varq":
            algorithm = VaRQ(q, gamma, **options)
            if learning.care:
                q.get_buffer("aims").numpy()[:] = bands(q.actions, algorithm.grid, learning.care)
            return algorithm
        return IQN(q, gamma, distortion=learning.distortion, alpha=self.alpha, eta=learning.eta, **options)

    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast:
        predicted, level = values.start(starts), values.grid.start_level(self.alpha)
        stride = min(1.0, 4 * self.alpha) if values.grid.tail else 1.0
        others = [predicted.var(max(0.0, level + stride * shift)) for shift in _LEVEL_SHIFTS]
        spread = predicted.var(0.95) - predicted.var(0.05)
        if values.grid.tail:  # far out in a tail, the whole spread would make too coarse a stride
            spread = min(spread, 2 * (predicted.var(min(3 * level, 0.95)) - predicted.var(level / 3)) or spread)
        return Forecast(predicted.var(level), predicted.var(level), others, spread)

    def of(self, returns: np.ndarray) -> float:
        return value_at_risk(returns, self.alpha)

    def score(self, returns: np.ndarray, caution: float) -> float:
        """VaR averaged over the levels that sampling error cannot tell from alpha.

        A target on the edge of a jump pays for part of the fall, and loses to one safely before it.
        """
        error, sample = math.sqrt(self.alpha * (1 - self.alpha) / len(returns)), Distribution.of(returns)
        return float(np.mean([sample.var(max(0.0, self.alpha + error * (shift - caution))) for shift in _NORMAL]))

    def optimum(self, problem: Problem) -> Optimum:
        return var_optimum(problem.known_model("solve"), problem.discounting)

    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        bounds = {"lower": optimum.lower.var(self.alpha), "upper": optimum.upper.var(self.alpha)} if optimum else {}
        return {"predicted": predicted} | bounds
