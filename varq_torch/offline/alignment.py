"""This module restates a later log in the terms of an existing run: its numbering, and its observations' offset."""

from dataclasses import replace

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.datafiles.table import Warn
from varq_torch.offline.log import Log
from varq_torch.spaces.ids import match_spelling
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError


def align_log(log: Log, interface: Interface, warn: Warn) -> Log:
    """Return the log with the run's numbers for its states and actions. New ones are numbered after the run's own."""
    if (log.state_ids is None) != (interface.state_ids is None):
        raise InputError("The run's log and this one must both have states, or both have observations.")
    assert interface.action_ids is not None
    log = _renumber_actions(log, interface.action_ids, warn)
    if log.state_ids is None or interface.state_ids is None:
        return align_offset(log, interface)

    state_ids, position = _extend_ids(interface.state_ids, log.state_ids)
    return replace(
        log, observation=position[log.observation], next_observation=position[log.next_observation], state_ids=state_ids
    )


def align_offset(log: Log, interface: Interface) -> Log:
    """Return the log with the run's offset subtracted from its observations, in place of its own."""
    if log.state_ids is not None or isinstance(interface.observation_space, Discrete):
        return log
    size = log.observation[0].size
    if size != interface.observation_size:
        raise InputError(f"Its observations have {size} numbers, and the run's have {interface.observation_size}.")
    if log.offset is None and interface.offset is None:
        return log

    log_offset = np.zeros(size) if log.offset is None else log.offset
    run_offset = np.zeros(size) if interface.offset is None else interface.offset
    shift = (log_offset - run_offset).reshape(log.observation.shape[1:])
    return replace(
        log,
        observation=(log.observation + shift).astype(np.float32),
        next_observation=(log.next_observation + shift).astype(np.float32),
        offset=interface.offset,
    )


def _renumber_actions(log: Log, run_ids: np.ndarray, warn: Warn) -> Log:
    """Return the log with its actions and masks in the run's numbering. An action that it lacks counts as valid."""
    action_ids, position = _extend_ids(run_ids, log.action_ids)
    known_names = ", ".join(action_ids[: len(run_ids)])
    new_names = ", ".join(action_ids[len(run_ids) :])
    if (position >= len(run_ids)).all():
        raise InputError(f"It has none of the run's actions, which are {known_names:.200}.")
    if new_names:
        warn(f"the run knows no action {new_names:.200}, so its policy never plays it.")

    mask = None
    if log.mask is not None:
        mask = np.ones((len(log.mask), len(action_ids)), bool)
        mask[:, position] = log.mask
    return replace(log, action=position[log.action], action_ids=action_ids, mask=mask)


def _extend_ids(known: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `known` ids followed by the new ones among `ids`, all as text, and the position of each of `ids`."""
    known_names = known.astype(str)
    position_of = {name: position for position, name in enumerate(known_names.tolist())}
    positions = []
    for name in match_spelling(known_names, ids).tolist():
        if name not in position_of:
            position_of[name] = len(position_of)
        positions.append(position_of[name])
    return np.array(list(position_of)), np.array(positions)
