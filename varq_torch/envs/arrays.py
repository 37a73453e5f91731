"""A task that is written once on arrays, as a Gymnasium vector environment and as a plain one."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from varq_torch.support.errors import InputError, check_count

State = dict[str, np.ndarray]  # each entry has a row for each episode


class Task(ABC):
    """An episode lasts at most `horizon` steps, and its state counts them in "step"."""

    horizon: int
    actions: gymnasium.Space

    @abstractmethod
    def begin(self, count: int, rng: np.random.Generator) -> State: ...

    @abstractmethod
    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Change the `state`, all but its step, and give the rewards."""

    @abstractmethod
    def observe(self, state: State) -> list[np.ndarray]:
        """The observation's columns."""

    def mask(self, state: State) -> np.ndarray | None:
        """[episodes, actions]: those that are allowed, unless all always are."""
        return None

    def ended(self, state: State) -> np.ndarray | bool:
        """Which episodes are over before the horizon."""
        return False

    def optimum(self, alpha: float, grid: int | None = None) -> float | None:
        """The best VaR, if it is known."""
        return None


class Batch(VectorEnv):
    """With `grid`, the one amount of an action is chosen among so many even steps, both ends included."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.DISABLED}  # type: ignore[misc]

    def __init__(self, task: type[Task], num_envs: int = 1, grid: int | None = None, **arguments: Any) -> None:
        self.task, self.num_envs, self._grid = task(**arguments), num_envs, None
        self.single_action_space = actions = self.task.actions
        self.max_episode_steps = self.task.horizon
        if grid is not None:
            check_count("grid", grid, 2)
            if not (isinstance(actions, Box) and actions.shape == (1,)):
                raise InputError(f"grid is for an action of one amount, and this task takes {actions}.")
            self.single_action_space, self._grid = Discrete(grid), np.linspace(actions.low, actions.high, grid)
        self._state = self._begin(num_envs, np.random.default_rng(0))
        self.single_observation_space = Box(-np.inf, np.inf, self._observe().shape[1:])
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        rows = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        for name, column in self._begin(int(rows.sum()), self.np_random).items():
            self._state[name][rows] = column
        return self._observe(), self._info()

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        actions = self._within(self.task.actions, actions if self._grid is None else self._grid[actions])
        reward = self.task.move(self._state, actions, self.np_random)
        self._state["step"] += 1
        over = (self._state["step"] >= self.task.horizon) | self.task.ended(self._state)
        return self._observe(), reward, over, np.zeros(self.num_envs, bool), self._info()

    def _within(self, space: gymnasium.Space, actions: Any) -> Any:
        """With a row for each episode, and amounts cut to their limits."""
        if isinstance(space, Dict):
            return {name: self._within(part, actions[name]) for name, part in space.items()}
        if isinstance(space, Box):
            return np.asarray(actions, float).reshape(self.num_envs, -1).clip(space.low, space.high)
        return np.asarray(actions).reshape(self.num_envs)

    def _info(self) -> dict[str, np.ndarray]:
        mask = self.task.mask(self._state)
        return {} if mask is None else {"action_mask": mask}

    def _begin(self, count: int, rng: np.random.Generator) -> State:
        return self.task.begin(count, rng) | {"step": np.zeros(count, np.int64)}

    def _observe(self) -> np.ndarray:
        return np.stack([*self.task.observe(self._state), self._state["step"]], axis=1, dtype=np.float32)


class Single(gymnasium.Env):
    """A batch of one."""

    def __init__(self, task: type[Task], **arguments: Any) -> None:
        self._batch = batch = Batch(task, **arguments)
        self.task = batch.task
        self.observation_space, self.action_space = batch.single_observation_space, batch.single_action_space

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        observation, info = self._batch.reset()
        return observation[0], _first(info)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        observation, reward, ended, _, info = self._batch.step(action)
        return observation[0], float(reward[0]), bool(ended[0]), False, _first(info)


def _first(info: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: rows[0].astype(np.int8) for name, rows in info.items()}  # as `Discrete.sample` takes a mask
