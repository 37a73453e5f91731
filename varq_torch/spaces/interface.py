"""How an environment's observations, actions and masks meet a Q-function."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import Space, spaces

from varq_torch.spaces.actions import Actions, ContinuousActions, actions_of
from varq_torch.spaces.features import (
    Feature,
    Features,
    by_name,
    by_place,
    joined_ids,
    observed,
    spelled_like,
    titles_of,
)
from varq_torch.spaces.observations import (
    leaves,
    pack,
    pack_each,
    position_names,
    space_from_json,
    space_to_json,
    tidied,
    width,
)
from varq_torch.support.errors import InputError, warn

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
    untidy: bool = False  # whether the environment's observations need `tidied`, as soon as one has
    features: Features | None = None  # what a log's columns hold, unless all are plain numbers
    choices: bool = True  # as for `actions_of`

    @classmethod
    def of(cls, observation_space: Space, action_space: Space, choices: bool = True) -> Self:
        actions = actions_of(action_space, choices=choices)
        parts = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {}
        keys = [key for key in _MASK_KEYS if key in parts and _holds_a_mask(parts[key], key, actions)]
        return cls(observation_space, action_space, keys[0] if keys else None, choices=choices)

    @cached_property
    def actions(self) -> Actions | ContinuousActions:
        return actions_of(self.action_space, self.action_ids, self.choices)

    def pack(self, observation: Any) -> tuple[np.ndarray, bool]:
        """One observation or a batch as an array [B, ...], and whether it was a single one."""
        observation = self._by_name(observation) if self.columns else observation
        if self.untidy:
            with suppress(InputError):
                return self.pack_each([tidied(self.observation_space, observation)]), True
            return self.pack_batch(observation), False
        if self.state_ids is None:
            return pack(self.observation_space, observation, self.offset)
        given = np.asarray(observation)
        listed = given.dtype.kind == "f" and isinstance(observation, list | tuple)
        if given.dtype == np.uint64 or (listed and all(isinstance(each, int | np.integer) for each in observation)):
            given = np.array(observation, object)  # float64 would round them
        given = given[:, 0] if given.ndim == 2 and given.shape[1] == 1 else given
        if given.ndim > 1 or not given.size or given.dtype.kind not in "iubfUOMm" or (given != given).any():
            got = f"{observation!r:.100}"
            raise InputError(f"The observation must be one of the log's ids, or a batch of them; got {got}.")
        names = self.state_ids if given.dtype.kind in "iubf" and self.state_ids.dtype.kind != "U" else self._words
        given = given if names is self.state_ids else spelled_like(names, given)
        order = np.argsort(names, kind="stable")  # they are in order already, unless numbers were turned to words
        places = np.minimum(np.searchsorted(names, given, sorter=order), len(names) - 1)
        return np.atleast_1d(np.where(names[order[places]] == given, order[places], len(names))), not given.ndim

    def _by_name(self, observation: Any) -> Any:
        """A log's raw row, or a batch of them, as ids or numbers."""
        columns = self.columns or []
        states = self.state_ids is not None
        features = self.features
        if states and not columns[1:] and hasattr(observation, "iloc"):
            titles = titles_of(observation)
            if columns[0] not in titles and not (len(np.shape(observation)) == 2 and len(titles) > 1):
                return observation  # a batch, with its labels
        parts = by_name(observation, columns)
        if parts is None:
            if features and not features.worded and _has_numbers(observation, len(features.numbers)):
                rows = features.encoded(np.asarray(observation, float).reshape(-1, len(features.numbers)), None)
                return rows if np.ndim(observation) == 2 else rows[0]
            if features or (states and columns[1:]):
                parts = by_place(observation, columns, self.offered)
            elif self.offered and np.shape(observation)[-1:] == (len(self.offered),):
                return np.asarray(observation)[..., [self.offered.index(name) for name in columns]]
            else:
                return observation
        if states:
            return joined_ids(parts) if parts[1:] else parts[0]
        if not features:
            with suppress(TypeError, ValueError):
                return np.stack([np.asarray(each).astype(float, casting="same_kind") for each in parts], -1)
        return observed(features or Features([Feature(name) for name in columns]), parts)

    @property
    def names(self) -> list[str]:
        """Of each number of the flattened observation, as it is given."""
        return self.features.numbers if self.features else self.columns or position_names(self.observation_space)

    @property
    def width(self) -> int:
        """The numbers in a packed observation."""
        return sum(width(leaf) for _, leaf in leaves(self.observation_space))

    @cached_property
    def _words(self) -> np.ndarray:
        return np.asarray(self.state_ids).astype(str)

    def pack_each(self, observations: list[Any]) -> np.ndarray:
        return pack_each(self.observation_space, observations, self.offset)

    def pack_batch(self, batch: Any) -> np.ndarray:
        space = self.observation_space
        return pack(space, tidied(space, batch, batch=True) if self.untidy else batch, self.offset)[0]

    def note_untidy(self, fault: InputError) -> None:
        """For a fault that could be mended."""
        if not self.untidy:
            self.untidy = True
            warn(f"The observations are read as they seem to be meant. {fault}")

    def mask_in(self, observation: Any) -> np.ndarray | None:
        """The mask that an observation carries, or each of a batch."""
        if self.mask_key is None:
            return None
        return self.actions.mask(observation[self.mask_key], f"observation[{self.mask_key!r}]")

    def to_json(self) -> dict[str, Any]:
        arrays = self.offset, self.state_ids, self.action_ids
        return {
            "observation_space": space_to_json(self.observation_space),
            "action_space": space_to_json(self.action_space, typed=True),
            "mask_key": self.mask_key,
            "masked": self.masked,
            "choices": self.choices,
            "untidy": self.untidy,
            "features": self.features and [vars(column) for column in self.features.columns],
            "columns": self.columns,
            "offered_columns": self.offered,
            **{name: None if array is None else array.tolist() for name, array in zip(_ARRAYS, arrays, strict=True)},
        }

    @classmethod
    def from_json(cls, described: dict[str, Any]) -> Self:
        observations, actions = (space_from_json(described[name]) for name in ("observation_space", "action_space"))
        offset, states, played = (None if described[name] is None else np.array(described[name]) for name in _ARRAYS)
        named = described["columns"], described["offered_columns"], described["untidy"]
        features = described["features"] and Features([Feature(**each) for each in described["features"]])
        masks = described["mask_key"], described["masked"]
        return cls(
            observations, actions, *masks, offset, states, played, *named, features, described.get("choices", False)
        )

    @property
    def observation_size(self) -> Any:
        return self.width

    @property
    def observation_names(self) -> Any:
        return self.names

    @property
    def needs_coercion(self) -> Any:
        return self.untidy

    def enable_coercion(self, *args: Any, **kwargs: Any) -> Any:
        return self.note_untidy(*args, **kwargs)


def _holds_a_mask(space: Space, key: str, actions: Actions | ContinuousActions) -> bool:
    """An entry that is merely called "mask" may be something else, so its space must allow only 0 to 1."""
    if space.shape is None or len(space.shape) != 1 or not actions.fits(space.shape[0]):
        return False
    if key == "mask" and isinstance(space, spaces.Box):
        return bool(space.low.min() >= 0 and space.high.max() <= 1)
    return True


def _has_numbers(observation: Any, count: int) -> bool:
    """Whether it is an array of so many numbers, or a batch of them."""
    with suppress(TypeError, ValueError):
        return np.shape(observation)[-1:] == (count,) and np.asarray(observation, float).ndim <= 2
    return False
