"""An action codec converts between the actions of a learner and those of an environment, and reads action masks.

| Codec | Action space | The learner's action |
|---|---|---|
| `DiscreteActions` | Discrete, or a MultiDiscrete or MultiBinary small enough to list | An index from 0 |
| `ContinuousActions` | Box, and any other space that is not listed | A vector in [−1, 1] |
| `MixedActions` | A Dict or Tuple with discrete parts | A vector in [−1, 1], then a one-hot choice |
| `RawActions` | That of either of the last two, under an external policy | The environment's own numbers |
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.batches import Nested, take_rows
from varq_torch.spaces.structure import KeyPath, all_leaves, flat_size, subspaces
from varq_torch.support.errors import InputError
from varq_torch.support.types import Action

# A MultiDiscrete or MultiBinary space with more combinations than this is learned as continuous.
MAX_COMBINATIONS = 4096

# Beside continuous actions the limit is lower, since the critic has to value the proposals of every choice.
MAX_CHOICES = 128

# A Box with a bound beyond this only pretends to have one.
_MAX_BOUND = 1e15

_DISCRETE_SPACES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class DiscreteActions:
    """This codec numbers the members of a Discrete, MultiDiscrete or MultiBinary space from 0.

    The last part of a compound action varies fastest.

    Args:
        space: The environment's action space.
        ids: The id that a log gives each action. With them, an index is decoded to its id.

    Attributes:
        count: The number of actions.
        is_plain_discrete: True for a Discrete space, whose actions have only one part.
    """

    dimension = 0
    continuous_dimension = 0

    def __init__(self, space: Space, ids: np.ndarray | None = None) -> None:
        self.space = space
        self._ids = ids
        self._sizes = _part_sizes(space)
        self.count = math.prod(self._sizes)
        self.is_plain_discrete = isinstance(space, spaces.Discrete)

        # A mask of this shape can be used as it is.
        self._ready_mask_shape = None
        if self.is_plain_discrete and ids is None:
            self._ready_mask_shape = (self.count,)

    def placeholder(self, episodes: int) -> np.ndarray:
        """Return a batch of actions to fill in, all with the index 0."""
        return np.zeros(episodes, np.int64)

    def sample(self, rng: np.random.Generator, mask: np.ndarray | None) -> np.ndarray:
        """Draw the index of one valid action uniformly."""
        valid = np.arange(self.count) if mask is None else np.flatnonzero(mask)
        return valid[int(rng.random() * len(valid))]

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        """Return the first action that each row of `mask` [B, count] allows."""
        return mask.argmax(axis=1)

    def allows(self, mask: np.ndarray, action: np.ndarray) -> bool:
        """Return whether `mask` [count] allows the action with this index."""
        return bool(mask[action])

    def mask_index(self, actions: np.ndarray) -> np.ndarray:
        """Return the position of each action in a mask."""
        return actions

    def decode(self, actions: np.ndarray) -> np.ndarray:
        """Convert indices [B] to a batch [B, ...] of the environment's actions."""
        if self._ids is not None:
            return self._ids[actions]

        start = getattr(self.space, "start", 0)
        if self.is_plain_discrete:
            return (actions + start).astype(self.space.dtype)

        parts = np.stack(np.unravel_index(actions, self._sizes), axis=1)
        shape = self.space.shape or ()
        return (parts.reshape(-1, *shape) + start).astype(self.space.dtype)

    def decode_each(self, actions: np.ndarray) -> list[Action]:
        """Convert indices [B] to a list of the environment's actions."""
        batch = self.decode(actions)
        return list(batch) if batch.ndim > 1 else batch.tolist()

    def encode(self, env_actions: np.ndarray) -> np.ndarray:
        """Convert the environment's actions [B, parts] to indices [B], and refuse any that is not in the space."""
        parts = env_actions - np.ravel(getattr(self.space, "start", 0))
        is_wrong = (parts < 0) | (parts >= self._sizes) | (parts % 1 != 0)
        wrong_rows = np.flatnonzero(is_wrong.any(axis=1))
        if len(wrong_rows):
            shown = ", ".join(f"{part:g}" for part in env_actions[wrong_rows[0]])
            raise InputError(f"The action {shown} is not in {self.space}.")
        return np.ravel_multi_index(tuple(parts.T.astype(np.int64)), self._sizes)

    def accepts_mask_size(self, size: int) -> bool:
        """Return whether a mask may have `size` flags: one for each action, or one for each value of each part."""
        return size in (self.count, sum(self._sizes))

    def is_nested_mask(self, mask: object) -> bool:
        """Return False, since only the mask of a Dict or Tuple space can be nested."""
        return False

    def read_mask(self, given: Nested, source: str) -> np.ndarray:
        """Convert a user's mask, or a batch of them, to flags [..., count].

        Args:
            given: A flag for each action, or the flags of each part, side by side or in a tuple. Where both forms
                have the same length, it is read by parts, as sb3-contrib does.
            source: What to call the mask in an error message.
        """
        if type(given) is np.ndarray and given.shape == self._ready_mask_shape and given.dtype.kind in "bi":
            return given.astype(bool)

        mask = self._as_flags(given, source)
        size = mask.shape[-1]
        ids = self._ids
        if ids is not None and ids.dtype.kind == "i" and size > ids[-1] >= ids[0] >= 0:
            return mask[..., ids]  # The mask covers an environment's actions, of which the log has only some.

        if not self.accepts_mask_size(size):
            by_parts = "" if self.is_plain_discrete else f", or {sum(self._sizes)} for their parts"
            raise InputError(f"{source} has {size} entries for {self.count} actions{by_parts}.")
        if self.is_plain_discrete or size != sum(self._sizes):
            return mask
        return self._combine_part_masks(mask)

    def _as_flags(self, given: Nested, source: str) -> np.ndarray:
        """Convert a mask to one boolean array, joining the masks of the parts if they come in a tuple or a list."""
        try:
            may_be_by_parts = not self.is_plain_discrete and isinstance(given, tuple | list)
            if may_be_by_parts and [np.size(part) for part in given] == self._sizes:
                given = np.concatenate([np.ravel(part) for part in given])
            return np.atleast_1d(np.asarray(given, dtype=bool))
        except (TypeError, ValueError):
            raise InputError(f"{source} is not an array of flags: {given!r:.200}") from None

    def _combine_part_masks(self, mask: np.ndarray) -> np.ndarray:
        """Allow each combination whose parts are all allowed by `mask`, which holds the parts' flags side by side."""
        batch_shape = mask.shape[:-1]
        combined = np.ones((*batch_shape, 1), bool)
        for part in np.split(mask, np.cumsum(self._sizes)[:-1], axis=-1):
            pairs = combined[..., :, None] & part[..., None, :]
            combined = pairs.reshape(*batch_shape, -1)
        return combined


