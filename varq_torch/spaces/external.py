"""These functions read the actions that an external policy returns.

They go by the action space, and never by the type of the container, so lists, tuples, arrays and tensors all serve.
"""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.structure import flat_size, subspaces
from varq_torch.support.errors import InputError
from varq_torch.support.types import Action


def flatten_each(space: Space, actions: Sequence[Action]) -> np.ndarray:
    """Flatten N single actions to an array [N, D], with the parts of a Dict or Tuple side by side."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = [flatten_each(subspace, _entries(space, actions, key)) for key, subspace in subspaces(space)]
        return np.concatenate(parts, axis=1)

    stacked = _as_array(actions)
    if stacked is not None and _has_shape(stacked.shape[1:], (), space):
        return stacked.reshape(len(actions), flat_size(space))

    # The actions differ in form, or one of them is wrong.
    rows = []
    for action in actions:
        array = _as_array(action)
        if array is None or not _has_shape(array.shape, (), space):
            hint = _hint(array, (), space)
            raise InputError(f"An action must be like a sample of {space}; got {action!r:.100}.{hint}")
        rows.append(array.ravel())
    return np.array(rows)


def flatten_batch(space: Space, actions: Action, rows: int) -> np.ndarray:
    """Flatten a batch of actions, laid out as a vector environment takes it, to an array [rows, D]."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = [flatten_batch(subspace, _entry(space, actions, key), rows) for key, subspace in subspaces(space)]
        return np.concatenate(parts, axis=1)

    array = _as_array(actions)
    if array is None or not _has_shape(array.shape, (rows,), space):
        expected = (rows, *(space.shape or ()))
        got = f"{actions!r:.100}" if array is None else f"the shape {array.shape}"
        raise InputError(
            f"Each of {rows} episodes needs an action like a sample of {space}, so the shape {expected}; "
            f"got {got}.{_hint(array, (rows,), space)}"
        )
    return array.reshape(rows, flat_size(space))


def stack_actions(space: Space, actions: Sequence[Action]) -> Action:
    """Stack single actions into a batch, with an array [N, D] for each leaf of the space."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return flatten_each(space, actions)

    parts = {key: stack_actions(subspace, _entries(space, actions, key)) for key, subspace in subspaces(space)}
    if isinstance(space, spaces.Dict):
        return parts
    return tuple(parts.values())


def axis_lengths(space: Space) -> set[int]:
    """Return the lengths of the space's axes, dicts and tuples.

    A batch of one of these sizes is ambiguous, since it could be read with its axes swapped.
    """
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return {flat_size(space), *(space.shape or ())}

    lengths = {len(space)}
    for _, subspace in subspaces(space):
        lengths |= axis_lengths(subspace)
    return lengths


def _entry(space: spaces.Dict | spaces.Tuple, action: Action, key: str | int) -> Action:
    """Return one part of a compound action, or explain why it has none."""
    try:
        if isinstance(space, spaces.Tuple) and len(action) != len(space):
            raise InputError(f"An action must be like a sample of {space}, and this one has {len(action)} parts.")
        return action[key]
    except (LookupError, TypeError):
        raise InputError(f"An action must be like a sample of {space}, and this one lacks the part {key!r}.") from None


def _entries(space: spaces.Dict | spaces.Tuple, actions: Sequence[Action], key: str | int) -> list[Action]:
    return [_entry(space, action, key) for action in actions]


def _as_array(value: object) -> np.ndarray | None:
    """Convert numbers in any containers to one float array. Return None if they are ragged, or are not numbers."""
    torch = sys.modules.get("torch")  # If torch was never imported, this cannot be a tensor.
    if torch and isinstance(value, torch.Tensor):
        return value.detach().to("cpu").double().numpy()
    if isinstance(value, Mapping):
        return None

    try:
        return np.asarray(value, float)
    except (TypeError, ValueError, RuntimeError):
        if not isinstance(value, list | tuple):
            return None

    # The container may hold tensors that NumPy cannot convert by itself.
    parts: list[np.ndarray] = []
    for item in value:
        part = _as_array(item)
        if part is None or (parts and part.shape != parts[0].shape):
            return None
        parts.append(part)
    return np.array(parts)


def _has_shape(shape: tuple[int, ...], batch_shape: tuple[int, ...], space: Space) -> bool:
    """Return whether `shape` is `batch_shape` followed by the space's shape, or by its flat size.

    Axes of length 1 are ignored, since they do not change the order of the numbers.
    """
    shaped = (*batch_shape, *(space.shape or ()))
    flat = (*batch_shape, flat_size(space))
    return _squeeze(shape) in (_squeeze(shaped), _squeeze(flat))


def _squeeze(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _hint(array: np.ndarray | None, batch_shape: tuple[int, ...], space: Space) -> str:
    """Return a sentence on the likely cause of a wrong shape, or an empty string."""
    if array is None:
        return ""
    if np.isnan(array).any():  # `predict` returns (action, None), and None has become NaN.
        return " If that is what a model's predict gives, pass the model itself."
    if isinstance(space, spaces.Discrete) and array.shape == (*batch_shape, space.n):
        return " If those are scores of the actions, take their argmax."
    if batch_shape and array.shape == (flat_size(space), *batch_shape):
        return " If those are columns, join them with np.column_stack."
    return ""
