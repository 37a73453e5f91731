"""Actions as one numbered list with its masks, or as continuous amounts, whatever their space."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.observations import simple_parts
from varq_torch.support.errors import InputError

MOST_COMBINATIONS = 4096
MOST_CHOICES = 128  # beside amounts, where the critic is asked about each
_CHOICES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def actions_of(space: Space, ids: np.ndarray | None = None, choices: bool = True) -> "Actions | ContinuousActions":
    """Without `choices`, the discrete parts of a Dict or Tuple are ranges of whole numbers."""
    listed = isinstance(space, spaces.Discrete) or 0 < math.prod(_sizes(space)) <= MOST_COMBINATIONS
    if listed:
        return Actions(space, ids)
    return Mixed(space) if choices and 1 < choices_in(space) <= MOST_CHOICES else ContinuousActions(space)


def choices_in(space: Space) -> int:
    """The combinations of the discrete parts of a Dict or Tuple."""
    return math.prod(
        math.prod(_sizes(part)) for path, part in simple_parts(space) if path and isinstance(part, _CHOICES)
    )


def _sizes(space: Space) -> list[int]:
    """The number of choices in each part; [0] if they cannot be counted."""
    if isinstance(space, spaces.MultiBinary):
        return [2] * math.prod(space.shape)
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist()
    return [int(space.n) if isinstance(space, spaces.Discrete) else 0]


class Actions:
    """Numbers the members of a Discrete, MultiDiscrete or MultiBinary space from 0, the last part fastest."""

    width = free = 0  # it has no amounts

    def __init__(self, space: Space, ids: np.ndarray | None = None) -> None:
        """A log's actions go by its `ids`."""
        self._ids = ids
        self._sizes = _sizes(space)
        self.space, self.count = space, math.prod(self._sizes)
        self.simple = isinstance(space, spaces.Discrete)
        self._usual = (self.count,) if self.simple and ids is None else None  # a mask of this shape needs no reading

    def blank(self, episodes: int) -> np.ndarray:
        return np.zeros(episodes, np.int64)

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        return mask.argmax(axis=1)

    def allows(self, mask: np.ndarray, number: Any) -> bool:
        return bool(mask[number])

    def numbered(self, members: np.ndarray) -> np.ndarray:
        """The inverse of `members`, from each action's numbers [B, parts]."""
        parts = members - np.ravel(getattr(self.space, "start", 0))
        if len(wrong := np.flatnonzero(((parts < 0) | (parts >= self._sizes) | (parts % 1 != 0)).any(axis=1))):
            shown = ", ".join(f"{each:g}" for each in members[wrong[0]])
            raise InputError(f"The action {shown} is not in {self.space}.")
        return np.ravel_multi_index(tuple(parts.T.astype(np.int64)), self._sizes)

    def choices_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return each action's place in a mask."""
        return numbers

    def at_random(self, rng: np.random.Generator, mask: np.ndarray | None) -> np.ndarray:
        valid = np.arange(self.count) if mask is None else np.flatnonzero(mask)
        return valid[int(rng.random() * len(valid))]

    def each(self, numbers: np.ndarray) -> list[Any]:
        """The environment's own form of each action."""
        members = self.members(numbers)
        return list(members) if members.ndim > 1 else members.tolist()

    def members(self, numbers: np.ndarray) -> np.ndarray:
        """The environment's own form [B, ...] of the actions with these numbers."""
        start = getattr(self.space, "start", 0)
        if self._ids is not None:
            return self._ids[numbers]
        if self.simple:
            return (numbers + start).astype(self.space.dtype)
        parts = np.stack(np.unravel_index(numbers, self._sizes), axis=1)
        return (parts.reshape(-1, *self.space.shape or ()) + start).astype(self.space.dtype)

    def is_nested(self, mask: Any) -> bool:
        """Whether a mask has an entry for each part of a Dict or Tuple."""
        return False

    def fits(self, width: int) -> bool:
        """Whether a mask may have this many entries."""
        return width in (self.count, sum(self._sizes))

    def mask(self, given: Any, source: str) -> np.ndarray:
        """[..., count] from a mask of the actions, or from one of each part, side by side or in a tuple.

        Where both would have the same length, it is read by parts, as sb3-contrib does.
        """
        if type(given) is np.ndarray and given.shape == self._usual and given.dtype.kind in "bi":
            return given.astype(bool)
        try:
            if not self.simple and isinstance(given, tuple | list) and list(map(np.size, given)) == self._sizes:
                given = np.concatenate([np.ravel(part) for part in given])
            mask = np.atleast_1d(np.asarray(given, dtype=bool))
        except (TypeError, ValueError):
            raise InputError(f"{source} is not an array of flags: {given!r:.200}") from None
        ids = self._ids
        if ids is not None and ids.dtype.kind == "i" and mask.shape[-1] > ids[-1] >= ids[0] >= 0:
            return mask[..., ids]  # over an environment's actions, of which the log has some
        if not self.fits(mask.shape[-1]):
            parts = "" if self.simple else f", or {sum(self._sizes)} for their parts"
            raise InputError(f"{source} has {mask.shape[-1]} entries for {self.count} actions{parts}.")
        if self.simple or mask.shape[-1] != sum(self._sizes):
            return mask
        whole = np.ones((*mask.shape[:-1], 1), bool)
        for part in np.split(mask, np.cumsum(self._sizes)[:-1], axis=-1):
            whole = (whole[..., :, None] & part[..., None, :]).reshape(*mask.shape[:-1], -1)
        return whole

    @property
    def dimension(self) -> Any:
        return self.width

    @property
    def continuous_dimension(self) -> Any:
        return self.free

    @property
    def is_plain_discrete(self) -> Any:
        return self.simple

    def decode(self, *args: Any, **kwargs: Any) -> Any:
        return self.members(*args, **kwargs)

    def decode_each(self, *args: Any, **kwargs: Any) -> Any:
        return self.each(*args, **kwargs)

    def placeholder(self, *args: Any, **kwargs: Any) -> Any:
        return self.blank(*args, **kwargs)

    def sample(self, *args: Any, **kwargs: Any) -> Any:
        return self.at_random(*args, **kwargs)

    def read_mask(self, *args: Any, **kwargs: Any) -> Any:
        return self.mask(*args, **kwargs)

    def is_nested_mask(self, *args: Any, **kwargs: Any) -> Any:
        return self.is_nested(*args, **kwargs)

    def encode(self, *args: Any, **kwargs: Any) -> Any:
        return self.numbered(*args, **kwargs)

    def mask_index(self, *args: Any, **kwargs: Any) -> Any:
        return self.choices_of(*args, **kwargs)


