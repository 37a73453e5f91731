"""Reading what someone else's policy returns, by the action space and never by the type that holds it."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from varq_torch.support.errors import InputError


def numbers_of_each(space: Space, actions: Sequence[Any]) -> np.ndarray:
    """Return the numbers [N, width] of N single actions, with the parts of a Dict or Tuple side by side."""
    keys = _keys(space)
    if keys is not None:
        parts = (numbers_of_each(_subspace(space, key), [_part(space, each, key) for each in actions]) for key in keys)
        return np.concatenate(list(parts), axis=1)
    numbers = _as_array(actions)
    if numbers is not None and _fits(numbers.shape[1:], (), space):
        return numbers.reshape(len(actions), _width(space))
    rows = []
    for action in actions:  # they differ in form, or one is wrong
        own = _as_array(action)
        if own is None or not _fits(own.shape, (), space):
            raise InputError(f"An action must be like a sample of {space}; got {action!r:.100}.{_hint(own, (), space)}")
        rows.append(own.ravel())
    return np.array(rows)


def numbers_of_batch(space: Space, actions: Any, rows: int) -> np.ndarray:
    """Return the numbers [rows, width] of a batch of actions that is laid out as a vector environment takes it."""
    keys = _keys(space)
    if keys is not None:
        parts = (numbers_of_batch(_subspace(space, key), _part(space, actions, key), rows) for key in keys)
        return np.concatenate(list(parts), axis=1)
    numbers = _as_array(actions)
    if numbers is None or not _fits(numbers.shape, (rows,), space):
        got = f"{actions!r:.100}" if numbers is None else f"the shape {numbers.shape}"
        raise InputError(
            f"Each of {rows} episodes needs an action like a sample of {space}, so the shape "
            f"{(rows, *(space.shape or ()))}; got {got}.{_hint(numbers, (rows,), space)}"
        )
    return numbers.reshape(rows, _width(space))


def as_batch(space: Space, actions: Sequence[Any]) -> Any:
    """Return single actions laid out as a batch."""
    keys = _keys(space)
    if keys is None:
        return numbers_of_each(space, actions)
    parts = {key: as_batch(_subspace(space, key), [_part(space, each, key) for each in actions]) for key in keys}
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values())


def sizes_in(space: Space) -> set[int]:
    """Return the lengths of the space's axes and tuples. A batch of such a size could be read the wrong way round."""
    keys = _keys(space)
    if keys is None:
        return {_width(space), *(space.shape or ())}
    return {len(keys)}.union(*(sizes_in(_subspace(space, key)) for key in keys))


def _keys(space: Space) -> list[Any] | None:
    if isinstance(space, spaces.Dict):
        return list(space.spaces)
    if isinstance(space, spaces.Tuple):
        return list(range(len(space)))
    return None


def _subspace(space: Space, key: Any) -> Space:
    assert isinstance(space, spaces.Dict | spaces.Tuple)
    return space.spaces[key]


def _part(space: Space, action: Any, key: Any) -> Any:
    try:
        if isinstance(space, spaces.Tuple) and len(action) != len(space):
            raise InputError(f"An action must be like a sample of {space}, and this one has {len(action)} parts.")
        return action[key]
    except (LookupError, TypeError):
        raise InputError(f"An action must be like a sample of {space}, and this one lacks the part {key!r}.") from None


def _width(space: Space) -> int:
    return math.prod(space.shape or ())


def _as_array(value: Any) -> np.ndarray | None:
    """Return numbers in any containers as one array, or None if they are ragged or are no numbers."""
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):
        return value.detach().to("cpu").double().numpy()
    if isinstance(value, Mapping):
        return None
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError, RuntimeError):  # they may be tensors that NumPy cannot take
        if not isinstance(value, list | tuple):
            return None
    parts = [_as_array(each) for each in value]
    if any(each is None or each.shape != np.shape(parts[0]) for each in parts):  # type: ignore[arg-type]
        return None
    return np.array(parts)


def _fits(shape: tuple[int, ...], batch: tuple[int, ...], space: Space) -> bool:
    """Return whether the shape is the space's own or flat, after the `batch`. Axes of length 1 change no order."""
    wanted = (*batch, *(space.shape or ())), (*batch, _width(space))
    return _squeezed(shape) in map(_squeezed, wanted)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _hint(numbers: np.ndarray | None, batch: tuple[int, ...], space: Space) -> str:
    if numbers is None:
        return ""
    if np.isnan(numbers).any():  # as None becomes
        return " If that is what a model's predict gives, pass the model itself."
    if isinstance(space, spaces.Discrete) and numbers.shape == (*batch, space.n):
        return " If those are scores of the actions, take their argmax."
    if batch and numbers.shape == (_width(space), *batch):
        return " If those are columns, join them with np.column_stack."
    return ""
