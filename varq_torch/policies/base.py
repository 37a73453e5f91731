"""What every policy shares: one episode or a batch, NumPy in and out."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.envs.observations import pack
from varq_torch.envs.problem import Problem
from varq_torch.errors import InputError
from varq_torch.policies.export import write_policy
from varq_torch.solvers.values import StepFunctions, Values


class Policy(ABC):
    """Call `start` with an episode's first observation, then `step` after each reward."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._problem, self._values = problem, values
        self._episodes = self._steps_left = 0

    def start(self, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Begin one episode, or a batch of them, and return the first action."""
        packed, single = pack(self._problem.observation_space, observation)
        self._episodes, self._steps_left = len(packed), self._problem.objective.steps
        return self._act(None, packed, single, action_mask)

    def step(self, reward: ArrayLike, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Take in the last action's reward and the new observation, and return the next action."""
        if not self._episodes:
            raise InputError("Call policy.start(observation) before policy.step.")
        packed, single = pack(self._problem.observation_space, observation)
        rewards = np.atleast_1d(np.asarray(reward, dtype=np.float64))
        if rewards.shape != (self._episodes,) or len(packed) != self._episodes:
            raise InputError(
                f"The policy was started on {self._episodes} episodes, and now gets rewards of shape "
                f"{list(rewards.shape)} and {len(packed)} observations."
            )
        if not np.isfinite(rewards).all():
            raise InputError(f"Rewards must be finite; got {reward!r}.")
        self._steps_left = max(1, self._steps_left - 1)  # loops often ask once more after the last step
        return self._act(rewards, packed, single, action_mask)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a new file, in the model's own ids. The model must be known."""
        write_policy(Path(path), self._problem.known_model("export a policy"), self._values, self._rule())

    def _rule(self) -> dict[str, Any] | None:
        """The constants that acting needs beside the values."""
        return None

    @abstractmethod
    def _choose(self, reward: np.ndarray | None, functions: StepFunctions, rows: np.ndarray) -> np.ndarray:
        """The entry of `functions` to play in each episode. `reward` is None at the start."""

    def _act(self, reward: np.ndarray | None, packed: np.ndarray, single: bool, given: ArrayLike | None) -> Any:
        space = self._problem.action_space
        mask = None if given is None else np.atleast_2d(np.asarray(given, dtype=bool))
        if mask is not None:
            if mask.shape != (len(packed), space.n):
                raise InputError(f"action_mask must be [{len(packed)}, {space.n}]; got {list(mask.shape)}.")
            mask = mask | ~mask.any(axis=1, keepdims=True)  # a finished episode may have no valid action
        functions, rows = self._values.at(packed, self._steps_left, mask)
        actions = functions.actions[self._choose(reward, functions, rows)].astype(np.int64)
        if mask is not None and not mask[np.arange(len(actions)), actions].all():
            raise InputError("action_mask forbids the model's best action. Solve a model without that action.")
        return int(actions[0] + space.start) if single else actions + space.start
