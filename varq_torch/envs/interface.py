"""How an environment's observations, actions and masks meet a Q-function."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import Space, spaces

from varq_torch.envs.actions import Actions
from varq_torch.envs.observations import pack, pack_each, space_from_json, space_to_json

_MASK_KEYS = ("action_mask", "mask")


@dataclass(eq=False)
class Interface:
    """A run saves it, so that its policy reads observations as it did in training."""

    observation_space: Space
    action_space: Space
    mask_key: str | None = None  # the entry of a Dict observation that is a mask
    masked: bool = False  # whether masks come beside the observations, as soon as one has
    offset: np.ndarray | None = field(default=None, repr=False)  # comes off the flattened observation

    @classmethod
    def of(cls, observation_space: Space, action_space: Space) -> Self:
        actions = Actions(action_space)
        parts = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {}
        keys = [key for key in _MASK_KEYS if key in parts and _holds_a_mask(parts[key], key, actions)]
        return cls(observation_space, action_space, keys[0] if keys else None)

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.action_space)

    def pack(self, observation: Any) -> tuple[np.ndarray, bool]:
        """One observation or a batch as an array [B, ...], and whether it was a single one."""
        return pack(self.observation_space, observation, self.offset)

    def pack_each(self, observations: list[Any]) -> np.ndarray:
        return pack_each(self.observation_space, observations, self.offset)

    def mask_in(self, observation: Any) -> np.ndarray | None:
        """The mask that an observation carries, or each of a batch."""
        if self.mask_key is None:
            return None
        return self.actions.mask(observation[self.mask_key], f"observation[{self.mask_key!r}]")

    def to_json(self) -> dict[str, Any]:
        return {
            "observation_space": space_to_json(self.observation_space),
            "action_space": space_to_json(self.action_space),
            "mask_key": self.mask_key,
            "masked": self.masked,
            "observation_offset": None if self.offset is None else self.offset.tolist(),
        }

    @classmethod
    def from_json(cls, described: dict[str, Any]) -> Self:
        observations, actions = (space_from_json(described[name]) for name in ("observation_space", "action_space"))
        offset = None if described["observation_offset"] is None else np.array(described["observation_offset"])
        return cls(observations, actions, described["mask_key"], described["masked"], offset)


def _holds_a_mask(space: Space, key: str, actions: Actions) -> bool:
    """An entry that is merely called "mask" may be something else, so its space must allow only 0 to 1."""
    if space.shape is None or len(space.shape) != 1 or not actions.fits(space.shape[0]):
        return False
    if key == "mask" and isinstance(space, spaces.Box):
        return bool(space.low.min() >= 0 and space.high.max() <= 1)
    return True
