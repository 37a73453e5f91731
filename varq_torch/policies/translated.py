"""Values that were learned from a log, played in an environment that numbers things its own way."""

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.observations import leaves, width
from varq_torch.problems.base import Problem
from varq_torch.solvers.values import StepFunctions, Values
from varq_torch.support.errors import InputError


class Translated:
    def __init__(self, values: Values, logged: Problem, real: Problem) -> None:
        self._values, self._own, self._real, self.depth = values, logged.interface, real, values.depth
        space, names = real.interface.observation_space, real.action_names().astype(str).tolist()
        numbers = sum(width(leaf) for _, leaf in leaves(space))
        if (self._own.state_ids is not None) != isinstance(space, Discrete) or numbers != width(
            self._own.observation_space
        ):
            kind = "ids" if self._own.state_ids is not None else f"{width(self._own.observation_space)} numbers"
            raise InputError(f"The log's observations are {kind}, and those of {real.name} are {space}.")
        own = logged.action_names().astype(str).tolist()
        if foreign := [name for name in own if name not in names]:
            raise InputError(f"The log has the action {foreign[0]}, and {real.name} has not.")
        self._actions = np.array([names.index(name) for name in own])
        self._states = self._own.pack(real.state_names())[0] if isinstance(space, Discrete) else None

    def layer(self, steps_left: int) -> StepFunctions:
        return self._values.layer(steps_left)

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        valid = self._real.allowed(observation) if mask is None else mask
        if self._states is None:
            offset = self._real.interface.offset
            numbers = observation.reshape(len(observation), -1) + (0 if offset is None else offset)
            own = self._own.pack(numbers.reshape(-1, *self._own.observation_space.shape or ()))[0]
        else:
            own = self._states[observation]
        actions, aimed = self._values.choose(own, steps_left, None, target)
        if len(rows := np.flatnonzero(~valid[np.arange(len(own)), self._actions[actions]])):
            masked = valid[rows][:, self._actions]
            actions[rows], aimed[rows] = self._values.choose(own[rows], steps_left, masked, target[rows])
        actions = self._actions[actions]
        # Where the environment allows none of the log's actions, its first valid one is played.
        return np.where(valid[np.arange(len(own)), actions], actions, valid.argmax(axis=1)), aimed
