"""Observations that are declared a little wrongly, where their meaning is plain."""

import math
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.observations import is_text


def tidied(space: Space, observation: Any, batch: bool = False) -> Any:
    """With the shape that the space declares, and whole numbers as such. Whatever else is wrong stays so."""
    try:
        if isinstance(space, spaces.Dict):
            return {key: tidied(part, observation[key], batch) for key, part in space.spaces.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(tidied(part, observation[key], batch) for key, part in enumerate(space.spaces))
        if is_text(space):
            return observation
        array, shape = np.asarray(observation), space.shape or ()
        array = array.astype(float) if array.dtype == object else array
        whole = array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == array.round()).all()
        if whole and not isinstance(space, spaces.Box):
            array = array.astype(np.int64)
        return array.reshape((len(array), *shape) if batch and array.size != math.prod(shape) else (1,) * batch + shape)
    except (LookupError, TypeError, ValueError):
        return observation
