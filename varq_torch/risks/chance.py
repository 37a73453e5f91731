"""The chance of earning at least a threshold. VaR's values say how, at the level whose value that is."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from varq_torch.maths.confidence import chance_lower_bound
from varq_torch.maths.distribution import RETURN_TOLERANCE, Distribution
from varq_torch.problems.base import Starts
from varq_torch.risks.base import Forecast
from varq_torch.risks.var import VaR
from varq_torch.solvers.reference import Optimum

if TYPE_CHECKING:
    from varq_torch.policies.learned import LearnedValues


@dataclass(frozen=True, kw_only=True)
class Chance(VaR):
    """`alpha` is only the level at which VaR and CVaR are reported."""

    threshold: float

    label = "chance"

    @property
    def least(self) -> float:
        """A return that misses the threshold only by rounding has reached it."""
        return self.threshold - RETURN_TOLERANCE * abs(self.threshold) - 1e-12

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
