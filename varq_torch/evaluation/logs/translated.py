"""Values that were learned from a log, played in an environment that numbers things its own way, or a later log."""

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.datafiles.table import plain_title
from varq_torch.envs.problem import Problem
from varq_torch.policies.player import StepFunctions, Values
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import lowest_ids
from varq_torch.support.errors import InputError


class TranslatedValues:
    def __init__(self, values: Values, logged: TaskInfo, real: Problem) -> None:
        self._values = values
        self._own = logged.interface
        self._real = real
        self.depth = values.depth
        if real.interface.actions.width:
            raise InputError(
                f"A policy from a log has discrete actions, and {real.name} takes {real.interface.action_space}."
            )
        space = real.interface.observation_space
        names = real.action_names().astype(str).tolist()
        self._joined = self._own.state_ids is not None and len(self._own.names) > 1  # a state of several columns
        worded = self._own.features and self._own.features.worded
        if worded or (self._own.state_ids is not None and not self._joined) != isinstance(space, Discrete):
            raise self._misfit()
        self._places = None if isinstance(space, Discrete) else self._matching()
        own = np.asarray(logged.action_names).astype(str).tolist()
        if foreign := [name for name in own if name not in names]:
            raise InputError(f"The log has the action {foreign[0]}, and {real.name} has not.")
        self._actions = np.array([names.index(name) for name in own])
        self._states = self._own.pack(real.state_names())[0] if isinstance(space, Discrete) else None

    def _matching(self) -> list[int]:
        """Where each of the log's numbers lies in the environment's observation: by name if they share any."""
        own = self._own
        real = self._real.interface
        theirs = [plain_title(name) for name in real.names]
        self._lowest = np.zeros(1)
        ours = [plain_title(name) for name in own.names]
        named = not isinstance(real.observation_space, Box) and set(ours) & set(theirs)
        if named and set(ours) <= set(theirs) and len(set(theirs)) == len(theirs):
            self._lowest = lowest_ids(real.observation_space) if own.columns else self._lowest
            return [theirs.index(name) for name in ours]
        order = own.offered if own.offered and len(own.offered) == len(theirs) else own.names
        if len(order) != len(theirs) or (named and any(theirs.index(name) != ours.index(name) for name in named)):
            raise self._misfit()
        return [order.index(name) for name in own.names] if order is own.offered else list(range(len(order)))

    def _misfit(self) -> InputError:
        names = self._own.names
        real = self._real
        kind = (
            "partly words"
            if self._own.features and self._own.features.worded
            else "ids"
            if self._own.state_ids is not None
            else f"{len(names)} numbers ({', '.join(names):.200})"
        )
        return InputError(
            f"The log's observations are {kind}, and those of {real.name} are {real.interface.observation_space}."
        )

    def layer(self, steps_left: int) -> StepFunctions:
        return self._values.layer(steps_left)

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        valid = self._real.allowed(observation) if mask is None else mask
        if self._states is None:
            real = self._real.interface
            space = self._own.observation_space
            numbers = observation.reshape(len(observation), -1) + (0 if real.offset is None else real.offset)
            numbers = (numbers + self._lowest)[:, self._places]
            numbers = self._own.features.encoded(numbers, None) if self._own.features else numbers
            numbers = numbers - (0 if self._own.offset is None else self._own.offset)
            own = numbers.reshape(len(numbers), *space.shape if isinstance(space, Box) else (-1,))
            own = own.astype(np.uint8 if space.dtype == np.uint8 and isinstance(space, Box) else np.float32)
            own = self._own.pack(numbers)[0] if self._joined else own
        else:
            own = self._states[observation]
        actions, aimed = self._values.choose(own, steps_left, None, target)
        if len(rows := np.flatnonzero(~valid[np.arange(len(own)), self._actions[actions]])):
            masked = valid[rows][:, self._actions]
            actions[rows], aimed[rows] = self._values.choose(own[rows], steps_left, masked, target[rows])
        actions = self._actions[actions]
        # Where the environment allows none of the log's actions, its first valid one is played.
        return np.where(valid[np.arange(len(own)), actions], actions, valid.argmax(axis=1)), aimed


class LaterLogValues:
    """For a later log, whose new states and actions are numbered after the run's own."""

    def __init__(self, values: Values, interface: Interface) -> None:
        self._values = values
        self._interface = interface
        self.depth = values.depth
        self.layer = values.layer

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if (ids := self._interface.state_ids) is not None:
            observation = np.minimum(observation, len(ids))
        mask = None if mask is None else mask[:, : self._interface.actions.count]
        return self._values.choose(observation, steps_left, mask, target)


Translated = TranslatedValues  # TEMP-ALIAS
