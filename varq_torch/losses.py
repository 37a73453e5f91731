"""The custom autograd function of the quantile losses, and the one place that chooses between kernel and definition.

`functional` holds the definitions, and passes them in. Nothing here states a loss again.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch.support import loss_kernels
from varq_torch.support.errors import InputError
from varq_torch.support.kernels import kernels_allowed
from varq_torch.support.originals import is_ours

Definition = Callable[..., Tensor]  # a function of `functional`
Loss = Callable[[Tensor, Tensor, Tensor], Tensor]  # of the predictions, the targets and the levels
LossAndSlope = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]  # with its derivative in the predictions

# The definition compares every prediction with every target. So many pairs fit a processor's cache, or a GPU.
_PAIRS_ON_A_CPU = 2**17
_PAIRS_ELSEWHERE = 2**25


def widened(values: Tensor) -> Tensor:
    """Half precision, as under autocast, is too coarse for a loss."""
    return values.float() if values.dtype in (torch.bfloat16, torch.float16) else values


def holds_numbers(*tensors: Tensor) -> bool:
    """Whether their numbers can be read, as they cannot under `torch.compile` or a transform of `torch.func`."""
    if torch.compiler.is_compiling():
        return False
    try:
        return all(each.detach().data_ptr() for each in tensors)  # a transform wraps even what it is not given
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
    prediction = widened(prediction)
    target = widened(target)
    levels = widened(levels)
    if prediction.dtype not in (torch.float32, torch.float64) or target.dtype != prediction.dtype:
        raise InputError(
            f"prediction and target must both be float32 or both float64; got {prediction.dtype} and {target.dtype}."
        )
    if not prediction.device == target.device == levels.device:
        raise InputError(
            f"The tensors must share a device; got {prediction.device}, {target.device} and {levels.device}."
        )
    return prediction, target, levels


def kernel_serves(definition: Definition, *tensors: Tensor) -> bool:
    """Return whether a compiled kernel may stand in for this definition on these tensors.

    It may on the CPU, unless kernels are switched off, or the definition has been patched or edited.
    """
    if not holds_numbers(*tensors) or not all(each.is_cpu for each in tensors):
        return False
    return kernels_allowed() and is_ours(definition) and _kernel_agrees(definition)


def quantile_loss(
    definition: Definition,
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
    kappa: float,
    curvature: float,
    mean: bool,
) -> Tensor:
    """Compute `functional.quantile_loss`, or its mean, through the custom autograd function where that can run."""

    def loss(*tensors: Tensor) -> Tensor:
        costs = definition(*tensors, kappa, curvature)
        return costs.mean() if mean else costs

    tensors = prediction, target, levels
    if not holds_numbers(*tensors):  # a compiler or a transform has to see the definition itself
        return loss(*tensors)
    if levels.is_cpu:
        _check_levels(levels)
    if kernel_serves(definition, *tensors):
        return QuantileLoss.apply(*tensors, loss, partial(_by_kernel, kappa, curvature, mean))
    if not is_ours(definition):  # a patch may bring in weights of its own
        return loss(*tensors)
    return QuantileLoss.apply(*tensors, loss, partial(_by_definition, definition, kappa, curvature, mean))


def weighted_quantile_loss(
    definition: Definition,
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
    kappa: float,
    curvature: float,
    masses: Tensor,
    least: float,
    mean: bool,
) -> Tensor:
    """Compute `functional.quantile_loss` with `masses`, or its mean. Level τ weighs 1/max(τ·(1 − τ), `least`)."""

    def loss(prediction: Tensor, target: Tensor, levels: Tensor) -> Tensor:
        costs = balanced(definition(prediction, target, levels, kappa, curvature, masses), levels, least)
        return costs.mean() if mean else costs

    def by_kernel(*tensors: Tensor) -> tuple[Tensor, Tensor]:
        arrays = (np.ascontiguousarray(each.numpy(force=True), np.float32) for each in (*tensors, masses))
        average, slope = loss_kernels.mean_loss(*arrays, least, kappa, curvature)
        return torch.tensor(average, dtype=torch.float32), torch.from_numpy(slope)

    if mean and prediction.dtype == torch.float32 and kernel_serves(definition, prediction, target):
        return QuantileLoss.apply(prediction, target, levels, loss, by_kernel)
    return loss(prediction, target, levels)


def balanced(costs: Tensor, levels: Tensor, least: float) -> Tensor:
    """Weigh the cost at level τ by 1/max(τ·(1 − τ), `least`). With a `least` of 1, all weigh the same."""
    return costs / (levels * (1 - levels)).clamp(min=least)


def expected_shortfall(
    definition: Definition, targets: Tensor, knots: Tensor, heights: Tensor, discount: Tensor, floor: float
) -> Tensor:
    """Compute `functional.expected_shortfall`, with no gradient, for the heights `discount` [B] times `heights` [J]."""
    if kernel_serves(definition, targets, knots):
        return _shortfall_by_kernel(targets, knots, heights, discount, floor)
    return definition(targets, knots, discount[:, None] * heights, floor)


class QuantileLoss(torch.autograd.Function):
    """A quantile loss that keeps only its slope [B, K] for the backward pass, and never a tensor of pairs [B, K, K'].

    Q-learning needs no more than that slope. Any other derivative is taken from the definition: one of a higher
    order, or one in the targets or the levels.
    """

    @staticmethod
    def forward(
        ctx: Any, prediction: Tensor, target: Tensor, levels: Tensor, loss: Loss, loss_and_slope: LossAndSlope
    ) -> Tensor:
        value, slope = loss_and_slope(prediction, target, levels)
        ctx.save_for_backward(slope, prediction, target, levels)
        ctx.loss = loss
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        slope, *inputs = ctx.saved_tensors
        needed = ctx.needs_input_grad[:3]
        differentiable = torch.is_grad_enabled()
        if not differentiable and not any(needed[1:]):
            return slope * upstream, None, None, None, None
        with torch.enable_grad():
            inputs = [each.view_as(each) for each in inputs]  # one input may have been computed from another
            value = ctx.loss(*inputs)
        wanted = [each for each, need in zip(inputs, needed, strict=True) if need]
        found = iter(torch.autograd.grad(value, wanted, upstream, create_graph=differentiable))
        return *(next(found) if need else None for need in needed), None, None


def _check_levels(levels: Tensor) -> None:
    numbers = levels.detach().numpy()
    least = numbers.min()
    most = numbers.max()
    if not 0 <= least <= most <= 1:
        raise InputError(f"levels must lie in [0, 1]; got {least:g} to {most:g}.")


def _by_kernel(
    kappa: float, curvature: float, mean: bool, prediction: Tensor, target: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """Find the loss and its slope in O((K + K')·log K') for each row.

    On a small batch each call into torch or NumPy costs as much as the kernel, so there are few.
    """
    guess = np.ascontiguousarray(prediction.numpy(force=True))
    weight = np.ascontiguousarray(levels.numpy(force=True), dtype=guess.dtype).reshape(-1, guess.shape[1])
    ordered = target.numpy(force=True).copy()
    ordered.sort()
    loss = np.empty_like(guess)
    slope = np.empty_like(guess)
    average = loss_kernels.quantile_loss_rows(guess, ordered, weight, kappa, curvature, loss, slope)
    if mean:
        loss = np.array(average, loss.dtype)
        slope *= slope.dtype.type(1) / slope.size
    return torch.from_numpy(loss), torch.from_numpy(slope)


def _by_definition(
    definition: Definition,
    kappa: float,
    curvature: float,
    mean: bool,
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
) -> tuple[Tensor, Tensor]:
    """Find the loss and its slope by autograd, a few rows at a time, so that the pairs never fill the memory."""
    pairs = _PAIRS_ON_A_CPU if prediction.is_cpu else _PAIRS_ELSEWHERE
    rows = max(1, pairs // (prediction.shape[1] * target.shape[1]))
    costs = []
    slopes: list[Tensor] = []
    with torch.inference_mode(False), torch.enable_grad():
        for first in range(0, len(prediction), rows):
            part = slice(first, first + rows)
            guess = prediction[part].detach().clone().requires_grad_()
            own_levels = levels if levels.ndim == 1 else levels[part]
            cost = definition(guess, target[part].detach(), own_levels.detach(), kappa, curvature)
            slopes += torch.autograd.grad(cost.sum(), guess)
            costs.append(cost.detach().to(prediction.dtype))
    loss = torch.cat(costs)
    slope = torch.cat(slopes)
    if mean:
        return loss.mean(), slope / slope.numel()
    return loss, slope


def _shortfall_by_kernel(targets: Tensor, knots: Tensor, heights: Tensor, discount: Tensor, floor: float) -> Tensor:
    arrays = (each.numpy() for each in (targets, knots, heights, discount))
    return torch.from_numpy(loss_kernels.shortfalls(*arrays, floor))


@cache
def _kernel_agrees(definition: Definition) -> bool:
    """Try a definition and its kernel once on the same few numbers, which shows an edit of the definition's source."""
    float32_on_cpu: dict[str, Any] = {"dtype": torch.float32, "device": "cpu"}
    points = torch.tensor([[-300, -9, -1.1, -0.3, 0.01, 0.2, 0.9, 4, 70]], **float32_on_cpu)
    knots = torch.tensor([[-2, -0.25, 0, 1, 6]], **float32_on_cpu)
    levels = torch.linspace(0.001, 0.999, points.shape[1], **float32_on_cpu)
    results: list[tuple[Tensor, Tensor]] = []
    if definition.__name__ == "expected_shortfall":
        heights = torch.tensor([0.1, 0.2, 0.3, 1, 5], **float32_on_cpu)
        for floor in (0.0, 0.1):
            fast = _shortfall_by_kernel(points, knots, heights, points.new_ones(1), floor)
            results.append((definition(points, knots, heights[None], floor), fast))
    else:
        for kappa, curvature in ((0.5, 0.5), (0.5, 0.0), (1e-4, 1e-4), (0.0, 0.0)):
            arguments = kappa, curvature, False, points, knots, levels
            results += zip(_by_definition(definition, *arguments), _by_kernel(*arguments), strict=True)
    return all(torch.allclose(plain, fast, rtol=1e-4, atol=1e-6) for plain, fast in results)
