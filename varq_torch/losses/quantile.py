"""The soft-quantile and quantile Huber losses, as an autograd function with a hand-written backward."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from varq_torch.losses import kernel, portable
from varq_torch.support.errors import InputError, check_choice, check_range

Reduction = Literal["mean", "none"]


def soft_quantile_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float = 1e-4, reduction: Reduction = "mean"
) -> Tensor:
    """The κ-soft quantile loss of every prediction against every target in its row.

    For δ = target − prediction, c = clip(δ, −κ, κ) and e = δ − c, one pair costs
    w·(c²/(2κ) + |e| + κ·e²/2), where w is the level if δ ≥ 0 and 1 − level otherwise.

    Args:
        prediction: [B, K], float32 or float64.
        target: [B, K'], in any order. Detach it, as usual, unless you want its gradient.
        levels: [K] or [B, K], each in [0, 1].
        kappa: in [0, 1]; 0 gives the pinball loss.
        reduction: "mean" over B, K and K', or "none" for the mean over K' alone, [B, K].
    """
    check_range("kappa", kappa, 0, 1)
    return _quantile_loss(prediction, target, levels, float(kappa), float(kappa), reduction)


def quantile_huber_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float = 1.0, reduction: Reduction = "mean"
) -> Tensor:
    """IQN's loss: `soft_quantile_loss` without the term κ·e²/2, and for any κ ≥ 0."""
    check_range("kappa", kappa, 0, 1e30)
    return _quantile_loss(prediction, target, levels, float(kappa), 0.0, reduction)


def _quantile_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, reduction: Reduction
) -> Tensor:
    check_choice("reduction", reduction, ("mean", "none"))
    _check_tensors(prediction, target, levels)
    return _QuantileLoss.apply(prediction, target, levels, kappa, curvature, reduction == "mean")


def _check_tensors(prediction: Tensor, target: Tensor, levels: Tensor) -> None:
    if not (isinstance(prediction, Tensor) and isinstance(target, Tensor) and isinstance(levels, Tensor)):
        raise InputError("prediction, target and levels must be torch tensors.")
    if not (
        prediction.ndim == target.ndim == 2
        and prediction.shape[0] == target.shape[0]
        and levels.shape in (prediction.shape, prediction.shape[1:])
        and prediction.numel()
        and target.numel()
    ):
        raise InputError(
            "Expected prediction [B, K], target [B, K'] and levels [K] or [B, K], none of them empty; got "
            f"{list(prediction.shape)}, {list(target.shape)} and {list(levels.shape)}."
        )
    if prediction.dtype not in (torch.float32, torch.float64) or target.dtype != prediction.dtype:
        raise InputError(
            f"prediction and target must both be float32 or both float64; got {prediction.dtype} and {target.dtype}."
        )
    if not prediction.device == target.device == levels.device:
        raise InputError(
            f"The tensors must share a device; got {prediction.device}, {target.device} and {levels.device}."
        )


class _QuantileLoss(torch.autograd.Function):
    """Forward finds the slope along with the value, so backward only scales it."""

    @staticmethod
    def forward(
        ctx: Any, prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, mean: bool
    ) -> Tensor:
        if prediction.is_cpu and not torch.compiler.is_compiling():
            loss, slope = _compiled(prediction, target, levels, kappa, curvature, mean)
        else:
            loss, slope = portable.quantile_loss_rows(prediction, target, levels, kappa, curvature)
            if mean:
                loss, slope = loss.mean(), slope / slope.numel()
        ctx.save_for_backward(slope, *((prediction, target, levels) if any(ctx.needs_input_grad[1:3]) else ()))
        ctx.settings = kappa, curvature, mean
        return loss

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        slope, *inputs = ctx.saved_tensors
        kappa, curvature, mean = ctx.settings
        count = slope.numel() if mean else 1
        others = _other_gradients(inputs, upstream / count, kappa, curvature) if inputs else (None, None)
        return slope * upstream, *others, None, None, None


def _compiled(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, mean: bool
) -> tuple[Tensor, Tensor]:
    """On a small batch each call into torch or NumPy costs as much as the kernel, so there are few."""
    guess = np.ascontiguousarray(prediction.numpy())
    weight = np.ascontiguousarray(levels.numpy(), dtype=guess.dtype).reshape(-1, guess.shape[1])
    ordered = target.numpy().copy()
    ordered.sort()
    loss, slope = np.empty_like(guess), np.empty_like(guess)
    if not kernel.all_are_levels(weight):
        raise InputError(f"levels must lie in [0, 1]; got {weight.min():g} to {weight.max():g}.")
    average = kernel.quantile_loss_rows(guess, ordered, weight, kappa, curvature, loss, slope)
    if mean:
        loss = np.array(average, loss.dtype)
        slope *= slope.dtype.type(1) / slope.size
    return torch.from_numpy(loss), torch.from_numpy(slope)


def _other_gradients(inputs: list[Tensor], upstream: Tensor, kappa: float, curvature: float) -> tuple[Tensor, Tensor]:
    """Gradients in the targets and the levels. Q-learning needs neither, so this is a plain loop over K."""
    prediction, target, levels = inputs
    upstream, weights = upstream.expand_as(prediction) / target.shape[1], levels.expand_as(prediction)
    by_target, by_level = torch.zeros_like(target), torch.zeros_like(prediction)
    for k in range(prediction.shape[1]):
        error = target - prediction[:, k, None]
        clipped = error.clamp(-kappa, kappa)
        excess, pull = error - clipped, clipped / kappa if kappa else error.sign()
        weight = torch.where(error >= 0, weights[:, k, None], 1 - weights[:, k, None])
        by_target += upstream[:, k, None] * weight * (pull + curvature * excess)
        cost = clipped * pull / 2 + excess.abs() + curvature * excess.square() / 2
        by_level[:, k] = upstream[:, k] * (error.sign() * cost).sum(1)
    return by_target, by_level.sum_to_size(levels.shape)
