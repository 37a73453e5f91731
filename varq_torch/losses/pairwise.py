"""The quantile losses pair by pair. For a few dozen levels, vector instructions make that faster than sorting."""

import numpy as np

from varq_torch.support.kernels import FAST, compiled

_f = np.float32


@compiled(fastmath=FAST, error_model="numpy")
def mean_loss(
    prediction: np.ndarray, target: np.ndarray, levels: np.ndarray, weights: np.ndarray, kappa: float, curvature: float
) -> tuple[float, np.ndarray]:
    """The mean loss, with `weights` [K] on the `levels` [K], and its gradient in the float32 `prediction` [B, K]."""
    band, bend, inverse = _f(kappa), _f(curvature), _f(1 / max(kappa, 1e-30))
    slope, costs = np.zeros_like(prediction), np.zeros(len(levels), np.float32)
    shares = weights / _f(prediction.size * target.shape[1])
    for b in range(len(prediction)):
        guess, pulls = prediction[b], slope[b]
        for value in target[b]:
            for k in range(len(levels)):
                error = value - guess[k]
                pull = min(max(error * inverse, _f(-1)), _f(1))
                excess = error - band * pull
                weight = shares[k] * (levels[k] if error >= 0 else _f(1) - levels[k])
                costs[k] += weight * (abs(excess) + _f(0.5) * (band * pull * pull + bend * excess * excess))
                pulls[k] -= weight * (pull + bend * excess)
    return float(costs.sum()), slope