class ContinuousActions:
    """This codec maps vectors in [−1, 1] to a Box, a MultiDiscrete too large to list, or a Dict or Tuple of them.

    Integer parts are rounded. These actions cannot be masked.

    Attributes:
        low: The lower bound of each number of the flattened space.
        high: The upper bound of each number.
        whole: 1.0 for each number that is an integer, and 0.0 for the others.
        dimension: The length of the learner's action.
        continuous_dimension: The number of its leading entries that an actor proposes.
    """

    is_plain_discrete = False
    count = 1

    def __init__(self, space: Space) -> None:
        self.space = space
        bounds = [_bounds(leaf) for _, leaf in all_leaves(space)]
        if not any(len(low) for low, _, _ in bounds):
            raise InputError(f"The action space {space} holds nothing to choose.")

        lows, highs, wholes = zip(*bounds, strict=True)
        self.low = np.concatenate(lows)
        self.high = np.concatenate(highs)
        self.whole = np.concatenate(wholes)
        self.dimension = len(self.low)
        self.continuous_dimension = len(self.low)

    def placeholder(self, episodes: int) -> np.ndarray:
        """Return a batch of actions to fill in, all in the middle of the range."""
        return np.zeros((episodes, self.dimension), np.float32)

    def sample(self, rng: np.random.Generator, mask: np.ndarray | None) -> np.ndarray:
        """Draw one action [dimension] uniformly."""
        return rng.uniform(-1, 1, self.dimension).astype(np.float32)

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        """Return a valid action for each row of `mask`. Every continuous action is valid."""
        return self.placeholder(len(mask))

    def allows(self, mask: np.ndarray, action: np.ndarray) -> bool:
        """Return whether `mask` allows the action. It allows every continuous one."""
        return True

    def to_env_units(self, actions: Any, constant: Callable[[np.ndarray], Any] = np.asarray) -> Any:
        """Rescale the learner's actions to the bounds of the space, flattened. Each integer gets an equal share.

        Args:
            actions: [..., dimension] in float64, as an array or, for ONNX, as a tensor.
            constant: Converts an array of constants to the type of `actions`.
        """
        low = constant(self.low)
        high = constant(self.high)
        whole = constant(self.whole)

        fraction = (actions + 1) / 2
        unrounded = (low - whole / 2) * (1 - fraction) + (high + whole / 2) * fraction
        rounded = whole * unrounded.round() + (1 - whole) * unrounded
        return rounded.clip(low, high)

    def decode(self, actions: np.ndarray) -> Action:
        """Convert actions [B, dimension] to the environment's batch: an array [B, ...], or a dict or tuple of them."""
        flat = self.to_env_units(actions.astype(np.float64))
        batch, _ = _unflatten(self.space, flat)
        return batch

    def decode_each(self, actions: np.ndarray) -> list[Action]:
        """Convert actions [B, dimension] to a list of the environment's actions."""
        batch = self.decode(actions)
        return [take_rows(batch, row) for row in range(len(actions))]

    def accepts_mask_size(self, size: int) -> bool:
        """Return whether a mask may have `size` flags."""
        return False

    def is_nested_mask(self, mask: object) -> bool:
        """Return whether `mask` is nested like the action space, with an entry for each part."""
        return False

    def read_mask(self, given: Nested, source: str) -> np.ndarray:
        """Refuse any mask. `source` is what the error message calls it."""
        raise InputError(
            f"{source} cannot be heeded: the actions {self.space} are learned as continuous actions, which have no "
            "mask. Let the environment cut an action to what is allowed, or make the choices that matter a Discrete "
            "part."
        )


