"""These functions check observations, and pack them into the one array that Q-functions and the replay buffer hold.

The packed form depends on the space:

- Discrete gives int64 [B].
- Box gives [B, *shape], in uint8 if the space is uint8, and otherwise in float32.
- Anything else gives float32 [B, D], with the leaves flattened side by side.

Discrete parts count from 0 in all of them.
"""

import math
from functools import reduce
from operator import getitem

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.structure import KeyPath, NumericSpace, is_text, numeric_leaves
from varq_torch.support.errors import InputError
from varq_torch.support.types import Observation

# When a number lies this many times its range away from 0, float32 has only four digits left for its changes.
_OFFSET_RATIO = 1000

# A reading is an outlier if it lies this many times further from the median than nine in ten of the others do.
_OUTLIER_RATIO = 50.0

# With too few readings to judge by, a column's usual deviation is taken to be its median, or at least this.
_FALLBACK_DEVIATION = 1e3

# The median and the usual deviation come from a sample of about this many numbers, with at least this many rows.
_MAX_SAMPLE_SIZE = 2**21
_MIN_SAMPLE_ROWS = 200

# Beyond this, float64 cannot tell an integer from its neighbours.
_MAX_EXACT_INTEGER = 2**53


def pack(space: Space, observation: Observation, offset: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """Check and pack one observation, or a batch as a vector environment gives it.

    Args:
        space: The space of one observation.
        observation: One observation, or a batch of B.
        offset: [D]. It is subtracted from the flattened observation before that is rounded to float32.

    Returns:
        The packed array [B, ...], and whether `observation` was a single one.
    """
    # This shortcut halves the cost of a policy's usual step.
    if (
        type(observation) is np.ndarray
        and type(space) is spaces.Box
        and observation.shape == space.shape
        and offset is None
        and observation.dtype == space.dtype == np.float32
        and np.isfinite(observation).all()
    ):
        return observation[None].copy(), True

    parts, single = _leaves_of_batch(space, observation)
    return _join(space, parts, offset), single


def pack_each(space: Space, observations: list[Observation], offset: np.ndarray | None = None) -> np.ndarray:
    """Check and pack a list of single observations into one array [B, ...]."""
    return _join(space, _leaves_of_list(space, observations), offset)


def pack_float64(space: Space, batch: Observation) -> np.ndarray:
    """Pack a batch without rounding it to float32. A Box of uint8 stays in uint8."""
    parts, _ = _leaves_of_batch(space, batch)
    if not isinstance(space, spaces.Box):
        flat = [part.reshape(len(part), -1) for part in parts]
        return np.concatenate(flat, axis=1, dtype=np.float64)
    if space.dtype == np.uint8:
        return parts[0]
    return parts[0].astype(np.float64)


def zero_observations(space: Space, count: int) -> np.ndarray:
    """Return `count` packed observations that hold only zeros."""
    shapes = [leaf.shape or () for _, leaf in numeric_leaves(space)]
    parts = [np.zeros((count, *shape)) for shape in shapes]
    return _join(space, parts, offset=None)


def coerce(space: Space, observation: Observation, batch: bool = False) -> Observation:
    """Give an observation, or with `batch` a batch of them, the shapes that its space declares.

    Floats that stand for ids become integers. Whatever cannot be mended is returned as it is, for `pack` to report.
    """
    try:
        if isinstance(space, spaces.Dict):
            return {key: coerce(part, observation[key], batch) for key, part in space.spaces.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(coerce(part, observation[index], batch) for index, part in enumerate(space.spaces))
        if is_text(space):
            return observation
        return _coerce_leaf(space, np.asarray(observation), batch)
    except (LookupError, TypeError, ValueError):
        return observation


def _coerce_leaf(leaf: Space, array: np.ndarray, batch: bool) -> np.ndarray:
    """Convert one leaf of an observation, or of a `batch`, to its space's shape and kind of number."""
    if array.dtype == object:
        array = array.astype(float)
    if array.dtype.kind == "f" and not isinstance(leaf, spaces.Box) and _holds_integers(array):
        array = array.astype(np.int64)

    shape = leaf.shape or ()
    if not batch:
        return array.reshape(shape)
    batch_size = 1 if array.size == math.prod(shape) else len(array)
    return array.reshape(batch_size, *shape)


def _holds_integers(floats: np.ndarray) -> bool:
    return bool((np.abs(floats) < _MAX_EXACT_INTEGER).all() and (floats == floats.round()).all())


def find_offset(space: Space, observations: list[Observation]) -> np.ndarray | None:
    """Find the columns, such as timestamps, that lie so far from 0 that float32 would lose their changes.

    Returns:
        The offset [D] for `pack`, with the median of each such column and 0 elsewhere, or None if there is none.
    """
    offsets = []
    for (_, leaf), part in zip(numeric_leaves(space), _leaves_of_list(space, observations), strict=True):
        columns = part.reshape(len(part), -1).astype(np.float64)
        median = np.median(columns, axis=0)
        spread = np.ptp(replace_outliers(columns), axis=0)

        is_rounded = isinstance(leaf, spaces.Box) and not np.can_cast(leaf.dtype, np.float32)
        limit = np.where(spread > 0, _OFFSET_RATIO * spread, _OFFSET_RATIO**2)
        offsets.append(np.where(is_rounded & (np.abs(median) > limit), median, 0.0))

    offset = np.concatenate(offsets)
    return offset if offset.any() else None


def replace_outliers(columns: np.ndarray) -> np.ndarray:
    """Replace each extreme outlier in `columns` [N, D], such as a sensor's glitch, by its column's median.

    If there is none, the very same array is returned.
    """
    if columns.dtype == np.uint8:
        return columns

    stride = 1 + min(columns.size // _MAX_SAMPLE_SIZE, len(columns) // _MIN_SAMPLE_ROWS)
    sample = columns[::stride].astype(np.float64)
    median = np.median(sample, axis=0)
    deviations = np.sort(np.abs(sample - median), axis=0)

    # Readings that equal the median are not counted, or a flag that is rarely set would look like an outlier.
    off_median = np.count_nonzero(deviations, axis=0)
    skipped = np.maximum(off_median // 10, off_median > 1)
    usual_deviation = deviations[len(sample) - 1 - skipped, np.arange(len(median))]
    fallback = np.maximum(np.abs(median), _FALLBACK_DEVIATION)
    limit = _OUTLIER_RATIO * np.where(off_median > 2, usual_deviation, fallback)

    is_outlier = (columns > median + limit) | (columns < median - limit)
    if not is_outlier.any():
        return columns
    return np.where(is_outlier, median.astype(columns.dtype), columns)


def _leaves_of_batch(space: Space, observation: Observation) -> tuple[list[np.ndarray], bool]:
    """Return a checked array [B, ...] for each leaf of one observation or a batch, and whether it was a single one."""
    parts = []
    batch_shapes = set()
    for path, leaf in numeric_leaves(space):
        shape = leaf.shape or ()
        try:
            array = np.asarray(reduce(getitem, path, observation))
        except (LookupError, TypeError, ValueError):  # The entry is missing or ragged.
            array = np.empty(0)
        if array.ndim == 0 and shape == (1,):
            array = array.reshape(1)

        batch_shape = array.shape[: array.ndim - len(shape)]
        if len(batch_shape) > 1 or array.shape != (*batch_shape, *shape) or array.size == 0:
            raise _shape_error(leaf, path, observation, may_be_batch=True)
        batch_shapes.add(batch_shape)
        parts.append(_check_values(leaf, path, array.reshape(-1, *shape)))

    if len(batch_shapes) != 1:
        raise InputError(f"The parts of the observation differ in batch size: {sorted(batch_shapes)}.")
    return parts, batch_shapes == {()}


def _leaves_of_list(space: Space, observations: list[Observation]) -> list[np.ndarray]:
    """Return a checked array [B, ...] for each leaf of a list of single observations."""
    parts = []
    for path, leaf in numeric_leaves(space):
        shape = leaf.shape or ()
        try:
            entries = observations
            if path:
                entries = [reduce(getitem, path, observation) for observation in observations]
            if shape == (1,):
                entries = list(map(np.atleast_1d, entries))
            array = np.asarray(entries)
        except (LookupError, TypeError, ValueError):  # The entries are missing or ragged.
            array = np.empty(0)

        if array.shape != (len(observations), *shape):
            raise _shape_error(leaf, path, observations[0], may_be_batch=False)
        parts.append(_check_values(leaf, path, array))
    return parts


def _check_values(leaf: NumericSpace, path: KeyPath, array: np.ndarray) -> np.ndarray:
    """Check that ids are in range and other numbers are finite. Return the array, with ids counted from 0."""
    if isinstance(leaf, spaces.Discrete):
        return _check_ids(leaf, path, array, leaf.n)
    if isinstance(leaf, spaces.MultiDiscrete):
        return _check_ids(leaf, path, array, leaf.nvec)

    if array.dtype.kind not in "iubf":
        raise _dtype_error(leaf, path, array, "numbers")
    is_finite = np.isfinite(array)
    if not is_finite.all():
        raise InputError(
            f"{_describe_first_fault(path, array, is_finite)}, which is not finite. Fill it in, as with "
            "gymnasium.wrappers.TransformObservation(env, np.nan_to_num, None)."
        )
    return array


def _check_ids(
    leaf: spaces.Discrete | spaces.MultiDiscrete, path: KeyPath, ids: np.ndarray, count: np.integer | np.ndarray
) -> np.ndarray:
    """Raise an `InputError` unless the ids all belong to their discrete space."""
    if ids.dtype.kind not in "iub":
        raise _dtype_error(leaf, path, ids, "whole numbers")
    in_range = (ids >= leaf.start) & (ids < leaf.start + count)
    if not in_range.all():
        fault = _describe_first_fault(path, ids, in_range)
        raise InputError(f"{fault}, which is not in {leaf}. Declare a space that holds it.")
    return ids - leaf.start


def _join(space: Space, parts: list[np.ndarray], offset: np.ndarray | None) -> np.ndarray:
    """Join the arrays of the leaves into the packed form."""
    if isinstance(space, spaces.Discrete):
        return parts[0].astype(np.int64, copy=False)

    if isinstance(space, spaces.Box):
        packed = parts[0]
        if offset is not None:
            packed = packed - offset.reshape(space.shape)
        return packed.astype(np.uint8 if space.dtype == np.uint8 else np.float32)

    flat = [part.reshape(len(part), -1) for part in parts]
    if offset is None:
        return np.concatenate(flat, axis=1, dtype=np.float32)
    shifted = np.concatenate(flat, axis=1, dtype=np.float64) - offset
    return shifted.astype(np.float32)


def _name_entry(path: KeyPath, index: tuple[np.intp, ...] = ()) -> str:
    """Name an entry of the observation, as the subject of an error message."""
    entry = ".".join(map(str, path))
    if index:
        entry += str([int(position) for position in index])
    return f"The observation's entry {entry}" if entry else "The observation"


def _describe_first_fault(path: KeyPath, array: np.ndarray, is_good: np.ndarray) -> str:
    index = np.unravel_index(np.argmin(is_good), is_good.shape)
    return f"{_name_entry(path, index[1:])} is {array[index]}"


def _dtype_error(leaf: Space, path: KeyPath, array: np.ndarray, expected: str) -> InputError:
    return InputError(
        f"{_name_entry(path)} is not in {leaf}, which holds {expected}: {array[0]!r:.200}. "
        "Convert it, or declare a Box."
    )


def _shape_error(leaf: Space, path: KeyPath, observation: Observation, may_be_batch: bool) -> InputError:
    """Return the error for a leaf of an observation that does not have its space's shape."""
    try:
        found = f"It has the shape {np.shape(reduce(getitem, path, observation))}"
    except (LookupError, TypeError, ValueError):
        found = "It is missing, or ragged"
    nor_batch = ", nor that of a batch" if may_be_batch else ""
    return InputError(
        f"{_name_entry(path)} does not have the shape of {leaf}{nor_batch}. {found}, in {observation!r:.200}. "
        "Declare in observation_space what the environment gives."
    )
