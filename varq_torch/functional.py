"""This module states the method's mathematics as pure functions of tensors. The algorithms and policies call them.

The numbers are those of Hau et al., *Q-learning for Quantile MDPs*.

| In the paper              | Its action or backup | Its other half        |
|---------------------------|----------------------|-----------------------|
| Algorithm 1, the policy   | `action_for_target`  | `next_target`         |
| Algorithms 2 and 3, VaR-Q | `var_backup`         | `soft_quantile_loss`  |
| Algorithm 4, IQN          | `iqn_backup`         | `quantile_huber_loss` |

`quantile_loss` is the formula of both losses. `between_cells` and `expected_shortfall` go beyond the paper.

B is the batch, A the number of actions, and J or K that of levels. Values are [B, levels, A], as a Q-function gives
them, and a mask is [B, A], True where an action is valid.
"""

from typing import Literal

import torch
from torch import Tensor

from varq_torch import losses
from varq_torch.support.errors import InputError, check_choice, check_range
from varq_torch.support.returns import next_target

__all__ = [
    "action_for_target",
    "best_action",
    "between_cells",
    "expected_shortfall",
    "iqn_backup",
    "masked",
    "next_target",
    "quantile_huber_loss",
    "quantile_loss",
    "soft_quantile_loss",
    "values_at_target",
    "var_backup",
]

Reduction = Literal["mean", "none"]


def masked(values: Tensor, mask: Tensor | None) -> Tensor:
    """Set the values of the actions that are not valid to −∞.

    Args:
        values: [B, K, A].
        mask: [B, A], True where an action is valid. None allows all.

    Returns:
        The values [B, K, A].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import masked
        >>> masked(torch.tensor([[[1.0, 2.0]]]), torch.tensor([[True, False]]))
        tensor([[[1., -inf]]])
    """
    if mask is None:
        return values
    if mask.shape[1] != values.shape[2]:
        raise InputError(f"The mask has {mask.shape[1]} columns for {values.shape[2]} actions.")
    penalty = torch.where(mask.bool(), values.new_zeros(()), values.new_full((), -torch.inf))
    return values + penalty[:, None]


def best_action(scores: Tensor, mask: Tensor | None = None) -> Tensor:
    """Pick the valid action with the best score.

    Args:
        scores: [B, K, A].
        mask: [B, A], True where an action is valid.

    Returns:
        The actions [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import best_action
        >>> best_action(torch.tensor([[[1.0, 2.0, 3.0]]]), mask=torch.tensor([[True, True, False]]))
        tensor([[1]])
    """
    return masked(scores, mask).argmax(dim=2)