class MixedActions(ContinuousActions):
    """This codec serves a Dict or Tuple with discrete parts, and treats their values as unordered.

    Each combination of the discrete parts is one of `count` choices. The learner's action holds the continuous
    entries, followed by a one-hot vector for the choice. A mask applies to the choices.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._discrete_leaves = [(path, leaf) for path, leaf in all_leaves(space) if isinstance(leaf, _DISCRETE_SPACES)]
        sizes = np.array([size for _, leaf in self._discrete_leaves for size in _part_sizes(leaf)])
        self._choices = DiscreteActions(spaces.MultiDiscrete(sizes))

        is_discrete = _discrete_columns(space)
        continuous = int((~is_discrete).sum())
        self.count = self._choices.count
        self.continuous_dimension = continuous
        self.dimension = continuous + self.count

        # This matrix turns an action into one number in [−1, 1] for each column of the flattened space. A choice puts
        # each discrete part in the middle of its value's share of that range.
        combinations = self._choices.decode(np.arange(self.count))
        self._to_columns = np.zeros((self.dimension, len(is_discrete)))
        self._to_columns[:continuous, ~is_discrete] = np.eye(continuous)
        self._to_columns[continuous:, is_discrete] = (2 * combinations + 1) / sizes - 1

    def sample(self, rng: np.random.Generator, mask: np.ndarray | None) -> np.ndarray:
        one_hot = np.arange(self.count) == self._choices.sample(rng, mask)
        continuous = rng.uniform(-1, 1, self.continuous_dimension)
        return np.concatenate([continuous, one_hot]).astype(np.float32)

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        """Return an action with the first choice that each row of `mask` [B, count] allows."""
        continuous = np.zeros((len(mask), self.continuous_dimension))
        one_hot = np.eye(self.count)[mask.argmax(axis=1)]
        return np.hstack([continuous, one_hot]).astype(np.float32)

    def allows(self, mask: np.ndarray, action: np.ndarray) -> bool:
        """Return whether `mask` [count] allows the choice that `action` [dimension] makes."""
        choice = action[self.continuous_dimension :].argmax()
        return bool(mask[choice])

    def to_env_units(self, actions: Any, constant: Callable[[np.ndarray], Any] = np.asarray) -> Any:
        return super().to_env_units(actions @ constant(self._to_columns), constant)

    def accepts_mask_size(self, size: int) -> bool:
        return self._choices.accepts_mask_size(size)

    def is_nested_mask(self, mask: object) -> bool:
        if isinstance(self.space, spaces.Tuple) and isinstance(mask, tuple) and len(mask) == len(self.space):
            return not all(map(np.isscalar, mask))
        return isinstance(mask, Mapping)

    def read_mask(self, given: Nested, source: str) -> np.ndarray:
        """Convert a user's mask, or a batch of them, to flags [..., count] for the choices.

        It is either nested as the space's own `sample` takes it, or it is the mask of a MultiDiscrete space that is
        made of the discrete parts.
        """
        if not self.is_nested_mask(given):
            return self._choices.read_mask(given, source)

        parts = []
        for path, leaf in self._discrete_leaves:
            try:
                parts.append(_leaf_flags(given, path, leaf))
            except (LookupError, TypeError, ValueError):
                raise InputError(f"{source} has no flags for the part {path} of the action: {given!r:.200}") from None

        batch_shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        batch_of_false = np.zeros((*batch_shape, 1), bool)  # Or-ing with it broadcasts a part over the batch.
        side_by_side = np.concatenate([part | batch_of_false for part in parts], axis=-1)
        return self._choices.read_mask(side_by_side, source)


class RawActions(ContinuousActions):
    """This codec passes on an external policy's actions as they are, without rescaling or rounding them.

    An action is the environment's own numbers, flattened. Masks are read as the learner's `codec` reads them.
    """

    def __init__(self, codec: ContinuousActions) -> None:
        super().__init__(codec.space)
        self._codec = codec
        self._is_discrete = _discrete_columns(codec.space)
        self.count = codec.count

    def placeholder(self, episodes: int) -> np.ndarray:
        action = self._codec.to_env_units(self._codec.placeholder(1).astype(float))
        return np.tile(action, (episodes, 1))

    def first_valid(self, mask: np.ndarray) -> np.ndarray:
        """Return an action with the first choice that each row of `mask` [B, count] allows."""
        assert isinstance(self._codec, MixedActions), "only choices can be masked"
        return self._codec.to_env_units(self._codec.first_valid(mask).astype(float))

    def mask_index(self, actions: np.ndarray) -> np.ndarray:
        """Return the position in a mask of each action's combination of discrete parts."""
        parts = (actions - self.low)[:, self._is_discrete].astype(np.int64)
        sizes = (self.high - self.low + 1)[self._is_discrete].astype(np.int64)
        return np.ravel_multi_index(tuple(parts.T), sizes)

    def to_env_units(self, actions: Any, constant: Callable[[np.ndarray], Any] = np.asarray) -> Any:
        return actions

    def encode(self, env_actions: np.ndarray) -> np.ndarray:
        """Check the environment's actions [B, dimension], and return them. A Box's numbers may exceed its bounds."""
        is_outside = self._is_discrete & ((env_actions < self.low) | (env_actions > self.high))
        is_fractional = self.whole * env_actions % 1 != 0
        is_wrong = is_outside | is_fractional
        if is_wrong.any():
            row, column = np.argwhere(is_wrong)[0]
            leaf = _leaf_of_each_column(self.space)[column]
            raise InputError(f"The action {env_actions[row, column]:g} is not in {leaf}.")
        return env_actions

    def accepts_mask_size(self, size: int) -> bool:
        return self._codec.accepts_mask_size(size)

    def is_nested_mask(self, mask: object) -> bool:
        return self._codec.is_nested_mask(mask)

    def read_mask(self, given: Nested, source: str) -> np.ndarray:
        """Convert a user's mask, or a batch of them, to flags [..., count] for the choices."""
        return self._codec.read_mask(given, source)


