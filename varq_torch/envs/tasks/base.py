"""A built-in task is an `ArrayEnv` with a hand rule. It can also be played as a plain Gymnasium environment."""

from abc import abstractmethod
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import ArrayEnv
from varq_torch.support.errors import InputError, check_count
from varq_torch.support.types import Action


class Task(ArrayEnv):
    """A built-in task has independent rows and a hand rule. Its observation ends with the step."""

    independent_rows = True

    @property
    def task(self) -> Self:
        """This is the task itself. Released programs read its attributes through `env.task`."""
        return self

    @abstractmethod
    def rule(self, seen: np.ndarray) -> Action:
        """Return the actions of a hand rule for a batch of observations."""

    def optimum(self, alpha: float, grid: int | None = None) -> float | None:
        """Return the best VaR at `alpha`, with actions on a `grid` of so many steps, or None if it is not known."""
        return None

    def hand_rule(self, seen: np.ndarray) -> Action:
        """Return the actions of `rule`; or if actions are on a grid, the indices of the nearest ones."""
        action = self.rule(seen.astype(float))
        if self._grid is None:
            return action
        distance = np.abs(np.reshape(action, (-1, 1)) - self._grid.T)
        return distance.argmin(axis=1)


def make_task(task: type[Task], num_envs: int = 1, grid: int | None = None, **arguments: Any) -> Task:
    """Make a task with so many rows.

    With `grid`, its one continuous action becomes a choice among so many even steps, both ends included.
    """
    env = task(**arguments).resized(num_envs)
    if grid is None:
        return env

    check_count("grid", grid, 2)
    space = env.actions
    if not (isinstance(space, Box) and space.shape == (1,)):
        raise InputError(f"grid is for a continuous action of one dimension, and this task takes {space}.")
    env._grid = np.linspace(space.low, space.high, grid)
    return env


class SingleTaskEnv(gymnasium.Env):
    """This plain Gymnasium environment plays a task with one row."""

    def __init__(self, task: type[Task], **arguments: Any) -> None:
        self.task = make_task(task, **arguments)
        self.observation_space = self.task.single_observation_space
        self.action_space = self.task.single_action_space

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.task.np_random = self.np_random
        observation, info = self.task.reset()
        return observation[0], _first_row(info)

    def step(self, action: Action) -> tuple[np.ndarray, float, bool, bool, dict]:
        observation, reward, terminated, _, info = self.task.step(action)
        return observation[0], float(reward[0]), bool(terminated[0]), False, _first_row(info)


def _first_row(info: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the info of the one row, whose only entry is a mask. It becomes int8, as `Discrete.sample` takes it."""
    return {name: rows[0].astype(np.int8) for name, rows in info.items()}
