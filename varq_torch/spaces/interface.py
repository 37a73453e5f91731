"""The interface says how the observations, actions and masks of an environment or a log reach a Q-function."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from gymnasium import Space, spaces

from varq_torch.exceptions import EnvWarning
from varq_torch.spaces.actions import ActionCodec, make_action_codec
from varq_torch.spaces.features import Feature, Features
from varq_torch.spaces.ids import find_ids, match_spelling, read_ids
from varq_torch.spaces.observations import coerce, pack, pack_each
from varq_torch.spaces.rows import read_numeric_rows, read_state_ids
from varq_torch.spaces.structure import flat_size, numeric_leaves, position_names, space_from_json, space_to_json
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import Json, JsonObject, Observation

# A Dict observation may carry the action mask under one of these keys.
_MASK_KEYS = ("action_mask", "mask")

# These are names for the numbers of the "observation", for those of the "action", and for its discrete "choices".
Names = dict[str, list[str]]


@dataclass(eq=False)
class Interface:
    """An interface packs observations, and holds the codec for actions and masks.

    A run saves it, so that its policy reads observations exactly as they were read in training.

    Attributes:
        observation_space: The space of one observation.
        action_space: The space of one action.
        mask_key: The key under which a Dict observation carries the action mask, if it does.
        masked: True once the environment has given a mask beside an observation.
        offset: What is subtracted from the flattened observation, so that float32 keeps its changes.
        state_ids: The sorted ids of a log's states. Any other id is read as one more state, after them.
        action_ids: The ids of a log's actions.
        columns: The titles of the log's columns that make up an observation or a state.
        offered: The same titles together with those that training left out, if it left any out.
        needs_coercion: True once the environment has given an observation with the wrong shape or type.
        features: How a log's columns are encoded, or None if they all hold plain numbers.
        choices: With False, the discrete parts of a Dict or Tuple action are learned as ranges of integers.
        names: The environment's own names, if it gives any.
    """

    observation_space: Space
    action_space: Space
    mask_key: str | None = None
    masked: bool = False
    offset: np.ndarray | None = field(default=None, repr=False)
    state_ids: np.ndarray | None = None
    action_ids: np.ndarray | None = None
    columns: list[str] | None = None
    offered: list[str] | None = None
    needs_coercion: bool = False
    features: Features | None = None
    choices: bool = True
    names: Names | None = None

    @classmethod
    def of(cls, observation_space: Space, action_space: Space, choices: bool = True) -> Self:
        """Build the interface for an environment's spaces, and find out whether its observations carry a mask."""
        actions = make_action_codec(action_space, choices=choices)
        mask_key = _find_mask_key(observation_space, actions)
        return cls(observation_space, action_space, mask_key, choices=choices)

    @cached_property
    def actions(self) -> ActionCodec:
        """This codec converts between the learner's actions and the environment's."""
        return make_action_codec(self.action_space, self.action_ids, self.choices)

    @property
    def observation_names(self) -> list[str]:
        """This lists a name for each number of the flattened observation, as the user gives it."""
        if self.features:
            return self.features.number_names
        if self.columns:
            return self.columns
        return position_names(self.observation_space)

    @property
    def observation_size(self) -> int:
        """This is the count of numbers in one packed observation."""
        return sum(flat_size(leaf) for _, leaf in numeric_leaves(self.observation_space))

    def pack(self, observation: Observation) -> tuple[np.ndarray, bool]:
        """Pack what a user gives a policy: one observation, a batch, or raw rows of the training log.

        Returns:
            The packed array [B, ...], and whether `observation` was a single one.
        """
        if self.columns and self.state_ids is not None:
            observation = read_state_ids(observation, self.columns, self.offered)
        elif self.columns:
            observation = read_numeric_rows(observation, self.columns, self.offered, self.features)

        if self.needs_coercion:
            return self._pack_coerced(observation)
        if self.state_ids is not None:
            return self._pack_ids(observation, self.state_ids)
        return pack(self.observation_space, observation, self.offset)

    def pack_each(self, observations: list[Observation]) -> np.ndarray:
        """Pack a list of an environment's single observations into one array [B, ...]."""
        return pack_each(self.observation_space, observations, self.offset)

    def pack_batch(self, batch: Observation) -> np.ndarray:
        """Pack a vector environment's batch of observations into one array [B, ...]."""
        if self.needs_coercion:
            batch = coerce(self.observation_space, batch, batch=True)
        packed, _ = pack(self.observation_space, batch, self.offset)
        return packed

    def _pack_coerced(self, observation: Observation) -> tuple[np.ndarray, bool]:
        """Pack an observation whose shape cannot be trusted: as a single one if that works, or else as a batch."""
        try:
            return self.pack_each([coerce(self.observation_space, observation)]), True
        except InputError:
            pass
        return self.pack_batch(observation), False

    def _pack_ids(self, observation: Observation, state_ids: np.ndarray) -> tuple[np.ndarray, bool]:
        """Convert one id of a log's state, or a batch of them, to the indices of those states."""
        given = read_ids(observation)
        single = given.ndim == 0
        if given.dtype.kind in "iubf" and state_ids.dtype.kind != "U":
            return find_ids(state_ids, given), single

        known = self._state_ids_as_text
        return find_ids(known, match_spelling(known, given)), single

    @cached_property
    def _state_ids_as_text(self) -> np.ndarray:
        return np.asarray(self.state_ids).astype(str)

    def enable_coercion(self, fault: InputError) -> None:
        """Coerce all later observations to the declared space. The first call warns of the `fault` that led to it."""
        if not self.needs_coercion:
            self.needs_coercion = True
            warn(f"The observations are read as they seem to be meant. {fault}", EnvWarning)

    def mask_in(self, observation: Observation) -> np.ndarray | None:
        """Return the action mask [..., actions] inside an observation or a batch, or None if they carry none."""
        if self.mask_key is None:
            return None
        return self.actions.read_mask(observation[self.mask_key], f"observation[{self.mask_key!r}]")

    def to_json(self) -> JsonObject:
        """Describe the interface for run.json and for pickled policies."""
        features = None
        if self.features:
            features = [asdict(column) for column in self.features.columns]
        return {
            "observation_space": space_to_json(self.observation_space),
            "action_space": space_to_json(self.action_space, typed=True),
            "mask_key": self.mask_key,
            "masked": self.masked,
            "choices": self.choices,
            "names": self.names,
            "untidy": self.needs_coercion,
            "features": features,
            "columns": self.columns,
            "offered_columns": self.offered,
            "observation_offset": _array_to_json(self.offset),
            "state_ids": _array_to_json(self.state_ids),
            "action_ids": _array_to_json(self.action_ids),
        }

    @classmethod
    def from_json(cls, data: JsonObject) -> Self:
        """Build the interface that `to_json` has described."""
        features = None
        if data["features"]:
            features = Features([Feature(**column) for column in data["features"]])
        return cls(
            observation_space=space_from_json(data["observation_space"]),
            action_space=space_from_json(data["action_space"]),
            mask_key=data["mask_key"],
            masked=data["masked"],
            offset=_array_from_json(data["observation_offset"]),
            state_ids=_array_from_json(data["state_ids"]),
            action_ids=_array_from_json(data["action_ids"]),
            columns=data["columns"],
            offered=data["offered_columns"],
            needs_coercion=data["untidy"],
            features=features,
            choices=data.get("choices", False),  # Runs that were saved without this key learned ranges.
            names=data.get("names"),
        )


def _array_to_json(array: np.ndarray | None) -> Json:
    return None if array is None else array.tolist()


def _array_from_json(values: Json) -> np.ndarray | None:
    return None if values is None else np.array(values)


def _find_mask_key(observation_space: Space, actions: ActionCodec) -> str | None:
    """Return the key under which a Dict observation carries the action mask, or None if it carries none."""
    if not isinstance(observation_space, spaces.Dict):
        return None
    for key in _MASK_KEYS:
        if key in observation_space.spaces and _is_mask_space(observation_space[key], key, actions):
            return key
    return None


def _is_mask_space(space: Space, key: str, actions: ActionCodec) -> bool:
    """Return whether the entry `key` of an observation, which has this space, can be an action mask."""
    if space.shape is None or len(space.shape) != 1 or not actions.accepts_mask_size(space.shape[0]):
        return False
    if key == "mask" and isinstance(space, spaces.Box):
        # An entry that is merely called "mask" may be something else, so its bounds must lie within 0 and 1.
        return bool(space.low.min() >= 0 and space.high.max() <= 1)
    return True
