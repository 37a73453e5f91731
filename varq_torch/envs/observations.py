"""Observations as the one array that Q-functions and tables take."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.errors import InputError


def pack(space: gymnasium.Space, observation: Any) -> tuple[np.ndarray, bool]:
    """One observation or a batch as an array [B, ...], and whether it was a single one."""
    assert isinstance(space, Discrete)
    array = np.asarray(observation)
    if array.ndim > 1 or not array.size or array.dtype.kind not in "iu":
        raise InputError(f"Expected a whole number or a vector of them as the observation; got {observation!r}.")
    positions = array.reshape(-1).astype(np.int64) - space.start
    if positions.min() < 0 or positions.max() >= space.n:
        raise InputError(f"The observation {observation!r} is not in {space}.")
    return positions, array.ndim == 0
