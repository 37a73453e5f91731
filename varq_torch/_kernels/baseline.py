"""This module mirrors `nn.baseline.Baseline` on arrays."""

import numpy as np

from varq_torch.nn.baseline import Baseline
from varq_torch.support.kernels import compiled


def baseline_values(baseline: Baseline, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
    """Return the baseline [B] of `observation` [B, ...] and `steps_left` [B], in float64."""
    flat = observation.reshape(len(observation), -1)
    return _sum_terms(
        flat, steps_left, baseline.columns, baseline.lows, baseline.highs, baseline.centres, baseline.weights
    )


@compiled()
def _sum_terms(
    flat: np.ndarray,
    steps_left: np.ndarray,
    columns: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    centres: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    totals = np.zeros(len(flat))
    for i in range(len(flat)):
        row_weights = weights[min(steps_left[i], len(weights) - 1)]
        total = 0.0
        for term in range(len(columns)):
            product = np.float64(row_weights[term])
            for side in range(2):
                number = np.float32(flat[i, columns[term, side]])
                product *= min(max(number, lows[term, side]), highs[term, side]) - centres[term, side]
            total += product
        totals[i] = total
    return totals