def action_for_target(values: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
    """Pick Algorithm 1's action for each target. After a reward, take the `next_target`.

    Args:
        values: [B, J, A], ascending with the level.
        targets: [B, K], the returns that are still needed.
        mask: [B, A], True where an action is valid.

    Returns:
        The actions [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import action_for_target
        >>> action_for_target(torch.tensor([[[0.0, 2.0], [9.0, 3.0]]]), targets=torch.tensor([[1.0, 5.0]]))
        tensor([[1, 0]])
    """
    return best_action(values_at_target(values, targets, mask), mask)


def values_at_target(values: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
    """Read the values at the lowest level whose best value reaches each target, the level j of Algorithm 1.

    Args:
        values: [B, J, A], ascending with the level.
        targets: [B, K]. One that no level reaches gets the lowest level that has the top value.
        mask: [B, A], True where an action is valid.

    Returns:
        The values [B, K, A], of invalid actions too.

    Examples:
        >>> import torch
        >>> from varq_torch.functional import values_at_target
        >>> values_at_target(torch.tensor([[[0.0, 2.0], [9.0, 3.0]]]), targets=torch.tensor([[5.0]]))
        tensor([[[9., 3.]]])
    """
    best = masked(values, mask).amax(dim=2)  # [B, J]
    reachable_targets = torch.minimum(targets, best[:, -1:])

    # The best values ascend, so the number of those below a target is the first cell that reaches it.
    cells = (best[:, None] < reachable_targets[:, :, None]).sum(dim=2)  # [B, K]
    return values.gather(1, cells[:, :, None].expand(-1, -1, values.shape[2]))


def var_backup(values: Tensor, mask: Tensor | None = None, target_values: Tensor | None = None) -> Tensor:
    """Compute VaR-Q's backup, in which each level takes its own best action (Algorithms 2 and 3).

    Args:
        values: [B, K, A], of the next observations.
        mask: [B, A], True where an action is valid.
        target_values: [B, K, A], a target network's. With them, `values` only pick the actions (double Q-learning).

    Returns:
        The next value [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import var_backup
        >>> var_backup(torch.tensor([[[0.0, 2.0], [9.0, 3.0]]]))
        tensor([[2., 9.]])
    """
    by_action = masked(values, mask).mT.contiguous()  # [B, A, K]. With the levels last, the maximum is far faster.
    best = by_action.max(dim=1, keepdim=True)
    if target_values is None:
        return best.values[:, 0]
    return target_values.mT.gather(1, best.indices)[:, 0]


def iqn_backup(
    values: Tensor, weights: Tensor, mask: Tensor | None = None, target_values: Tensor | None = None
) -> Tensor:
    """Compute IQN's backup, in which all levels take the action with the best weighted mean (Algorithm 4).

    Args:
        values: [B, J, A], of the next observations. Crossed quantiles are sorted for the mean, as in a policy.
        weights: [J], the weights that the distortion puts on the levels. They are Γ/J in the paper.
        mask: [B, A], True where an action is valid.
        target_values: [B, K, A], perhaps at other levels. With them, `values` only pick the action.

    Returns:
        The next value [B, J], or with `target_values` [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import iqn_backup
        >>> iqn_backup(torch.tensor([[[0.0, 2.0], [9.0, 3.0]]]), weights=torch.tensor([1.0, 0.0]))
        tensor([[2., 3.]])
    """
    distorted_means = losses.sort_rows(values.mT) @ weights  # [B, A]
    action = best_action(distorted_means[:, None], mask)  # [B, 1]
    if target_values is None:
        target_values = values
    return target_values.take_along_dim(action[:, :, None], dim=2)[:, :, 0]


def soft_quantile_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float = 1e-4, reduction: Reduction = "mean"
) -> Tensor:
    """Compute the κ-soft quantile loss of every prediction against every target in its row (Algorithms 2 and 3).

    It is `quantile_loss` with curvature κ. It runs as a custom autograd function, and has derivatives of any order in
    all three tensors.

    Args:
        prediction: [B, K], float32 or float64. Half precision, as under autocast, is taken as float32.
        target: [B, K'], in any order. Detach it, as usual, unless you want its gradient.
        levels: [K] or [B, K], each in [0, 1].
        kappa: From 0 to 1; 0 gives the pinball loss.
        reduction: "mean" over B, K and K', or "none" for the mean over K' alone, [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import soft_quantile_loss
        >>> soft_quantile_loss(torch.zeros(1, 1), torch.tensor([[4.0, -2.0]]), torch.tensor([0.25]), kappa=0)
        tensor(1.2500)
    """
    check_range("kappa", kappa, 0, 1)
    return _run_loss(prediction, target, levels, kappa=float(kappa), curvature=float(kappa), reduction=reduction)


def quantile_huber_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float = 1.0, reduction: Reduction = "mean"
) -> Tensor:
    """Compute IQN's quantile Huber loss (Algorithm 4), which is `soft_quantile_loss` with no curvature beyond κ.

    Args:
        prediction: [B, K].
        target: [B, K'], in any order.
        levels: [K] or [B, K], each in [0, 1].
        kappa: At least 0; 0 gives the pinball loss.
        reduction: "mean" over B, K and K', or "none" for the mean over K' alone, [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import quantile_huber_loss
        >>> quantile_huber_loss(torch.zeros(1, 1), torch.tensor([[4.0, -2.0]]), torch.tensor([0.25]))
        tensor(1.)
    """
    check_range("kappa", kappa, 0, 1e30)
    return _run_loss(prediction, target, levels, kappa=float(kappa), curvature=0.0, reduction=reduction)