class ContinuousActions:
    """For a Box, a MultiDiscrete too large to list, or a Dict or Tuple of such parts. Whole numbers are rounded."""

    simple, count = False, 1  # no part of it can be masked

    def __init__(self, space: Space) -> None:
        self.space = space
        parts = [_limits(part) for _, part in simple_parts(space)]
        if not parts or not sum(len(part[0]) for part in parts):
            raise InputError(f"The action space {space} holds nothing to choose.")
        self.low, self.high, self.whole = (np.concatenate(each) for each in zip(*parts, strict=True))
        self.width = self.free = len(self.low)  # the columns of an action, and those of them that an actor proposes

    def blank(self, episodes: int) -> np.ndarray:
        return np.zeros((episodes, self.width), np.float32)

    def at_random(self, rng: np.random.Generator, mask: np.ndarray | None) -> np.ndarray:
        return rng.uniform(-1, 1, self.width).astype(np.float32)

    def numbers(self, amounts: Any, constant: Callable[[Any], Any] = np.asarray) -> Any:
        """[..., width] in the environment's units, from float64 arrays, or tensors with constants made by `constant`.

        Each whole number gets an equal share of the range.
        """
        low = constant(self.low)
        high = constant(self.high)
        whole = constant(self.whole)
        share = (amounts + 1) / 2
        free = (low - whole / 2) * (1 - share) + (high + whole / 2) * share
        return (whole * free.round() + (1 - whole) * free).clip(low, high)

    def members(self, amounts: np.ndarray) -> Any:
        """The environment's own form of a batch: an array [B, ...], or a Dict or Tuple of them."""
        return _shaped(self.space, self.numbers(amounts.astype(np.float64)))[0]

    def each(self, amounts: np.ndarray) -> list[Any]:
        """The same, as a list of single actions."""
        members = self.members(amounts)
        return [row_of(members, row) for row in range(len(amounts))]

    def fits(self, width: int) -> bool:
        return False

    def is_nested(self, mask: Any) -> bool:
        return False

    def mask(self, given: Any, source: str) -> np.ndarray:
        raise InputError(
            f"{source} cannot be heeded: the actions {self.space} are learned as amounts, which have no mask. Let the "
            "environment cut an action to what is allowed, or make the choices that matter a Discrete part."
        )

    @property
    def dimension(self) -> Any:
        return self.width

    @property
    def continuous_dimension(self) -> Any:
        return self.free

    @property
    def is_plain_discrete(self) -> Any:
        return self.simple

    def decode(self, *args: Any, **kwargs: Any) -> Any:
        return self.members(*args, **kwargs)

    def decode_each(self, *args: Any, **kwargs: Any) -> Any:
        return self.each(*args, **kwargs)

    def placeholder(self, *args: Any, **kwargs: Any) -> Any:
        return self.blank(*args, **kwargs)

    def sample(self, *args: Any, **kwargs: Any) -> Any:
        return self.at_random(*args, **kwargs)

    def read_mask(self, *args: Any, **kwargs: Any) -> Any:
        return self.mask(*args, **kwargs)

    def is_nested_mask(self, *args: Any, **kwargs: Any) -> Any:
        return self.is_nested(*args, **kwargs)

    def to_env_units(self, *args: Any, **kwargs: Any) -> Any:
        return self.numbers(*args, **kwargs)


