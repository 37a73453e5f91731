"""The quantile losses pair by pair. For a few dozen levels, vector instructions make that faster than sorting."""

import numpy as np

from varq_torch.support.kernels import FAST, compiled

_f = np.float32


@compiled(fastmath=FAST, error_model="numpy")
def mean_loss(
    prediction: np.ndarray, target: np.ndarray, levels: np.ndarray, least: float, kappa: float, curvature: float
) -> tuple[float, np.ndarray]:
    """The mean loss, and its gradient in the float32 `prediction` [B, K]. Level τ weighs 1/max(τ·(1 − τ), `least`)."""
    band, bend, inverse = _f(kappa), _f(curvature), _f(1 / max(kappa, 1e-30))
    rest = _f(1) - band * bend
    slope, costs = np.zeros_like(prediction), np.zeros(len(levels), np.float32)
    shares = _weights(levels, _f(least)) / _f(prediction.size * target.shape[1])
    for b in range(len(prediction)):
        guess, pulls = prediction[b], slope[b]
        for value in target[b]:
            for k in range(len(levels)):
                error = value - guess[k]
                size, weight = abs(error), levels[k] if error >= 0 else levels[k] - _f(1)
                inside = band if size > band else size
                beyond = size - inside
                pull = weight * ((inside * inverse if band else _f(size > 0)) + bend * beyond)
                costs[k] += pull * error + abs(weight) * beyond * rest  # twice the loss
                pulls[k] -= pull
        pulls *= shares
    return float((costs * shares).sum()) / 2, slope


@compiled(fastmath=False)  # it would inherit its caller's, and round otherwise
def _weights(levels: np.ndarray, least: np.float32) -> np.ndarray:
    return _f(1) / np.maximum(levels * (_f(1) - levels), least)
