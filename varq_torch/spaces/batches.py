"""These functions index and build batches in Gymnasium's layout: arrays [B, ...], nested in dicts and tuples.

They serve observations, actions and masks alike. A nested mask may have None for a part that it does not restrict.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

# An array or a number, or dicts and tuples of them, nested as the user's space is.
Nested: TypeAlias = Any


def take_rows(batch: Nested, rows: int | np.ndarray) -> Nested:
    """Return one member of a batch, or for an array of `rows` a smaller batch."""
    if isinstance(batch, dict):
        return {key: take_rows(part, rows) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(take_rows(part, rows) for part in batch)
    if batch is None:
        return None
    if isinstance(batch, np.ndarray) and batch.dtype.kind == "f":
        return batch[rows, ...]  # The member of a Box is an array, even if it has no axes.
    return batch[rows]  # The member of a Discrete space must be a scalar, so that it is hashable.


def replace_rows(batch: Nested, rows: np.ndarray, members: Nested) -> Nested:
    """Return a copy of `batch` with the smaller batch `members` in these `rows`.

    Where either of them has None, so does the result.
    """
    if batch is None or members is None:
        return None
    if isinstance(batch, Mapping):
        return {key: replace_rows(part, rows, members[key]) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(replace_rows(part, rows, new) for part, new in zip(batch, members, strict=True))

    dtype = np.result_type(np.asarray(batch), np.asarray(members))
    result = np.array(batch, dtype)
    result[rows] = members
    return result


def stack_batch(members: Sequence[Nested]) -> Nested:
    """Stack single members into a batch."""
    if all(member is None for member in members):
        return None

    first = members[0]
    if isinstance(first, Mapping):
        return {key: stack_batch([member[key] for member in members]) for key in first}
    if isinstance(first, tuple):
        return tuple(stack_batch(parts) for parts in zip(*members, strict=True))
    return np.array(members)
