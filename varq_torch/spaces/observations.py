"""Observations as the one array that Q-functions and the replay buffer hold."""

import math
from collections.abc import Iterator
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from varq_torch.support.errors import InputError, warn

_LEAVES = (spaces.Discrete, spaces.Box, spaces.MultiDiscrete, spaces.MultiBinary)
UNKNOWN = spaces.Box(0, 0, (0,))  # stands for a space that only the first observation will show
_FAR = 1000  # so many spreads from 0, float32 has only four digits left for a number's changes
_WILD = 50.0  # times the distance from the median within which nine in ten of the other readings lie
_MOST_NUMBERS = 2**21  # that are sorted to find those two


def simple_parts(space: Space, path: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    """Each space inside `space` that is no Dict or Tuple, with the keys that lead to it."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            yield from simple_parts(part, (*path, key))
    else:
        yield path, space


def leaves(space: Space) -> Iterator[tuple[tuple, Any]]:
    """The `simple_parts` of an observation. A part that is text is passed over."""
    for path, part in simple_parts(space):
        if isinstance(part, _LEAVES):
            yield path, part
        elif not (path and is_text(part)):
            raise InputError(
                f"The observation space {part} is not supported. Wrap the environment so that it gives Discrete, Box, "
                "MultiDiscrete or MultiBinary observations, or a Tuple or Dict of them."
            )


def is_text(space: Space) -> bool:
    return space.dtype is not None and space.dtype.kind == "U"


def check_space(space: Space) -> None:
    """Refuse one that is not supported, and say which parts will not be seen."""
    if not list(leaves(space)):
        raise InputError(f"The observation space {space} holds no numbers. Wrap the environment so that it gives some.")
    texts = [repr(path[-1]) for path, part in simple_parts(space) if is_text(part)]
    if texts:
        warn(f"Text is not learned from, so the observation's {', '.join(texts)} is left out.")


def position_names(space: Space, whole: str = "observation") -> list[str]:
    """A name for each number of the flattened observation, such as `price` or `book.bids[2]`."""
    return [
        (".".join(map(str, path)) or whole) + (str(list(index)) if width(leaf) > 1 else "")
        for path, leaf in leaves(space)
        for index in np.ndindex(leaf.shape)
    ]


def lowest_ids(space: Space) -> np.ndarray:
    """For each number of the flattened observation, where its Discrete part starts; 0 for any other."""
    return np.concatenate([np.resize(getattr(leaf, "start", 0), width(leaf)) for _, leaf in leaves(space)])


def layout(space: Space) -> list[tuple]:
    """All that decides how an observation is read. A Box's limits do not."""
    parts = ((path, leaf, isinstance(leaf, spaces.Box)) for path, leaf in leaves(space))
    return [(path, (leaf.shape, leaf.dtype == np.uint8) if box else space_to_json(leaf)) for path, leaf, box in parts]


def unrounded(space: Space, batch: Any) -> np.ndarray:
    """A batch as `pack` lays it out, but in the precision that it came in."""
    parts, _ = _batched_parts(space, batch)
    if isinstance(space, spaces.Box):
        return parts[0] if space.dtype == np.uint8 else parts[0].astype(np.float64)
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=np.float64)


