"""A learning curve holds what the evaluations during training have measured, and says whether it is still rising."""

import numpy as np

from varq_torch.policies.objectives import Objective
from varq_torch.support.returns import ROUNDING

# The curve's end is this many of its last points, which are about a third of a run.
_LAST_POINTS = 7

# A line through those must rise by this many standard deviations of the returns, and by this many standard errors.
_LEAST_RISE = 0.1
_SIGNIFICANCE = 2.0


class LearningCurve:
    """A learning curve has a point for each evaluation of the uncalibrated policy, all on the same episodes.

    Args:
        points: Those of a checkpoint.
        planned: The number of evaluations in a whole run.

    Attributes:
        points: Each holds the objective, its standard deviation for one episode, the mean return, and the returns' own.
    """

    def __init__(self, points: list[list[float]], planned: int) -> None:
        self.points = points
        self._planned = planned

    def add(self, returns: np.ndarray, objective: Objective) -> None:
        """Add the point of one evaluation's `returns`."""
        point = (objective.of(returns), objective.deviation(returns), returns.mean(), returns.std())
        self.points.append([float(number) for number in point])

    def is_rising(self) -> bool:
        """Return whether the objective or the mean was clearly rising at the end of a run that took all its steps."""
        if len(self.points) < max(self._planned, _LAST_POINTS):
            return False
        objective, objective_deviation, mean, deviation = np.array(self.points[-_LAST_POINTS:]).T
        return _rises(objective, np.median(objective_deviation)) or _rises(mean, np.median(deviation))


def _rises(values: np.ndarray, deviation: float) -> bool:
    """Return whether the least-squares line through `values` rises clearly, beside returns of this `deviation`."""
    time = np.arange(len(values)) - (len(values) - 1) / 2
    centred = values - values.mean()
    slope = time @ centred / (time @ time)
    residuals = centred - slope * time
    standard_error = np.sqrt(residuals @ residuals / (len(values) - 2) / (time @ time))
    least_rise = max(_LEAST_RISE * deviation, ROUNDING * np.abs(values).max())
    return bool(slope * len(values) > least_rise and slope > _SIGNIFICANCE * standard_error)
