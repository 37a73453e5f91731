"""These functions walk the parts of a Gymnasium space, and convert a space to and from JSON.

A leaf is a part of a space that is not a Dict or a Tuple. Its path is the sequence of keys that leads to it.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
from gymnasium import Space, spaces

from varq_torch.exceptions import EnvWarning
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import JsonObject

KeyPath: TypeAlias = tuple[str | int, ...]
NumericSpace: TypeAlias = spaces.Discrete | spaces.Box | spaces.MultiDiscrete | spaces.MultiBinary

# This stands for an observation space that is not known until the first observation shows it.
UNKNOWN_SPACE = spaces.Box(0, 0, (0,))

_NUMERIC_SPACES = (spaces.Discrete, spaces.Box, spaces.MultiDiscrete, spaces.MultiBinary)

# In JSON, each of these is stored as its constructor's arguments.
_CONSTRUCTORS: dict[str, type[Space]] = {
    "Discrete": spaces.Discrete,
    "MultiDiscrete": spaces.MultiDiscrete,
    "MultiBinary": spaces.MultiBinary,
    "Text": spaces.Text,
}


def subspaces(space: spaces.Dict | spaces.Tuple) -> Iterable[tuple[str | int, Space]]:
    """Return the direct parts of a Dict or a Tuple, each with its key or index."""
    if isinstance(space, spaces.Dict):
        return space.spaces.items()
    return enumerate(space.spaces)


def all_leaves(space: Space, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Space]]:
    """Yield each leaf of `space` with its path, whatever the leaf's type."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in subspaces(space):
            yield from all_leaves(part, (*path, key))
    else:
        yield path, space


def numeric_leaves(space: Space) -> Iterator[tuple[KeyPath, NumericSpace]]:
    """Yield the leaves of an observation space that are learned from, with their paths.

    Text inside a Dict or a Tuple is skipped. Any other unsupported leaf raises an `InputError`.
    """
    for path, leaf in all_leaves(space):
        if isinstance(leaf, _NUMERIC_SPACES):
            yield path, leaf
        elif not (path and is_text(leaf)):
            raise InputError(
                f"The observation space {leaf} is not supported. Wrap the environment so that it gives Discrete, Box, "
                "MultiDiscrete or MultiBinary observations, or a Tuple or Dict of them."
            )


def is_text(space: Space) -> bool:
    """Return whether the members of a space are strings."""
    return space.dtype is not None and space.dtype.kind == "U"


def flat_size(leaf: Space) -> int:
    """Return the number of columns that a leaf takes up in a flattened observation or action."""
    return math.prod(leaf.shape or ())


def check_space(space: Space) -> None:
    """Refuse an unsupported observation space, and warn of any text in it, which the Q-function will not see."""
    if not list(numeric_leaves(space)):
        raise InputError(f"The observation space {space} holds no numbers. Wrap the environment so that it gives some.")

    text_keys = [repr(path[-1]) for path, leaf in all_leaves(space) if is_text(leaf)]
    if text_keys:
        warn(f"Text is not learned from, so the observation's {', '.join(text_keys)} is left out.", EnvWarning)


def position_names(space: Space, whole: str = "observation") -> list[str]:
    """Return a name for each column of the flattened space, such as `price` or `book.bids[2]`.

    A space that is not a Dict or a Tuple has no keys, so its columns are named after `whole`.
    """
    names = []
    for path, leaf in numeric_leaves(space):
        name = ".".join(map(str, path)) or whole
        if flat_size(leaf) == 1:
            names.append(name)
        else:
            names += [f"{name}{list(index)}" for index in np.ndindex(leaf.shape or ())]
    return names


def discrete_starts(space: Space) -> np.ndarray:
    """Return the `start` of each column of the flattened space. Columns that are not discrete have 0."""
    starts = [np.resize(getattr(leaf, "start", 0), flat_size(leaf)) for _, leaf in numeric_leaves(space)]
    return np.concatenate(starts)


def layout(space: Space) -> list[tuple[KeyPath, object]]:
    """Return a value that is equal for two observation spaces exactly if they are packed alike.

    The bounds of a Box play no part in it.
    """
    parts: list[tuple[KeyPath, object]] = []
    for path, leaf in numeric_leaves(space):
        if isinstance(leaf, spaces.Box):
            parts.append((path, (leaf.shape, leaf.dtype == np.uint8)))
        else:
            parts.append((path, space_to_json(leaf)))
    return parts


def space_to_json(space: Space, typed: bool = False) -> JsonObject:
    """Describe a space as JSON, from which `space_from_json` builds it again.

    An id means the same in any integer type, so the dtype of a discrete space is included only with `typed`.
    """
    if isinstance(space, spaces.Dict):
        return {"Dict": [[key, space_to_json(part, typed)] for key, part in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": [space_to_json(part, typed) for part in space.spaces]}

    dtype = {}
    if typed and space.dtype != np.int64:
        dtype["dtype"] = str(space.dtype)
    if isinstance(space, spaces.Discrete):
        return {"Discrete": {"n": int(space.n), "start": int(space.start), **dtype}}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": {"nvec": space.nvec.tolist(), "start": space.start.tolist(), **dtype}}

    if isinstance(space, spaces.MultiBinary):
        return {"MultiBinary": {"n": list(space.shape)}}
    if is_text(space):
        return {"Text": {"max_length": 1}}

    assert isinstance(space, spaces.Box)
    low = _bound_to_json(space.low)
    high = _bound_to_json(space.high)
    return {"Box": {"low": low, "high": high, "shape": list(space.shape), "dtype": str(space.dtype)}}


def space_from_json(data: JsonObject) -> Space:
    """Build the space that `space_to_json` has described."""
    [(kind, content)] = data.items()
    if kind == "Dict":
        return spaces.Dict([(key, space_from_json(part)) for key, part in content])
    if kind == "Tuple":
        return spaces.Tuple([space_from_json(part) for part in content])
    if kind == "Box":
        shape = content["shape"]
        dtype = np.dtype(content["dtype"])
        low = _bound_from_json(content["low"], shape, dtype)
        high = _bound_from_json(content["high"], shape, dtype)
        return spaces.Box(low, high, shape, dtype.type)
    return _CONSTRUCTORS[kind](**content)


def _bound_to_json(bound: np.ndarray) -> list[str]:
    """Write a Box's bound as strings, since JSON has no infinity. Equal entries are written only once."""
    values = bound.ravel().astype(_widest(bound.dtype))
    if (values == values[:1]).all():
        values = values[:1]
    return [str(value) for value in values]


def _bound_from_json(values: list[str], shape: list[int], dtype: np.dtype) -> np.ndarray:
    parsed = np.array(values, _widest(dtype))
    return np.resize(parsed, shape).astype(dtype)


def _widest(dtype: np.dtype) -> type[np.number]:
    return np.float64 if dtype.kind == "f" else np.int64
