"""This module lets values that were learned from a log act where states and actions are numbered differently."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.datafiles.csv_file import normalize_title
from varq_torch.envs.problem import Problem
from varq_torch.policies.player import StepFunctions, Values
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.structure import discrete_starts
from varq_torch.support.errors import InputError


class _ColumnMatch(NamedTuple):
    """This says how an environment's flattened observation gives the numbers that a log has."""

    indices: list[int]  # the index in that observation of each of the log's numbers
    first_ids: np.ndarray  # what to add first, to turn the positions of its Discrete entries into their ids


class TranslatedValues:
    """These values take an environment's observations and give its actions, and ask a log's values in between."""

    def __init__(self, values: Values, logged: TaskInfo, env: Problem) -> None:
        """Match the log's task to the environment, or raise an `InputError` that says why they do not fit."""
        self._values = values
        self._log = logged.interface
        self._env = env
        self.depth = values.depth
        if env.interface.actions.dimension:
            raise InputError(
                f"A policy from a log has discrete actions, and {env.name} takes {env.interface.action_space}."
            )

        # A state of several columns is matched to the numbers of an observation, and one of a single id to a state.
        log_has_states = self._log.state_ids is not None
        self._joins_columns = log_has_states and len(self._log.observation_names) > 1
        log_has_single_id = log_has_states and not self._joins_columns
        env_is_discrete = isinstance(env.interface.observation_space, Discrete)
        if _has_words(self._log) or log_has_single_id != env_is_discrete:
            raise _mismatch_error(self._log, env)

        self._columns = None if env_is_discrete else _match_columns(self._log, env)
        self._env_actions = _match_actions(logged, env)
        self._log_states = self._log.pack(env.state_names())[0] if env_is_discrete else None

    def layer(self, steps_left: int) -> StepFunctions:
        return self._values.layer(steps_left)

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the environment's action [B] for each of its observations, and the value [B] that it is for."""
        valid = self._env.allowed(observation) if mask is None else mask
        all_rows = np.arange(len(observation))
        log_observation = self._to_log_observation(observation)
        log_actions, chosen_values = self._values.choose(log_observation, steps_left, None, target)

        # Only the rows whose first choice the environment forbids choose again, under its mask.
        forbidden = np.flatnonzero(~valid[all_rows, self._env_actions[log_actions]])
        if len(forbidden):
            log_mask = valid[forbidden][:, self._env_actions]
            log_actions[forbidden], chosen_values[forbidden] = self._values.choose(
                log_observation[forbidden], steps_left, log_mask, target[forbidden]
            )

        # Where the environment allows none of the log's actions, its first valid one is played.
        actions = self._env_actions[log_actions]
        return np.where(valid[all_rows, actions], actions, valid.argmax(axis=1)), chosen_values

    def _to_log_observation(self, observation: np.ndarray) -> np.ndarray:
        """Turn the environment's packed observations [B, ...] into the log's."""
        if self._log_states is not None:
            return self._log_states[observation]
        assert self._columns is not None

        numbers = observation.reshape(len(observation), -1)
        if self._env.interface.offset is not None:
            numbers = numbers + self._env.interface.offset
        numbers = (numbers + self._columns.first_ids)[:, self._columns.indices]
        if self._log.features is not None:
            numbers = self._log.features.encode(numbers, None)
        if self._log.offset is not None:
            numbers = numbers - self._log.offset

        if self._joins_columns:
            return self._log.pack(numbers)[0]
        space = self._log.observation_space
        if not isinstance(space, Box):
            return numbers.astype(np.float32)
        dtype = np.uint8 if space.dtype == np.uint8 else np.float32
        return numbers.reshape(len(numbers), *space.shape).astype(dtype)


class LaterLogValues:
    """These values act on a later log, whose new states and actions are numbered after the run's own.

    Every new state is taken for the unseen state, and no new action is played.
    """

    def __init__(self, values: Values, interface: Interface) -> None:
        self._values = values
        self._interface = interface
        self.depth = values.depth

    def layer(self, steps_left: int) -> StepFunctions:
        return self._values.layer(steps_left)

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the action [B] for each of the later log's observations, and the value [B] that the action is for."""
        if self._interface.state_ids is not None:
            unseen_state = len(self._interface.state_ids)
            observation = np.minimum(observation, unseen_state)
        if mask is not None:
            mask = mask[:, : self._interface.actions.count]
        return self._values.choose(observation, steps_left, mask, target)


def _match_actions(logged: TaskInfo, env: Problem) -> np.ndarray:
    """Return the environment's number [log's actions] of each of the log's actions, by their ids."""
    env_names = env.action_names().astype(str).tolist()
    numbers = []
    for name in np.asarray(logged.action_names).astype(str).tolist():
        if name not in env_names:
            raise InputError(f"The log has the action {name}, and {env.name} has not.")
        numbers.append(env_names.index(name))
    return np.array(numbers)


def _match_columns(log: Interface, env: Problem) -> _ColumnMatch:
    """Find each of the log's numbers in the environment's observation: by name if that has them all, or by position."""
    space = env.interface.observation_space
    env_names = [normalize_title(name) for name in env.interface.observation_names]
    log_names = [normalize_title(name) for name in log.observation_names]
    shared_names = set() if isinstance(space, Box) else set(log_names) & set(env_names)
    no_shift = np.zeros(1)

    env_names_are_distinct = len(set(env_names)) == len(env_names)
    if shared_names and shared_names == set(log_names) and env_names_are_distinct:
        first_ids = discrete_starts(space) if log.columns else no_shift
        return _ColumnMatch([env_names.index(name) for name in log_names], first_ids)

    if any(env_names.index(name) != log_names.index(name) for name in shared_names):
        raise _mismatch_error(log, env)
    if log.offered and len(log.offered) == len(env_names):  # it also shows the columns that were left out as leaks
        return _ColumnMatch([log.offered.index(name) for name in log.observation_names], no_shift)
    if len(log_names) != len(env_names):
        raise _mismatch_error(log, env)
    return _ColumnMatch(list(range(len(log_names))), no_shift)


def _has_words(log: Interface) -> bool:
    return log.features is not None and bool(log.features.categorical)


def _mismatch_error(log: Interface, env: Problem) -> InputError:
    """Return the error for a log whose observations are not of the environment's kind."""
    if _has_words(log):
        kind = "partly words"
    elif log.state_ids is not None:
        kind = "ids"
    else:
        kind = f"{len(log.observation_names)} numbers ({', '.join(log.observation_names):.200})"
    return InputError(
        f"The log's observations are {kind}, and those of {env.name} are {env.interface.observation_space}."
    )