def pack(space: Space, observation: Any, offset: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """One observation or a batch as an array [B, ...], and whether it was a single one.

    Discrete gives int64 [B], and Box its own shape in float32, or uint8 if it is so. Anything else gives
    float32 [B, D]: the parts flattened side by side. Discrete parts count from 0.
    """
    usual = type(observation) is np.ndarray and type(space) is spaces.Box and observation.shape == space.shape
    usual = usual and offset is None and observation.dtype == space.dtype == np.float32
    if usual and np.isfinite(observation).all():  # a policy's usual step, at half the cost
        return observation[None].copy(), True
    parts, single = _batched_parts(space, observation)
    return _join(space, parts, offset), single


def _batched_parts(space: Space, observation: Any) -> tuple[list[np.ndarray], bool]:
    parts = []
    batches = set()
    for path, leaf in leaves(space):
        try:
            array = np.asarray(reduce(getitem, path, observation))
        except (LookupError, TypeError, ValueError):  # it is missing, or ragged
            array = np.empty(0)
        array = array.reshape(1) if not array.ndim and leaf.shape == (1,) else array
        batch = array.shape[: array.ndim - len(leaf.shape)]
        if len(batch) > 1 or array.shape != (*batch, *leaf.shape) or not array.size:
            raise _misshapen(leaf, path, observation, ", nor that of a batch")
        batches.add(batch)
        parts.append(_checked(leaf, path, array.reshape(-1, *leaf.shape)))
    if len(batches) != 1:
        raise InputError(f"The parts of the observation differ in batch size: {sorted(batches)}.")
    return parts, batches == {()}


def pack_each(space: Space, observations: list[Any], offset: np.ndarray | None = None) -> np.ndarray:
    """As `pack`, from a list of single observations."""
    return _join(space, _parts(space, observations), offset)


def blank(space: Space, count: int) -> np.ndarray:
    """So many packed observations, all zeros."""
    return _join(space, [np.zeros((count, *leaf.shape)) for _, leaf in leaves(space)], None)


def find_offset(space: Space, observations: list[Any]) -> np.ndarray | None:
    """What to take off each number of the flattened observation, so that float32 keeps its changes; None if nothing."""
    offsets = []
    for (_, leaf), part in zip(leaves(space), _parts(space, observations), strict=True):
        columns = part.reshape(len(part), -1).astype(np.float64)
        centre = np.median(columns, axis=0)
        spread = np.ptp(without_glitches(columns), axis=0)
        wide = isinstance(leaf, spaces.Box) and not np.can_cast(leaf.dtype, np.float32)
        offsets.append(np.where(wide & (np.abs(centre) > np.where(spread > 0, _FAR * spread, _FAR**2)), centre, 0.0))
    offset = np.concatenate(offsets)
    return offset if offset.any() else None


def _parts(space: Space, observations: list[Any]) -> list[np.ndarray]:
    parts = []
    for path, leaf in leaves(space):
        try:
            values = [reduce(getitem, path, each) for each in observations] if path else observations
            array = np.asarray(list(map(np.atleast_1d, values)) if leaf.shape == (1,) else values)
        except (LookupError, TypeError, ValueError):  # they are missing, or ragged
            array = np.empty(0)
        if array.shape != (len(observations), *leaf.shape):
            raise _misshapen(leaf, path, observations[0])
        parts.append(_checked(leaf, path, array))
    return parts


def _called(path: tuple, index: tuple = ()) -> str:
    entry = ".".join(map(str, path)) + (str(list(map(int, index))) if index else "")
    return f"The observation's entry {entry}" if entry else "The observation"


def _misshapen(leaf: Space, path: tuple, observation: Any, nor: str = "") -> InputError:
    try:
        found = f"It has the shape {np.shape(reduce(getitem, path, observation))}"
    except (LookupError, TypeError, ValueError):
        found = "It is missing, or ragged"
    return InputError(
        f"{_called(path)} does not have the shape of {leaf}{nor}. {found}, in {observation!r:.200}. Declare in "
        "observation_space what the environment gives."
    )


def _checked(leaf: Any, path: tuple, array: np.ndarray) -> np.ndarray:
    ids = isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete)
    if array.dtype.kind not in ("iub" if ids else "iubf"):
        raise InputError(
            f"{_called(path)} is not in {leaf}, which holds {'whole numbers' if ids else 'numbers'}: "
            f"{array[0]!r:.200}. Convert it, or declare a Box."
        )
    count = getattr(leaf, "nvec", None) if leaf.shape else getattr(leaf, "n", None)
    good = (array >= leaf.start) & (array < leaf.start + count) if ids else np.isfinite(array)
    if not good.all():
        place = np.unravel_index(np.argmin(good), good.shape)
        found = f"{_called(path, place[1:])} is {array[place]}, which is not"
        if ids:
            raise InputError(f"{found} in {leaf}. Declare a space that holds it.")
        mend = "gymnasium.wrappers.TransformObservation(env, np.nan_to_num, None)"
        raise InputError(f"{found} finite. Fill it in, as with {mend}.")
    return array - leaf.start if ids else array


def _join(space: Space, parts: list[np.ndarray], offset: np.ndarray | None) -> np.ndarray:
    if isinstance(space, spaces.Discrete):
        return parts[0].astype(np.int64, copy=False)
    if isinstance(space, spaces.Box):
        packed = parts[0] if offset is None else parts[0] - offset.reshape(space.shape)
        return packed.astype(np.uint8 if space.dtype == np.uint8 else np.float32)
    flat = [part.reshape(len(part), -1) for part in parts]
    if offset is None:
        return np.concatenate(flat, axis=1, dtype=np.float32)
    return (np.concatenate(flat, axis=1, dtype=np.float64) - offset).astype(np.float32)