def quantile_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, masses: Tensor | None = None
) -> Tensor:
    """Compute the soft or the Huber quantile loss in plain torch. This is the definition of both.

    For δ = target − prediction, c = min(|δ|, κ) and e = |δ| − c, one pair costs w·(c²/(2κ) + e + curvature·e²/2),
    where w is the level if δ ≥ 0 and 1 − level otherwise.

    Args:
        prediction: [B, K].
        target: [B, K'].
        levels: [K] or [B, K].
        kappa: The loss is quadratic for errors of up to κ.
        curvature: The weight of the squared error beyond κ. It is κ for the soft loss, and 0 for Huber's.
        masses: [K'], the targets' weights, which average 1.

    Returns:
        Each prediction's mean cost over the targets, [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import quantile_loss
        >>> quantile_loss(torch.zeros(1, 1), torch.tensor([[4.0, -2.0]]), torch.tensor([0.25]), kappa=0, curvature=0)
        tensor([[1.2500]])
    """
    error = target[:, None] - prediction[:, :, None]  # [B, K, K']
    inside = error.clamp(-kappa, kappa)  # It keeps its sign, so that the second derivative is right at δ = 0 too.
    beyond = (error - inside).abs()

    cost = beyond + curvature / 2 * beyond**2
    if kappa:
        cost = cost + inside**2 / (2 * kappa)

    level = levels[..., None]
    cost = cost * torch.where(error >= 0, level, 1 - level)
    if masses is not None:
        cost = cost * masses
    return cost.mean(dim=2)


def _run_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, reduction: Reduction
) -> Tensor:
    """Check the arguments, and run `quantile_loss` through its custom autograd function."""
    check_choice("reduction", reduction, ("mean", "none"))
    prediction, target, levels = losses.check_arguments(prediction, target, levels)
    return losses.quantile_loss(quantile_loss, prediction, target, levels, kappa, curvature, mean=reduction == "mean")


def between_cells(values: Tensor, shift: Tensor) -> Tensor:
    """Sort each row of values, and interpolate between its cells. Beyond the outer cells it is flat.

    Args:
        values: [B, J].
        shift: [B, 1], how many cells higher to read, from −½ to ½.

    Returns:
        The shifted values [B, J].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import between_cells
        >>> between_cells(torch.tensor([[0.0, 2.0, 6.0]]), shift=torch.tensor([[0.5]]))
        tensor([[1., 4., 6.]])
    """
    values = values.sort().values
    gaps = values.diff(prepend=values[:, :1], append=values[:, -1:])
    gaps_above = gaps[:, 1:]
    gaps_below = gaps[:, :-1]
    return values + shift * torch.where(shift > 0, gaps_above, gaps_below)


def expected_shortfall(targets: Tensor, knots: Tensor, heights: Tensor, floor: float = 0.0) -> Tensor:
    """Interpolate the expected shortfall below each target. CVaR is learned from it.

    It is linear between the knots, and above them its slope is 1.

    Args:
        targets: [B, K].
        knots: [B, J], ascending: the targets whose shortfall is known.
        heights: [B, J], the shortfall at each knot.
        floor: The lower slope, below the knots. If it is 0, the slope there is 1 until the shortfall reaches 0.

    Returns:
        The shortfalls [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import expected_shortfall
        >>> knots = torch.tensor([[0.0, 4.0]])  # A coin pays 0 or 4.
        >>> heights = torch.tensor([[0.0, 2.0]])
        >>> expected_shortfall(torch.tensor([[-1.0, 2.0, 5.0]]), knots, heights)
        tensor([[0., 1., 3.]])
    """
    # Between the knots, interpolate from the two that enclose the target.
    knots_below = (knots[:, None] < targets[:, :, None]).sum(dim=2)
    right = knots_below.clamp(1, knots.shape[1] - 1)
    left = right - 1
    left_knot = knots.gather(1, left)
    fraction = (targets - left_knot) / (knots.gather(1, right) - left_knot)
    between = heights.gather(1, left).lerp(heights.gather(1, right), fraction)

    # Outside them, extend from the first or the last.
    gap = knots[:, :1] - targets
    if floor:
        below = heights[:, :1] - floor * gap
    else:
        below = (heights[:, :1] - gap).clamp(min=0)
    above = heights[:, -1:] + targets - knots[:, -1:]

    shortfall = torch.where(gap >= 0, below, between)
    return torch.where(targets >= knots[:, -1:], above, shortfall)
