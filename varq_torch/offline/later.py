"""A log that a run never saw, in that run's terms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.offline.log import Log
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.rows import spelled_like
from varq_torch.support.errors import InputError


def renumbered(log: Log, interface: Interface, warn: Callable[[str], None]) -> Log:
    """The run's states and actions keep their numbers. New ones come after them."""
    assert interface.action_ids is not None
    if (log.state_ids is None) != (interface.state_ids is None):
        raise InputError("The run's log and this one must both have states, or both have observations.")
    action_ids, actions = _extended(interface.action_ids, log.action_ids)
    if (actions >= len(interface.action_ids)).all():
        raise InputError(
            f"It has none of the run's actions, which are {', '.join(map(str, interface.action_ids)):.200}."
        )
    if new := action_ids[len(interface.action_ids) :].tolist():
        warn(f"the run knows no action {', '.join(map(repr, new)):.200}, so its policy never plays it.")
    mask = None
    if log.mask is not None:
        mask = np.ones((len(log.mask), len(action_ids)), bool)
        mask[:, actions] = log.mask
    log, seen = (
        replace(log, action=actions[log.action], action_ids=action_ids, mask=mask),
        (log.observation, log.next_observation),
    )
    if log.state_ids is not None and interface.state_ids is not None:
        ids, states = _extended(interface.state_ids, log.state_ids)
        return replace(log, observation=states[seen[0]], next_observation=states[seen[1]], state_ids=ids)
    return rebased(log, interface)


def rebased(log: Log, interface: Interface) -> Log:
    """With the run's offset taken off its observations, in place of its own."""
    if log.state_ids is not None or isinstance(interface.observation_space, Discrete):
        return log
    seen = log.observation, log.next_observation
    if (count := seen[0][0].size) != interface.width:
        raise InputError(f"Its observations have {count} numbers, and the run's have {interface.width}.")
    if np.array_equal(log.offset, interface.offset):  # type: ignore[arg-type]
        return log
    shift = np.subtract(*(np.zeros(count) if each is None else each for each in (log.offset, interface.offset)))
    now, later = ((each + shift.reshape(each.shape[1:])).astype(np.float32) for each in seen)
    return replace(log, observation=now, next_observation=later, offset=interface.offset)


def _extended(known: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `known` ids and then the new ones, and the place of each of `ids` among them."""
    places = {name: place for place, name in enumerate(known.astype(str).tolist())}
    ids = spelled_like(known.astype(str), ids)
    own = np.array([places.setdefault(name, len(places)) for name in ids.tolist()])
    return np.array(list(places)), own
