"""This module reads the names that an `ArrayEnv` gives to the parts of its observations and actions."""

from collections.abc import Iterable

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.factory import GymEnv
from varq_torch.exceptions import EnvWarning
from varq_torch.spaces.interface import Interface, Names
from varq_torch.spaces.structure import flat_size, numeric_leaves, position_names
from varq_torch.support.errors import warn


def declared_names(env: GymEnv, interface: Interface) -> Names:
    """Return those of an environment's names that fit its spaces. If `amounts` do not, it warns."""
    if not isinstance(env, ArrayEnv):
        return {}
    names: Names = {}
    observation = _texts(env.names)
    if observation and len(observation) == interface.observation_size:
        names["observation"] = observation

    leaves = [leaf for _, leaf in numeric_leaves(interface.action_space)]
    counts = [int(leaf.n) for leaf in leaves if isinstance(leaf, Discrete)]
    choices = _texts(env.choices)
    if choices and counts == [len(choices)]:
        names["choices"] = choices

    is_continuous = [isinstance(leaf, Box) for leaf in leaves for _ in range(flat_size(leaf))]
    amounts = _texts(env.amounts)
    if amounts and any(is_continuous) and len(amounts) != sum(is_continuous):
        name = type(env).__name__
        warn(f"{name}.amounts has {len(amounts)} names for {sum(is_continuous)} continuous actions.", EnvWarning)
    if not amounts and not counts:
        amounts = choices
    if amounts and len(amounts) == sum(is_continuous):
        action = np.array(position_names(interface.action_space, "action"), object)
        action[is_continuous] = amounts
        names["action"] = action.tolist()
    return names


def _texts(value: object) -> list[str]:
    """Return a sequence of strings as a list. Anything else gives an empty one, since a subclass may mean otherwise."""
    if isinstance(value, str) or not hasattr(value, "__len__") or not isinstance(value, Iterable):
        return []
    items = list(value)
    if not all(isinstance(item, str) for item in items):
        return []
    return [str(item) for item in items]