class Mixed(ContinuousActions):
    """For a Dict or Tuple with discrete parts, which have no order. Their `count` combinations are the choices.

    An action is its amounts, and then a column for each choice: 1 for the one that is made, and 0 for the rest.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        parts = list(simple_parts(space))
        self._parts = [(path, part) for path, part in parts if isinstance(part, _CHOICES)]
        sizes = np.array([size for _, part in self._parts for size in _sizes(part)])
        self._choices = Actions(spaces.MultiDiscrete(sizes))
        chosen = np.concatenate([np.full(len(_limits(part)[0]), isinstance(part, _CHOICES)) for _, part in parts])
        self.count = self._choices.count
        self.free = int((~chosen).sum())
        self.width = self.free + self.count
        self._unfolding = np.zeros((self.width, len(chosen)))  # to an amount for each part, in the space's order
        self._unfolding[: self.free, ~chosen] = np.eye(self.free)
        self._unfolding[self.free :, chosen] = (2 * self._choices.members(np.arange(self.count)) + 1) / sizes - 1

    def at_random(self, rng: np.random.Generator, mask: np.ndarray | None) -> np.ndarray:
        choice = np.arange(self.count) == self._choices.at_random(rng, mask)
        return np.r_[rng.uniform(-1, 1, self.free), choice].astype(np.float32)

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        return np.c_[np.zeros((len(mask), self.free)), np.eye(self.count)[mask.argmax(axis=1)]].astype(np.float32)

    def allows(self, mask: np.ndarray, action: np.ndarray) -> bool:
        return bool(mask[action[self.free :].argmax()])

    def numbers(self, amounts: Any, constant: Callable[[Any], Any] = np.asarray) -> Any:
        return super().numbers(amounts @ constant(self._unfolding), constant)

    def fits(self, width: int) -> bool:
        return self._choices.fits(width)

    def mask(self, given: Any, source: str) -> np.ndarray:
        """As for a MultiDiscrete space of the discrete parts, or nested as the space's `sample` takes it."""
        if not self.is_nested(given):
            return self._choices.mask(given, source)
        flags = []
        for path, part in self._parts:
            try:
                own = reduce(
                    lambda inner, key: inner.get(key) if isinstance(inner, Mapping) else inner[key], path, given
                )
                own = np.concatenate(own, axis=-1) if isinstance(own, tuple) else own
                flags.append(np.asarray([True] * sum(_sizes(part)) if own is None else own, bool))
            except (LookupError, TypeError, ValueError):
                raise InputError(f"{source} has no flags for the part {path} of the action: {given!r:.200}") from None
        rows = np.broadcast_shapes(*(each.shape[:-1] for each in flags))
        return self._choices.mask(np.concatenate([each | np.zeros((*rows, 1), bool) for each in flags], -1), source)

    def is_nested(self, mask: Any) -> bool:
        if isinstance(self.space, spaces.Tuple) and isinstance(mask, tuple) and len(mask) == len(self.space):
            return not all(map(np.isscalar, mask))
        return isinstance(mask, Mapping)


