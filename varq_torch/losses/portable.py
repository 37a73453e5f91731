"""The quantile losses in torch alone, for any device. kernel.py explains the running sums."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def quantile_loss_rows(
    prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, curvature: float
) -> tuple[Tensor, Tensor]:
    """The mean loss over targets [B, K], and its derivative in the prediction [B, K]."""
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
