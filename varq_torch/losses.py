"""Faster ways to the losses that `functional` defines: autograd functions with a hand-written backward."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from varq_torch.support import loss_kernels
from varq_torch.support.errors import InputError


def widened(values: Tensor) -> Tensor:
    """Half precision, as under autocast, is too coarse for a loss."""
    return values.float() if values.dtype in (torch.bfloat16, torch.float16) else values


def holds_numbers(*tensors: Tensor) -> bool:
    """Whether their numbers can be read, as they cannot under `torch.compile` or a transform of `torch.func`."""
    if torch.compiler.is_compiling():
        return False
    try:
        return all(each.data_ptr() for each in tensors)
    except RuntimeError:
        return False


def sorted_rows(values: Tensor) -> Tensor:
    if values.is_cpu and not values.requires_grad and holds_numbers(values):  # NumPy sorts short rows far faster
        return torch.from_numpy(np.sort(widened(values).contiguous().numpy()))
    return values.sort().values


def checked(prediction: Tensor, target: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of a quantile loss, in at least float32."""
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
    prediction, target, levels = widened(prediction), widened(target), widened(levels)
    if prediction.dtype not in (torch.float32, torch.float64) or target.dtype != prediction.dtype:
        raise InputError(
            f"prediction and target must both be float32 or both float64; got {prediction.dtype} and {target.dtype}."
        )
    if not prediction.device == target.device == levels.device:
        raise InputError(
            f"The tensors must share a device; got {prediction.device}, {target.device} and {levels.device}."
        )
    return prediction, target, levels


class SortedLoss(torch.autograd.Function):
    """`functional.quantile_loss` in O(K log K). Forward finds the gradient too, so backward only scales it."""

    @staticmethod
    def forward(
        ctx: Any, prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, mean: bool
    ) -> Tensor:
        if prediction.is_cpu and not torch.compiler.is_compiling():
            loss, slope = _compiled(prediction, target, levels, kappa, curvature, mean)
        else:
            loss, slope = quantile_loss_rows(prediction, target, levels, kappa, curvature)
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
    if not loss_kernels.all_are_levels(weight):
        raise InputError(f"levels must lie in [0, 1]; got {weight.min():g} to {weight.max():g}.")
    average = loss_kernels.quantile_loss_rows(guess, ordered, weight, kappa, curvature, loss, slope)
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


class WeightedLoss(torch.autograd.Function):
    """The mean of `functional.quantile_loss` with masses, where level τ weighs 1/max(τ·(1 − τ), least). In float32."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        arrays = (np.ascontiguousarray(each.numpy(force=True), np.float32) for each in inputs[:4])
        loss, slope = loss_kernels.mean_loss(*arrays, *inputs[4:])
        ctx.save_for_backward(torch.from_numpy(slope))
        return torch.tensor(loss, dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.saved_tensors[0] * upstream, *[None] * 6


def quantile_loss_rows(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float
) -> tuple[Tensor, Tensor]:
    """The kernel of that name in torch, for any device: the loss [B, K], and its derivative in the prediction."""
    precise = torch.float32 if prediction.device.type == "mps" else torch.float64  # MPS has no float64
    guess, weight = prediction.to(precise).contiguous(), levels.to(precise)
    ordered = target.to(precise).sort(dim=1).values.contiguous()
    up, up_slope = _targets_over(guess, ordered, kappa, curvature)
    down, down_slope = _targets_over(-guess, -ordered.flip(1), kappa, curvature)
    loss = (weight * up + (1 - weight) * down) / target.shape[1]
    slope = ((1 - weight) * down_slope - weight * up_slope) / target.shape[1]
    return loss.to(prediction.dtype), slope.to(prediction.dtype)


def _targets_over(guess: Tensor, ordered: Tensor, kappa: float, curvature: float) -> tuple[Tensor, Tensor]:
    """Unweighted loss and slope, summed over the targets greater than each guess."""
    count = ordered.shape[1]
    padded = torch.cat([ordered, ordered[:, -1:]], dim=1)
    gap = padded.diff(dim=1)
    edge = guess + kappa
    edge = torch.where(edge - guess > kappa, torch.nextafter(edge, guess), edge)  # the sum may round up
    split = torch.searchsorted(ordered, guess, right=True)
    high = torch.searchsorted(ordered, edge, right=True)

    passed = torch.arange(count - 1, -1, -1, device=gap.device, dtype=gap.dtype)
    over1 = _suffix_sums(passed * gap)
    over2 = _suffix_sums(gap * (2 * over1[:, 1:] + passed * gap))
    beyond = (count - high).to(gap.dtype)
    excess = padded.gather(1, high) - guess - kappa
    distances = over1.gather(1, high)
    total = distances + beyond * excess
    squares = over2.gather(1, high) + excess * (distances + total)
    loss, slope = beyond * kappa / 2 + total + curvature * squares / 2, beyond + curvature * total
    if kappa == 0:
        return loss, slope

    position = _prefix_sums(gap.clamp(max=kappa) / kappa)
    within = (high - split).to(gap.dtype)
    shift = (padded.gather(1, split) - guess).clamp(0, kappa) / kappa - position.gather(1, split)
    sums1, sums2 = _prefix_sums(position), _prefix_sums(position.square())
    total = sums1.gather(1, high) - sums1.gather(1, split)
    squares = sums2.gather(1, high) - sums2.gather(1, split) + shift * (2 * total + within * shift)
    return loss + kappa * squares / 2, slope + total + within * shift


def _prefix_sums(terms: Tensor) -> Tensor:
    return pad(terms.cumsum(1), (1, 0))


def _suffix_sums(terms: Tensor) -> Tensor:
    return _prefix_sums(terms.flip(1)).flip(1)
