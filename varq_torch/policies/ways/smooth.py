"""Aiming at the target with every cell's value, so that their noise averages out."""

import numpy as np

from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.base import Way
from varq_torch.support.kernels import FAST, compiled


class Smooth(Way):
    """The best blurred chance of reaching the target, plus `mean_weight` times the mean. Both are in spreads.

    A cell's credit rises from −1 to 1 as its value goes from three `band`s below the target to one above. So a near
    miss costs a little, and far from the target only the mean is left.
    """

    def __init__(self, band: float, mean_weight: float) -> None:
        self.band, self.mean_weight = band, mean_weight
        # Knots, in spreads above the lowest value: half a band apart across the values, then ever further below them.
        across = np.arange(-2, 8 / band + 8) * band / 2
        self.ladder = np.concatenate([-band * 2.0 ** np.arange(12, 0, -1), across])

    def choose(self, quantiles: Quantiles, targets: np.ndarray) -> np.ndarray:
        rounded = _up_to_knots(quantiles.best, quantiles.spread, self.ladder, targets)
        return _choose(quantiles.values, quantiles.valid, rounded, quantiles.spread, self.band, self.mean_weight)

    def knots(self, quantiles: Quantiles) -> np.ndarray:
        return quantiles.best[:, :1] + quantiles.spread[:, None] * self.ladder


@compiled()
def _up_to_knots(best: np.ndarray, spread: np.ndarray, ladder: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The lowest knot that reaches each target, or the last. Bisection spares working all the knots out."""
    rounded = np.empty(targets.shape)
    for i in range(len(targets)):
        for k in range(targets.shape[1]):
            low, high = 0, len(ladder) - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (middle + 1, high) if best[i, 0] + spread[i] * ladder[middle] < targets[i, k] else (low, middle)
                )
            rounded[i, k] = best[i, 0] + spread[i] * ladder[low]
    return rounded


@compiled(fastmath=FAST, error_model="numpy")
def _choose(
    values: np.ndarray, valid: np.ndarray, targets: np.ndarray, spread: np.ndarray, band: float, mean_weight: float
) -> np.ndarray:
    actions = np.zeros(targets.shape, np.int64)
    for i in range(len(values)):
        inverse, weight = 1 / (band * spread[i]), mean_weight / spread[i]
        for k in range(targets.shape[1]):
            top, target = -np.inf, targets[i, k]
            for action in range(values.shape[1]):
                if valid[i, action]:
                    score = 0.0
                    for j in range(values.shape[2]):
                        above = values[i, action, j] - target
                        x = min(max(above * inverse + 1, -2.0), 2.0)
                        score += x - x * abs(x) / 4 + weight * above
                    if score > top:
                        top, actions[i, k] = score, action
    return actions
