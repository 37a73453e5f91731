"""The mathematics, as pure functions of tensors. The classes call these.

B is the batch, A the number of actions, and J or K that of levels. Values are [B, levels, A], as a Q-function gives
them, and a mask is [B, A], True where an action is valid. The algorithms' numbers are those of Hau et al.
"""

from typing import Literal

import torch
from torch import Tensor

from varq_torch import losses
from varq_torch.support import originals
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
    """Give −∞ to each action that is not valid.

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
    return values + torch.where(mask.bool(), values.new_zeros(()), values.new_full((), -torch.inf))[:, None]


def var_backup(values: Tensor, mask: Tensor | None = None, target_values: Tensor | None = None) -> Tensor:
    """VaR-Q's backup: each level takes its own best action (Algorithms 2 and 3).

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
    best = masked(values, mask).mT.contiguous().max(dim=1, keepdim=True)  # with the levels last it is far faster
    if target_values is None:
        return best.values[:, 0]
    return target_values.mT.gather(1, best.indices)[:, 0]


def iqn_backup(
    values: Tensor, weights: Tensor, mask: Tensor | None = None, target_values: Tensor | None = None
) -> Tensor:
    """IQN's backup: all levels take the action with the best weighted mean (Algorithm 4).

    Args:
        values: [B, J, A], of the next observations. Crossed quantiles are sorted for the mean, as in a policy.
        weights: [J], that the distortion puts on the levels.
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
    action = best_action((losses.sort_rows(values.mT) @ weights)[:, None], mask)
    valued = values if target_values is None else target_values
    return valued.take_along_dim(action[:, :, None], dim=2)[:, :, 0]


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
    return values + shift * torch.where(shift > 0, gaps[:, 1:], gaps[:, :-1])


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


def values_at_target(values: Tensor, targets: Tensor, mask: Tensor | None = None) -> Tensor:
    """Read the values at the lowest level whose best value reaches each target.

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
    best = masked(values, mask).amax(dim=2)
    cells = (best[:, None] < torch.minimum(targets, best[:, -1:])[:, :, None]).sum(dim=2)
    return values.gather(1, cells[:, :, None].expand(-1, -1, values.shape[2]))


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


def quantile_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, masses: Tensor | None = None
) -> Tensor:
    """The definition of both quantile losses, in plain torch.

    For δ = target − prediction, c = min(|δ|, κ) and e = |δ| − c, one pair costs w·(c²/(2κ) + e + curvature·e²/2),
    where w is the level if δ ≥ 0 and 1 − level otherwise.

    Args:
        prediction: [B, K].
        target: [B, K'].
        levels: [K] or [B, K].
        kappa: The width κ of the quadratic band.
        curvature: Of the loss beyond that band.
        masses: [K'], the targets' weights, which average 1.

    Returns:
        Each prediction's mean cost over the targets, [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import quantile_loss
        >>> quantile_loss(torch.zeros(1, 1), torch.tensor([[4.0, -2.0]]), torch.tensor([0.25]), kappa=0, curvature=0)
        tensor([[1.2500]])
    """
    error = target[:, None] - prediction[:, :, None]
    inside = error.clamp(-kappa, kappa)  # with its sign, so that the second derivative is right at δ = 0 too
    beyond = (error - inside).abs()
    cost = beyond + curvature / 2 * beyond**2
    if kappa:
        cost = cost + inside**2 / (2 * kappa)
    level = levels[..., None]
    cost = cost * torch.where(error >= 0, level, 1 - level)
    return (cost if masses is None else cost * masses).mean(dim=2)


def soft_quantile_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float = 1e-4, reduction: Reduction = "mean"
) -> Tensor:
    """The κ-soft quantile loss of every prediction against every target in its row: `quantile_loss` with curvature κ.

    It is a custom autograd function, and has derivatives of any order in all three tensors.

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
    return _reduced_loss(prediction, target, levels, float(kappa), float(kappa), reduction)


def quantile_huber_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float = 1.0, reduction: Reduction = "mean"
) -> Tensor:
    """IQN's loss: `soft_quantile_loss` with no curvature beyond κ.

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
    return _reduced_loss(prediction, target, levels, float(kappa), 0.0, reduction)


def _reduced_loss(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float, reduction: Reduction
) -> Tensor:
    check_choice("reduction", reduction, ("mean", "none"))
    prediction, target, levels = losses.check_arguments(prediction, target, levels)
    return losses.quantile_loss(quantile_loss, prediction, target, levels, kappa, curvature, reduction == "mean")


def expected_shortfall(targets: Tensor, knots: Tensor, heights: Tensor, floor: float = 0.0) -> Tensor:
    """Interpolate the expected shortfall below each target. CVaR is learned from it.

    Between the knots it is straight, and above them its slope is 1.

    Args:
        targets: [B, K].
        knots: [B, J], ascending: the targets whose shortfall is known.
        heights: [B, J], the shortfall at each knot.
        floor: The slope below the knots. If it is 0, the slope there is 1 until the shortfall reaches 0.

    Returns:
        The shortfalls [B, K].

    Examples:
        >>> import torch
        >>> from varq_torch.functional import expected_shortfall
        >>> knots, heights = torch.tensor([[0.0, 4.0]]), torch.tensor([[0.0, 2.0]])  # a coin pays 0 or 4
        >>> expected_shortfall(torch.tensor([[-1.0, 2.0, 5.0]]), knots, heights)
        tensor([[0., 1., 3.]])
    """
    above = (knots[:, None] < targets[:, :, None]).sum(dim=2).clamp(1, knots.shape[1] - 1)
    low = knots.gather(1, above - 1)
    high = knots.gather(1, above)
    between = heights.gather(1, above - 1).lerp(heights.gather(1, above), (targets - low) / (high - low))
    gap = knots[:, :1] - targets
    below = heights[:, :1] - floor * gap if floor else (heights[:, :1] - gap).clamp(min=0)
    beyond = heights[:, -1:] + targets - knots[:, -1:]
    return torch.where(targets >= knots[:, -1:], beyond, torch.where(gap >= 0, below, between))


originals.remember(__name__)  # TEMP-ALIAS