class AsGiven(ContinuousActions):
    """For a policy that is not ours. An action is the environment's own numbers side by side, so none is rounded."""

    def __init__(self, own: ContinuousActions) -> None:
        super().__init__(own.space)
        self._own, self.count, self.fits, self.mask = own, own.count, own.fits, own.mask  # type: ignore[method-assign]
        self._parts = [part for _, part in simple_parts(self.space) for _ in _limits(part)[0]]  # of each number
        self._is_choice = np.array([isinstance(part, _CHOICES) for part in self._parts])

    def blank(self, episodes: int) -> np.ndarray:
        return np.tile(self._own.numbers(self._own.blank(1).astype(float)), (episodes, 1))

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        return self._own.numbers(self._own.first_valid(mask).astype(float))  # type: ignore[attr-defined]

    def is_nested(self, mask: Any) -> bool:
        return self._own.is_nested(mask)

    def numbers(self, amounts: Any, constant: Callable[[Any], Any] = np.asarray) -> Any:
        return amounts

    def numbered(self, members: np.ndarray) -> np.ndarray:
        """Return the actions' numbers [B, width], checked. Amounts may lie beyond their limits."""
        outside = self._is_choice & ((members < self.low) | (members > self.high))
        wrong = outside | (self.whole * members % 1 != 0)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(f"The action {members[row, column]:g} is not in {self._parts[column]}.")
        return members

    def choices_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the place in a mask of each action's combination of discrete parts."""
        chosen = (numbers - self.low)[:, self._is_choice].astype(np.int64)
        sizes = (self.high - self.low + 1)[self._is_choice].astype(np.int64)
        return np.ravel_multi_index(tuple(chosen.T), sizes)

    def encode(self, *args: Any, **kwargs: Any) -> Any:
        return self.numbered(*args, **kwargs)

    def mask_index(self, *args: Any, **kwargs: Any) -> Any:
        return self.choices_of(*args, **kwargs)


def _limits(part: Any) -> tuple[np.ndarray, ...]:
    """Each number's least and most, and 1 if it is whole."""
    if isinstance(part, spaces.Box):
        low = part.low.astype(np.float64)
        high = part.high.astype(np.float64)
        if not part.is_bounded() or max(np.abs(low).max(initial=0), np.abs(high).max(initial=0)) > 1e15:
            raise InputError(
                f"The action space {part} has no limits. Give it those that make sense: gymnasium.wrappers."
                "TransformAction(env, lambda action: action, gymnasium.spaces.Box(low, high, shape))."
            )
    elif isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
        low = np.asarray(part.start, np.float64)
        high = low + (part.n if isinstance(part, spaces.Discrete) else part.nvec) - 1
    elif isinstance(part, spaces.MultiBinary):
        low = np.zeros(part.shape)
        high = np.ones(part.shape)
    else:
        raise InputError(
            f"The action space {part} is not supported. Wrap the environment in gymnasium.wrappers.TransformAction, so "
            "that it takes Discrete, Box, MultiDiscrete or MultiBinary actions, or a Tuple or Dict of them."
        )
    return np.ravel(low), np.ravel(high), np.full(np.size(low), float(np.dtype(part.dtype).kind != "f"))


def _shaped(space: Any, numbers: np.ndarray) -> tuple[Any, np.ndarray]:
    """The space's members from the first columns of `numbers`, and the columns that are left."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        size = int(np.prod(space.shape))
        return numbers[:, :size].reshape(len(numbers), *space.shape).astype(space.dtype), numbers[:, size:]
    parts = {}
    for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
        parts[key], numbers = _shaped(part, numbers)
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values()), numbers


def row_of(members: Any, row: int | np.ndarray) -> Any:
    """One of a batch, or some, as Gymnasium lays batches out."""
    if isinstance(members, dict):
        return {key: row_of(part, row) for key, part in members.items()}
    if isinstance(members, tuple):
        return tuple(row_of(part, row) for part in members)
    if members is None:  # a part of a nested mask
        return None
    floats = isinstance(members, np.ndarray) and members.dtype.kind == "f"
    return members[row, ...] if floats else members[row]  # a Discrete part must be hashable


def with_rows(batch: Any, rows: np.ndarray, members: Any) -> Any:
    """Return a copy of a batch, with the `members` in these `rows`. Where either is None, the result is too."""
    if batch is None or members is None:
        return None
    if isinstance(batch, Mapping):
        return {key: with_rows(part, rows, members[key]) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(with_rows(part, rows, own) for part, own in zip(batch, members, strict=True))
    changed = np.array(batch, np.result_type(np.asarray(batch), np.asarray(members)))
    changed[rows] = members
    return changed


def batch_of(members: list[Any]) -> Any:
    """The inverse of `row_of`."""
    if all(each is None for each in members):  # a part of a nested mask
        return None
    if isinstance(first := members[0], Mapping):
        return {key: batch_of([each[key] for each in members]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(batch_of, map(list, zip(*members, strict=True))))
    return np.array(members)


DiscreteActions = Actions
MixedActions = Mixed
RawActions = AsGiven
count_choices = choices_in
MAX_CHOICES = MOST_CHOICES
ActionCodec = Actions | ContinuousActions
