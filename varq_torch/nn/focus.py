"""Magnifying the part of the actions' range that a good policy uses.

A focus [2, width] holds a centre and a radius for each amount. The learner's amounts, from −1 to 1, are even within
the radius and logarithmic beyond it, so the limits stay in reach. A Q-function that has none holds zeros.
"""

import numpy as np
import torch
from torch import Tensor

_NARROW = 0.25  # the share of the range within which nine in ten of a policy's amounts must lie
_LEAST_RADIUS = 0.01  # a policy that has not yet left a limit has no spread to go by
_RADIUS = 0.15  # of the distance between the quartiles


def fitted_focus(amounts: np.ndarray) -> Tensor | None:
    """For a policy's `amounts` [N, width]; None unless each keeps to a small part of its range."""
    low, lower, upper, high = np.quantile(amounts, [0.05, 0.25, 0.75, 0.95], axis=0)
    if (high - low).max() > 2 * _NARROW:
        return None
    # Near a limit, amounts tend to matter in proportion to their distance from it.
    at_limit = np.minimum(1 + low, 1 - high) < (high - low) / 4
    centre = np.where(at_limit, np.sign(low + high), (lower + upper) / 2)
    radius = np.maximum((upper - lower) * np.where(at_limit, _RADIUS, 1), _LEAST_RADIUS * np.where(at_limit, 1, 3))
    return torch.tensor(np.stack([centre, radius]), dtype=torch.float32)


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
    centre, radius = focus[0], focus[1]
    low, high = (((end - centre) / radius).asinh() for end in (-1, 1))
    return centre, radius, (high + low) / 2, (high - low) / 2