def width(leaf: Space) -> int:
    """The columns that a simple space takes up in a packed array."""
    return math.prod(leaf.shape or ())


def space_to_json(space: Space, typed: bool = False) -> dict[str, Any]:
    """Whole numbers mean the same in any type, so theirs is given only if it is to be `typed`."""
    own = {"dtype": str(space.dtype)} if typed and space.dtype != np.int64 else {}
    if isinstance(space, spaces.Dict):
        return {"Dict": [[key, space_to_json(part, typed)] for key, part in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": [space_to_json(part, typed) for part in space.spaces]}
    if isinstance(space, spaces.Discrete):
        return {"Discrete": {"n": int(space.n), "start": int(space.start)} | own}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": {"nvec": space.nvec.tolist(), "start": space.start.tolist()} | own}
    if isinstance(space, spaces.MultiBinary):
        return {"MultiBinary": {"n": list(space.shape)}}
    if is_text(space):
        return {"Text": {"max_length": 1}}
    assert isinstance(space, spaces.Box)
    low, high = (_bound_to_json(bound) for bound in (space.low, space.high))
    return {"Box": {"low": low, "high": high, "shape": list(space.shape), "dtype": str(space.dtype)}}


def _bound_to_json(bound: np.ndarray) -> list[str]:
    """As text, since JSON has no infinity; one entry if all are equal."""
    values = bound.ravel().astype(np.float64 if bound.dtype.kind == "f" else np.int64)
    return [str(value) for value in (values[:1] if (values == values[:1]).all() else values)]


def space_from_json(described: dict[str, Any]) -> Space:
    ((kind, parts),) = described.items()
    if kind == "Dict":
        return spaces.Dict([(key, space_from_json(part)) for key, part in parts])
    if kind == "Tuple":
        return spaces.Tuple([space_from_json(part) for part in parts])
    if kind == "Box":
        shape = parts["shape"]
        dtype = np.dtype(parts["dtype"]).type
        wide = np.float64 if np.dtype(dtype).kind == "f" else np.int64
        low, high = (np.resize(np.array(parts[end], wide), shape).astype(dtype) for end in ("low", "high"))
        return spaces.Box(low, high, shape, dtype)
    simple: dict[str, Any] = {leaf.__name__: leaf for leaf in (*_LEAVES, spaces.Text)}
    return simple[kind](**parts)


def tidied(space: Space, observation: Any, batch: bool = False) -> Any:
    """With the shape that the space declares, and whole numbers as such. Whatever else is wrong stays so."""
    try:
        if isinstance(space, spaces.Dict):
            return {key: tidied(part, observation[key], batch) for key, part in space.spaces.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(tidied(part, observation[key], batch) for key, part in enumerate(space.spaces))
        if is_text(space):
            return observation
        array = np.asarray(observation)
        shape = space.shape or ()
        array = array.astype(float) if array.dtype == object else array
        whole = array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == array.round()).all()
        if whole and not isinstance(space, spaces.Box):
            array = array.astype(np.int64)
        if batch:
            shape = (1 if array.size == math.prod(shape) else len(array), *shape)
        return array.reshape(shape)
    except (LookupError, TypeError, ValueError):
        return observation


def without_glitches(columns: np.ndarray) -> np.ndarray:
    """`columns` [N, D] with the median in place of each wild reading; the same array if there is none."""
    if columns.dtype == np.uint8:
        return columns
    sample = columns[:: 1 + min(columns.size // _MOST_NUMBERS, len(columns) // 200)].astype(np.float64)
    centre = np.median(sample, axis=0)
    distances = np.sort(np.abs(sample - centre), axis=0)
    moved = np.count_nonzero(distances, axis=0)  # a rare flag is no glitch, so those on the median are left out
    usual = distances[len(sample) - 1 - np.maximum(moved // 10, moved > 1), np.arange(len(centre))]
    reach = _WILD * np.where(moved > 2, usual, np.maximum(np.abs(centre), 1e3))
    wild = (columns > centre + reach) | (columns < centre - reach)
    return np.where(wild, centre.astype(columns.dtype), columns) if wild.any() else columns


coerce = tidied
pack_float64 = unrounded
zero_observations = blank
replace_outliers = without_glitches