ActionCodec: TypeAlias = DiscreteActions | ContinuousActions


def make_action_codec(space: Space, ids: np.ndarray | None = None, choices: bool = True) -> ActionCodec:
    """Return the codec with which a learner acts in `space`.

    Args:
        space: The environment's action space.
        ids: The id that a log gives each discrete action.
        choices: With False, the discrete parts of a Dict or Tuple are learned as ranges of integers.
    """
    if isinstance(space, spaces.Discrete) or 0 < math.prod(_part_sizes(space)) <= MAX_COMBINATIONS:
        return DiscreteActions(space, ids)
    if choices and 1 < count_choices(space) <= MAX_CHOICES:
        return MixedActions(space)
    return ContinuousActions(space)


def count_choices(space: Space) -> int:
    """Count the combinations of the discrete parts of a Dict or Tuple. Any other space has 1."""
    count = 1
    for path, leaf in all_leaves(space):
        if path and isinstance(leaf, _DISCRETE_SPACES):
            count *= math.prod(_part_sizes(leaf))
    return count


def _part_sizes(space: Space) -> list[int]:
    """Return the number of values of each part of a discrete space, or [0] for any other space."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist()
    if isinstance(space, spaces.MultiBinary):
        return [2] * math.prod(space.shape)
    return [0]


def _bounds(leaf: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower and the upper bound of each number of a leaf, and 1.0 for each that is an integer."""
    if isinstance(leaf, spaces.Box):
        low = leaf.low.astype(np.float64)
        high = leaf.high.astype(np.float64)
        largest = max(np.abs(low).max(initial=0), np.abs(high).max(initial=0))
        if not leaf.is_bounded() or largest > _MAX_BOUND:
            raise InputError(
                f"The action space {leaf} has no limits. Give it those that make sense: gymnasium.wrappers."
                "TransformAction(env, lambda action: action, gymnasium.spaces.Box(low, high, shape))."
            )
    elif isinstance(leaf, spaces.Discrete):
        low = np.asarray(leaf.start, np.float64)
        high = low + leaf.n - 1
    elif isinstance(leaf, spaces.MultiDiscrete):
        low = np.asarray(leaf.start, np.float64)
        high = low + leaf.nvec - 1
    elif isinstance(leaf, spaces.MultiBinary):
        low = np.zeros(leaf.shape)
        high = np.ones(leaf.shape)
    else:
        raise InputError(
            f"The action space {leaf} is not supported. Wrap the environment in gymnasium.wrappers.TransformAction, so "
            "that it takes Discrete, Box, MultiDiscrete or MultiBinary actions, or a Tuple or Dict of them."
        )

    is_integer = np.dtype(leaf.dtype).kind != "f"
    return np.ravel(low), np.ravel(high), np.full(np.size(low), float(is_integer))


