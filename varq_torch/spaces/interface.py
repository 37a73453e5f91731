"""How an environment's observations, actions and masks meet a Q-function."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import Space, spaces

from varq_torch.csvs.columns import plain_title
from varq_torch.spaces.actions import Actions, actions_of
from varq_torch.spaces.amounts import Amounts
from varq_torch.spaces.observations import pack, pack_each, position_names, space_from_json, space_to_json
from varq_torch.support.errors import InputError

_MASK_KEYS = ("action_mask", "mask")
_ARRAYS = ("observation_offset", "state_ids", "action_ids")


@dataclass(eq=False)
class Interface:
    """A run saves it, so that its policy reads observations as it did in training."""

    observation_space: Space
    action_space: Space
    mask_key: str | None = None  # the entry of a Dict observation that is a mask
    masked: bool = False  # whether masks come beside the observations, as soon as one has
    offset: np.ndarray | None = field(default=None, repr=False)  # comes off the flattened observation
    state_ids: np.ndarray | None = None  # a log's, sorted; any other id is the state after them
    action_ids: np.ndarray | None = None  # a log's
    columns: list[str] | None = None  # the names of a log's observation, or of its state
    offered: list[str] | None = None  # the same with those that were left out, if any were

    @classmethod
    def of(cls, observation_space: Space, action_space: Space) -> Self:
        actions = actions_of(action_space)
        parts = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {}
        keys = [key for key in _MASK_KEYS if key in parts and _holds_a_mask(parts[key], key, actions)]
        return cls(observation_space, action_space, keys[0] if keys else None)

    @cached_property
    def actions(self) -> Actions | Amounts:
        return actions_of(self.action_space, self.action_ids)

    def pack(self, observation: Any) -> tuple[np.ndarray, bool]:
        """One observation or a batch as an array [B, ...], and whether it was a single one."""
        observation = self._by_name(observation) if self.columns else observation
        if self.state_ids is None:
            return pack(self.observation_space, observation, self.offset)
        given = np.asarray(observation)
        if given.dtype == np.uint64 or (
            given.dtype.kind == "f" and _all_whole(observation)
        ):  # float64 would round them
            given = np.array(observation, object)
        given = given[:, 0] if given.ndim == 2 and given.shape[1] == 1 else given
        if given.ndim > 1 or not given.size or given.dtype.kind not in "iubfUO" or (given != given).any():
            raise InputError(
                f"The observation must be one of the log's ids, or a batch of them; got {observation!r:.100}."
            )
        names = self.state_ids if given.dtype.kind in "iubf" and self.state_ids.dtype.kind != "U" else self._words
        given = given if names is self.state_ids else given.astype(str)
        order = np.argsort(names, kind="stable")  # they are in order already, unless numbers were turned to words
        places = np.minimum(np.searchsorted(names, given, sorter=order), len(names) - 1)
        return np.atleast_1d(np.where(names[order[places]] == given, order[places], len(names))), not given.ndim

    def _by_name(self, observation: Any) -> Any:
        """A row, a frame or a dictionary, or a list of such rows, in the order of the `columns`."""
        assert self.columns
        if isinstance(observation, list) and observation and _titles(observation[0]):
            return [self._by_name(row) for row in observation]
        titles = _titles(observation)
        if self.state_ids is not None and hasattr(observation, "iloc") and self.columns[0] not in titles:
            titles = titles if len(np.shape(observation)) == 2 and len(titles) > 1 else {}  # a batch, with its labels
        if not titles:
            if self.offered and np.shape(observation)[-1:] == (len(self.offered),):
                return np.asarray(observation)[..., [self.offered.index(name) for name in self.columns]]
            return observation
        keys = [titles.get(name, titles.get(plain_title(name) or name)) for name in self.columns]
        if missing := [name for name, key in zip(self.columns, keys, strict=True) if key is None]:
            raise InputError(
                f"The observation lacks {', '.join(missing)}. The policy reads {', '.join(self.columns)} by name; "
                "a plain array is read in that order."
            )
        parts = [getattr(observation, str(key)) if isinstance(observation, tuple) else observation[key] for key in keys]
        try:
            return parts[0] if self.state_ids is not None else np.stack([np.asarray(each, float) for each in parts], -1)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The observation's {', '.join(self.columns)} must be numbers, equally many: {error}"
            ) from None

    @property
    def names(self) -> list[str]:
        """Of each number of the flattened observation."""
        return self.columns or position_names(self.observation_space)

    @cached_property
    def _words(self) -> np.ndarray:
        return np.asarray(self.state_ids).astype(str)

    def pack_each(self, observations: list[Any]) -> np.ndarray:
        return pack_each(self.observation_space, observations, self.offset)

    def mask_in(self, observation: Any) -> np.ndarray | None:
        """The mask that an observation carries, or each of a batch."""
        if self.mask_key is None:
            return None
        return self.actions.mask(observation[self.mask_key], f"observation[{self.mask_key!r}]")

    def to_json(self) -> dict[str, Any]:
        arrays = self.offset, self.state_ids, self.action_ids
        return {
            "observation_space": space_to_json(self.observation_space),
            "action_space": space_to_json(self.action_space),
            "mask_key": self.mask_key,
            "masked": self.masked,
            "columns": self.columns,
            "offered_columns": self.offered,
            **{name: None if array is None else array.tolist() for name, array in zip(_ARRAYS, arrays, strict=True)},
        }

    @classmethod
    def from_json(cls, described: dict[str, Any]) -> Self:
        observations, actions = (space_from_json(described[name]) for name in ("observation_space", "action_space"))
        offset, states, played = (None if described[name] is None else np.array(described[name]) for name in _ARRAYS)
        named = described["columns"], described["offered_columns"]
        return cls(observations, actions, described["mask_key"], described["masked"], offset, states, played, *named)


def _holds_a_mask(space: Space, key: str, actions: Actions | Amounts) -> bool:
    """An entry that is merely called "mask" may be something else, so its space must allow only 0 to 1."""
    if space.shape is None or len(space.shape) != 1 or not actions.fits(space.shape[0]):
        return False
    if key == "mask" and isinstance(space, spaces.Box):
        return bool(space.low.min() >= 0 and space.high.max() <= 1)
    return True


def _titles(observation: Any) -> dict[str, Any]:
    """The keys of a dictionary, a frame, a row, a named tuple or a record: by their text, and by their plain form."""
    keys = getattr(observation, "_fields", None) or getattr(getattr(observation, "dtype", None), "names", None)
    words = [key for key in keys or getattr(observation, "keys", tuple)() if isinstance(key, str)]
    plain = Counter(map(plain_title, words))
    return {plain_title(key): key for key in words if plain[plain_title(key)] == 1} | {key: key for key in words}


def _all_whole(observation: Any) -> bool:
    return isinstance(observation, list | tuple) and all(isinstance(each, int | np.integer) for each in observation)
