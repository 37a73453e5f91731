"""Magnifying the part of the actions' range that a good policy uses.

A focus [2, width] holds a centre and a radius for each amount. The learner's amounts, from −1 to 1, are even within
the radius and logarithmic beyond it, so the limits stay in reach. A Q-function that has none holds zeros.
"""

import torch
from torch import Tensor


def outward(amounts: Tensor, focus: Tensor) -> Tensor:
    """From the learner's amounts [..., width] to those that are played."""
    centre, radius, middle, half = _shape(focus)
    played = (centre + radius * (middle + half * amounts).sinh()).clamp(-1, 1)
    return torch.where(amounts.abs() < 1, played, amounts)


def inward(played: Tensor, focus: Tensor) -> Tensor:
    centre, radius, middle, half = _shape(focus)
    amounts = ((((played - centre) / radius).asinh() - middle) / half).clamp(-1, 1)
    return torch.where(played.abs() < 1, amounts, played)


def _shape(focus: Tensor) -> tuple[Tensor, ...]:
    centre = focus[0]
    radius = focus[1]
    low, high = (((end - centre) / radius).asinh() for end in (-1, 1))
    return centre, radius, (high + low) / 2, (high - low) / 2
