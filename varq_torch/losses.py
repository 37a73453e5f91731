"""This module runs the losses of `functional` efficiently, through the custom autograd function `QuantileLoss`.

`functional` holds the definitions and passes them in, so no loss is stated again here. `_kernels.choose` decides
whether a compiled kernel stands in for a definition. B is the batch, and K and K' count predictions and targets.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from varq_torch._kernels import choose, tensor_losses
from varq_torch._kernels.choose import LossPath
from varq_torch.support.errors import InputError

# A loss as `functional` defines it, or a user's replacement of it.
Definition = Callable[..., Tensor]

# A function from the predictions, the targets and the levels to the loss.
Loss = Callable[[Tensor, Tensor, Tensor], Tensor]

# A function from the same three tensors to the loss and its gradient in the predictions.
LossAndSlope = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]

# The definition compares every prediction with every target. So many pairs fit in a CPU's cache, or on a GPU.
_PAIRS_ON_A_CPU = 2**17
_PAIRS_ELSEWHERE = 2**25


class QuantileLoss(torch.autograd.Function):
    """This autograd function keeps only a quantile loss's slope [B, K] for the backward pass, not its pairs [B, K, K'].

    Q-learning needs no more than that slope, the gradient in the predictions. Any other derivative is taken from the
    definition: one of a higher order, or one in the targets or the levels.
    """

    @staticmethod
    def forward(
        ctx: Any, prediction: Tensor, target: Tensor, levels: Tensor, loss: Loss, loss_and_slope: LossAndSlope
    ) -> Tensor:
        """Return the loss that `loss_and_slope` gives, and keep its slope and the differentiable `loss`."""
        value, slope = loss_and_slope(prediction, target, levels)
        ctx.save_for_backward(slope, prediction, target, levels)
        ctx.loss = loss
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients in the three tensors, and None for the two functions."""
        slope, *inputs = ctx.saved_tensors
        needs_gradient = ctx.needs_input_grad[:3]
        higher_order = torch.is_grad_enabled()
        if not higher_order and not any(needs_gradient[1:]):
            return slope * upstream, None, None, None, None

        with torch.enable_grad():
            # One input may have been computed from another. Views keep their gradients apart.
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            value = ctx.loss(*inputs)

        gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        wanted = [index for index, needed in enumerate(needs_gradient) if needed]
        found = torch.autograd.grad(value, [inputs[index] for index in wanted], upstream, create_graph=higher_order)
        for index, gradient in zip(wanted, found, strict=True):
            gradients[index] = gradient
        return tuple(gradients)


def quantile_loss(
    definition: Definition,
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
    kappa: float,
    curvature: float,
    mean: bool,
) -> Tensor:
    """Compute `functional.quantile_loss` [B, K], or its mean, through `QuantileLoss` wherever that can run."""

    def loss(prediction: Tensor, target: Tensor, levels: Tensor) -> Tensor:
        costs = definition(prediction, target, levels, kappa, curvature)
        return costs.mean() if mean else costs

    if not are_concrete(prediction, target, levels):  # A compiler or a transform has to see the definition itself.
        return loss(prediction, target, levels)
    if levels.is_cpu:  # Reading them back from a GPU would stall it.
        _check_levels(levels)

    path = choose.loss_path(definition, prediction, target, levels)
    if path is LossPath.PATCH:  # It may have weights of its own, whose gradients `QuantileLoss` would drop.
        return loss(prediction, target, levels)
    if path is LossPath.KERNEL:
        loss_and_slope = partial(tensor_losses.quantile_loss_and_slope, kappa=kappa, curvature=curvature, mean=mean)
    else:
        loss_and_slope = partial(_loss_and_slope_by_autograd, definition, kappa=kappa, curvature=curvature, mean=mean)
    return QuantileLoss.apply(prediction, target, levels, loss, loss_and_slope)


def weighted_quantile_loss(
    definition: Definition,
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
    kappa: float,
    curvature: float,
    masses: Tensor,
    min_variance: float,
    mean: bool,
) -> Tensor:
    """Compute `functional.quantile_loss` [B, K], or its mean, on cells of unequal widths.

    The targets are weighted by `masses` [K'], and the `levels` [K] as in `balance_levels`.
    """

    def loss(prediction: Tensor, target: Tensor, levels: Tensor) -> Tensor:
        costs = definition(prediction, target, levels, kappa, curvature, masses)
        costs = balance_levels(costs, levels, min_variance)
        return costs.mean() if mean else costs

    if mean and prediction.dtype == torch.float32 and _kernel_serves(definition, prediction, target):
        loss_and_slope = partial(
            tensor_losses.weighted_loss_and_slope,
            masses=masses,
            min_variance=min_variance,
            kappa=kappa,
            curvature=curvature,
        )
        return QuantileLoss.apply(prediction, target, levels, loss, loss_and_slope)
    return loss(prediction, target, levels)


