"""Actions as one numbered list, whatever their space, and masks over that list."""

import math
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.amounts import Amounts
from varq_torch.support.errors import InputError

MOST_COMBINATIONS = 4096


def actions_of(space: Space, ids: np.ndarray | None = None) -> "Actions | Amounts":
    listed = isinstance(space, spaces.Discrete) or 0 < math.prod(_sizes(space)) <= MOST_COMBINATIONS
    return Actions(space, ids) if listed else Amounts(space)


def _sizes(space: Space) -> list[int]:
    """The number of choices in each part; [0] if they cannot be counted."""
    if isinstance(space, spaces.MultiBinary):
        return [2] * math.prod(space.shape)
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist()
    return [int(space.n) if isinstance(space, spaces.Discrete) else 0]


class Actions:
    """Numbers the members of a Discrete, MultiDiscrete or MultiBinary space from 0, the last part fastest."""

    width = 0  # it has no amounts

    def __init__(self, space: Space, ids: np.ndarray | None = None) -> None:
        """A log's actions go by its `ids`."""
        self._ids, self._sizes = ids, _sizes(space)
        self.space, self.count = space, math.prod(self._sizes)
        self.simple = isinstance(space, spaces.Discrete)
        self._usual = (self.count,) if self.simple and ids is None else None  # a mask of this shape needs no reading

    def blank(self, episodes: int) -> np.ndarray:
        return np.zeros(episodes, np.int64)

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
