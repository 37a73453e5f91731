"""CVaR can be written as a maximum over targets (Rockafellar and Uryasev), and solvers and learners both use that form.

For a return G, a weight λ on the mean, and c = λ + (1 − λ)/α,

    λ·mean + (1 − λ)·CVaR = max_z { z − c·W(z) },   W(z) = E[max(z − G, β·(z − G))],   β = λ/c.

W is the expected shortfall below the target z. With λ = 0 it is E[(z − G)⁺].
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Slopes(NamedTuple):
    """The two constants of the formula above say what a unit of return is worth on each side of the target.

    Attributes:
        lower: β, the least slope of W. It is the weight of a surplus above the target, against 1 for a shortfall.
        upper: c, the steepness. It is what a unit of expected shortfall takes off the objective.
    """

    lower: float
    upper: float


def shortfall_slopes(alpha: float, mean_weight: float) -> Slopes:
    """Return β and c for CVaR at the level `alpha`, mixed with this weight of the mean."""
    steepness = mean_weight + (1 - mean_weight) / alpha
    return Slopes(lower=mean_weight / steepness, upper=steepness)


@dataclass(frozen=True)
class ShortfallCurve:
    """A shortfall curve holds W at some targets, averaged over the start states. Its fields are saved with a run.

    Attributes:
        targets: [K], ascending.
        values: [K], W at each target, or a bound on it.
    """

    targets: np.ndarray
    values: np.ndarray

    def best_target(self, steepness: float) -> tuple[float, float]:
        """Return the target z that maximises z − c·W(z), and that maximum.

        If the curve bounds W from above, a policy that starts with this target is sure to earn that much.
        """
        earned = self.targets - steepness * self.values
        return float(self.targets[earned.argmax()]), float(earned.max())

    def upper_bound(self, steepness: float, lower_slope: float) -> float:
        """Return a value of the objective that no policy can pass, given a curve that bounds W from below.

        The best target may lie between two of the curve's. There W rises with a slope between `lower_slope` and 1.
        """
        gaps = np.diff(self.targets, append=self.targets[-1])
        rises = np.diff(self.values, append=self.values[-1])

        # After each target, W can keep its least slope for this far, before it must rise with the slope 1.
        flat_length: np.ndarray | int = 0
        if lower_slope < 1:
            flat_length = np.clip((gaps - rises) / (1 - lower_slope), 0, gaps)

        at_targets = self.targets - steepness * self.values
        return float(np.max(at_targets + (1 - steepness * lower_slope) * flat_length))