def balance_levels(costs: Tensor, levels: Tensor, min_variance: float) -> Tensor:
    """Divide the cost at level τ by τ·(1 − τ), the variance of its gradient, or by `min_variance` if that is more.

    With a `min_variance` of 1, all levels weigh the same.
    """
    return costs / (levels * (1 - levels)).clamp(min=min_variance)


def expected_shortfall(
    definition: Definition, targets: Tensor, knots: Tensor, heights: Tensor, discount: Tensor, lower_slope: float
) -> Tensor:
    """Compute `functional.expected_shortfall` of tensors that need no gradient.

    Row b's heights are `discount[b]` times `heights` [J].
    """
    if _kernel_serves(definition, targets, knots):
        return tensor_losses.expected_shortfall(targets, knots, heights, discount, lower_slope)
    return definition(targets, knots, discount[:, None] * heights, lower_slope)


def check_arguments(prediction: Tensor, target: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Check the shapes, types and devices of a quantile loss's tensors, and return them in at least float32."""
    if not (isinstance(prediction, Tensor) and isinstance(target, Tensor) and isinstance(levels, Tensor)):
        raise InputError("prediction, target and levels must be torch tensors.")

    rows_match = prediction.ndim == target.ndim == 2 and prediction.shape[0] == target.shape[0]
    levels_match = levels.shape in (prediction.shape, prediction.shape[1:])
    if not (rows_match and levels_match and prediction.numel() and target.numel()):
        raise InputError(
            "Expected prediction [B, K], target [B, K'] and levels [K] or [B, K], none of them empty; got "
            f"{list(prediction.shape)}, {list(target.shape)} and {list(levels.shape)}."
        )

    prediction = upcast_half(prediction)
    target = upcast_half(target)
    levels = upcast_half(levels)
    if prediction.dtype not in (torch.float32, torch.float64) or target.dtype != prediction.dtype:
        raise InputError(
            f"prediction and target must both be float32 or both float64; got {prediction.dtype} and {target.dtype}."
        )
    if not prediction.device == target.device == levels.device:
        raise InputError(
            f"The tensors must share a device; got {prediction.device}, {target.device} and {levels.device}."
        )
    return prediction, target, levels


def upcast_half(values: Tensor) -> Tensor:
    """Convert half precision, which autocast gives and which is too coarse for a loss, to float32."""
    return values.float() if values.dtype in (torch.bfloat16, torch.float16) else values


def are_concrete(*tensors: Tensor) -> bool:
    """Return whether the tensors' numbers can be read. They cannot under `torch.compile` or `torch.func`."""
    if torch.compiler.is_compiling():
        return False
    try:
        # A transform wraps what `detach` returns, even for a tensor it was not given. A wrapper has no address.
        return all(tensor.detach().data_ptr() for tensor in tensors)
    except RuntimeError:
        return False


def sort_rows(values: Tensor) -> Tensor:
    """Sort along the last axis. NumPy does it where it can, since it sorts short rows far faster than torch."""
    if values.is_cpu and not values.requires_grad and are_concrete(values):
        return torch.from_numpy(np.sort(upcast_half(values).contiguous().numpy()))
    return values.sort().values


def _kernel_serves(definition: Definition, *tensors: Tensor) -> bool:
    return are_concrete(*tensors) and choose.loss_path(definition, *tensors) is LossPath.KERNEL


def _check_levels(levels: Tensor) -> None:
    """Raise an `InputError` unless every level lies in [0, 1]."""
    numbers = levels.detach().numpy()
    lowest = numbers.min()
    highest = numbers.max()
    if not 0 <= lowest <= highest <= 1:
        raise InputError(f"levels must lie in [0, 1]; got {lowest:g} to {highest:g}.")


def _loss_and_slope_by_autograd(
    definition: Definition,
    prediction: Tensor,
    target: Tensor,
    levels: Tensor,
    *,
    kappa: float,
    curvature: float,
    mean: bool,
) -> tuple[Tensor, Tensor]:
    """Differentiate the definition a few rows at a time, so that its pairs [B, K, K'] never fill the memory."""
    most_pairs = _PAIRS_ON_A_CPU if prediction.is_cpu else _PAIRS_ELSEWHERE
    rows_at_once = max(1, most_pairs // (prediction.shape[1] * target.shape[1]))

    costs = []
    slopes = []
    with torch.inference_mode(False), torch.enable_grad():
        for first in range(0, len(prediction), rows_at_once):
            rows = slice(first, first + rows_at_once)
            leaf = prediction[rows].detach().clone().requires_grad_()
            row_levels = levels if levels.ndim == 1 else levels[rows]
            cost = definition(leaf, target[rows].detach(), row_levels.detach(), kappa, curvature)
            slopes.append(torch.autograd.grad(cost.sum(), leaf)[0])
            costs.append(cost.detach().to(prediction.dtype))

    loss = torch.cat(costs)
    slope = torch.cat(slopes)
    if mean:
        return loss.mean(), slope / slope.numel()
    return loss, slope
