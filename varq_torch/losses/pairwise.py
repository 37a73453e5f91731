"""The quantile losses pair by pair, which lets targets weigh unequally. For a few dozen cells it is the fastest."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch.support.kernels import FAST, compiled

_f = np.float32


def weighted_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, masses: Tensor, least: float, kappa: float, curvature: float
) -> Tensor:
    """The mean loss of `prediction` [B, K] at `levels` [K], against `target` [B, K'] with `masses` [K'] that average 1.

    Level τ weighs 1/max(τ·(1 − τ), `least`). `curvature` is κ for the soft loss, and 0 for Huber's.
    """
    if prediction.is_cpu and prediction.dtype == torch.float32:
        return _Compiled.apply(prediction, target, levels, masses, least, kappa, curvature)
    error, level = target[:, None] - prediction[:, :, None], levels[:, None]
    inside = error.abs().clamp(max=kappa)
    beyond = error.abs() - inside
    cost = inside**2 / (2 * kappa or 1) + beyond + curvature * beyond**2 / 2
    return (torch.where(error >= 0, level, 1 - level) * cost * masses / (level * (1 - level)).clamp(min=least)).mean()


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        loss, slope = mean_loss(*(np.ascontiguousarray(each.numpy(force=True), _f) for each in inputs[:4]), *inputs[4:])
        ctx.save_for_backward(torch.from_numpy(slope))
        return torch.tensor(loss, dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.saved_tensors[0] * upstream, *[None] * 6


@compiled(fastmath=FAST, error_model="numpy")
def mean_loss(
    prediction: np.ndarray,
    target: np.ndarray,
    levels: np.ndarray,
    masses: np.ndarray,
    least: float,
    kappa: float,
    curvature: float,
) -> tuple[float, np.ndarray]:
    """`weighted_loss` on float32 arrays, and its gradient in the prediction."""
    band, bend, inverse = _f(kappa), _f(curvature), _f(1 / max(kappa, 1e-30))
    rest = _f(1) - band * bend
    slope, costs = np.zeros_like(prediction), np.zeros(len(levels), np.float32)
    shares = _weights(levels, _f(least)) / _f(prediction.size * target.shape[1])
    for b in range(len(prediction)):
        guess, pulls = prediction[b], slope[b]
        for place, value in enumerate(target[b]):
            mass = masses[place]
            for k in range(len(levels)):
                error = value - guess[k]
                size, weight = abs(error), (levels[k] if error >= 0 else levels[k] - _f(1)) * mass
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
