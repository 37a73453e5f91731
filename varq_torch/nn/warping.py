"""Action warping magnifies the part of a continuous action's range that a good policy uses.

The learner's actions and the played ones both run from −1 to 1. The map between them is nearly linear within a radius
of a centre, and exponential beyond it, so the bounds stay within reach. A warping is a tensor [2, action dimension]
with the centres and the radii. `ProposingQ.focus` holds it, or holds zeros if the actions are not warped.
"""

import torch
from torch import Tensor


def warp(actions: Tensor, warping: Tensor) -> Tensor:
    """Map the learner's actions [..., dimension] to those that are played. The bounds −1 and 1 stay exact."""
    centre, radius, middle, half_range = _coefficients(warping)
    angles = middle + half_range * actions
    played = (centre + radius * angles.sinh()).clamp(-1, 1)
    return torch.where(actions.abs() < 1, played, actions)


def unwarp(played: Tensor, warping: Tensor) -> Tensor:
    """Map played actions [..., dimension] back to the learner's. This is the inverse of `warp`."""
    centre, radius, middle, half_range = _coefficients(warping)
    angles = ((played - centre) / radius).asinh()
    actions = ((angles - middle) / half_range).clamp(-1, 1)
    return torch.where(played.abs() < 1, actions, played)


def _coefficients(warping: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the centre and the radius, and the middle and half the length of the range of sinh's argument."""
    centre = warping[0]
    radius = warping[1]
    low = ((-1 - centre) / radius).asinh()
    high = ((1 - centre) / radius).asinh()
    return centre, radius, (high + low) / 2, (high - low) / 2
