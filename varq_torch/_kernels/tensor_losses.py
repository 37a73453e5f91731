"""This module calls the kernels of `losses` on CPU tensors, and checks that they still match their definitions."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from varq_torch._kernels import losses


def quantile_loss_and_slope(
    prediction: Tensor, target: Tensor, levels: Tensor, *, kappa: float, curvature: float, mean: bool
) -> tuple[Tensor, Tensor]:
    """Return `functional.quantile_loss` [B, K], or its mean, and its gradient [B, K] in the predictions.

    It takes O((K + K')·log K') for each row. On a small batch each call into torch or NumPy costs as much as the
    kernel, so there are few.
    """
    predictions = np.ascontiguousarray(prediction.numpy(force=True))
    level_rows = np.ascontiguousarray(levels.numpy(force=True), dtype=predictions.dtype)
    level_rows = level_rows.reshape(-1, predictions.shape[1])
    sorted_targets = target.numpy(force=True).copy()
    sorted_targets.sort()

    loss = np.empty_like(predictions)
    slope = np.empty_like(predictions)
    mean_loss = losses.quantile_loss_rows(predictions, sorted_targets, level_rows, kappa, curvature, loss, slope)
    if mean:
        loss = np.array(mean_loss, loss.dtype)
        slope *= slope.dtype.type(1) / slope.size
    return torch.from_numpy(loss), torch.from_numpy(slope)


def weighted_loss_and_slope(
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
    *,
    masses: Tensor,
    min_variance: float,
    kappa: float,
    curvature: float,
) -> tuple[Tensor, Tensor]:
    """Return the mean of `varq_torch.losses.weighted_quantile_loss`, and its gradient [B, K] in the predictions."""
    tensors = (prediction, target, levels, masses)
    arrays = [np.ascontiguousarray(tensor.numpy(force=True), np.float32) for tensor in tensors]
    mean_loss, slope = losses.mean_weighted_loss(*arrays, min_variance, kappa, curvature)
    return torch.tensor(mean_loss, dtype=torch.float32), torch.from_numpy(slope)


def expected_shortfall(targets: Tensor, knots: Tensor, heights: Tensor, discount: Tensor, lower_slope: float) -> Tensor:
    """Return `functional.expected_shortfall` [B, K], where row b's heights are `discount[b]` times `heights` [J]."""
    result = losses.expected_shortfalls(targets.numpy(), knots.numpy(), heights.numpy(), discount.numpy(), lower_slope)
    return torch.from_numpy(result)


@cache
def kernel_matches(definition: Callable[..., Tensor]) -> bool:
    """Return whether a loss of `functional` and its kernel agree on a few fixed numbers.

    This runs once for each definition. It shows an edit of the definition's source, which no watcher can see.
    """
    points = _probe([[-300, -9, -1.1, -0.3, 0.01, 0.2, 0.9, 4, 70]])
    knots = _probe([[-2, -0.25, 0, 1, 6]])
    if definition.__name__ == "expected_shortfall":
        return _shortfall_matches(definition, points, knots)
    return _quantile_loss_matches(definition, points, knots)


def _shortfall_matches(definition: Callable[..., Tensor], targets: Tensor, knots: Tensor) -> bool:
    """Return whether the expected shortfall agrees with its kernel, with and without a slope below the knots."""
    heights = _probe([0.1, 0.2, 0.3, 1, 5])
    for lower_slope in (0.0, 0.1):
        defined = definition(targets, knots, heights[None], lower_slope)
        if not _are_close(defined, expected_shortfall(targets, knots, heights, targets.new_ones(1), lower_slope)):
            return False
    return True


def _quantile_loss_matches(definition: Callable[..., Tensor], prediction: Tensor, target: Tensor) -> bool:
    """Return whether the quantile loss and its gradient agree with the kernel's, for soft, Huber and pinball losses."""
    levels = torch.linspace(0.001, 0.999, prediction.shape[1], dtype=torch.float32, device="cpu")
    for kappa, curvature in ((0.5, 0.5), (0.5, 0.0), (1e-4, 1e-4), (0.0, 0.0)):
        with torch.inference_mode(False), torch.enable_grad():
            leaf = prediction.clone().requires_grad_()
            defined_loss = definition(leaf, target, levels, kappa, curvature)
            (defined_slope,) = torch.autograd.grad(defined_loss.sum(), leaf)

        loss, slope = quantile_loss_and_slope(prediction, target, levels, kappa=kappa, curvature=curvature, mean=False)
        if not (_are_close(defined_loss.detach().float(), loss) and _are_close(defined_slope, slope)):
            return False
    return True


def _probe(numbers: object) -> Tensor:
    """Return these numbers as float32 on the CPU, whatever torch's defaults are."""
    return torch.tensor(numbers, dtype=torch.float32, device="cpu")


def _are_close(defined: Tensor, compiled: Tensor) -> bool:
    return torch.allclose(defined, compiled, rtol=1e-4, atol=1e-6)