def _leaf_of_each_column(space: Space) -> list[Space]:
    """Return the leaf to which each column of the flattened space belongs."""
    return [leaf for _, leaf in all_leaves(space) for _ in range(flat_size(leaf))]


def _discrete_columns(space: Space) -> np.ndarray:
    """Return a flag for each column of the flattened space, True if its leaf is a discrete space."""
    return np.array([isinstance(leaf, _DISCRETE_SPACES) for leaf in _leaf_of_each_column(space)])


def _leaf_flags(mask: Nested, path: KeyPath, leaf: Space) -> np.ndarray:
    """Return the flags that a nested mask holds for one discrete leaf. A leaf that is None or missing allows all."""
    entry = mask
    for key in path:
        entry = entry.get(key) if isinstance(entry, Mapping) else entry[key]

    if entry is None:
        return np.ones(sum(_part_sizes(leaf)), bool)
    if isinstance(entry, tuple):
        entry = np.concatenate(entry, axis=-1)
    return np.asarray(entry, bool)


def _unflatten(space: Space, columns: np.ndarray) -> tuple[Action, np.ndarray]:
    """Build a batch of the space's members from the first of `columns` [B, n], and return the unused columns too."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        shape = space.shape or ()
        size = math.prod(shape)
        batch = columns[:, :size].reshape(len(columns), *shape).astype(space.dtype)
        return batch, columns[:, size:]

    parts = {}
    for key, part in subspaces(space):
        parts[key], columns = _unflatten(part, columns)
    if isinstance(space, spaces.Dict):
        return parts, columns
    return tuple(parts.values()), columns
