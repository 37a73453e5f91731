"""A simulator that is written once on arrays, as a Gymnasium vector environment and as a plain one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from varq_torch.envs.array_checks import watcher
from varq_torch.support.errors import InputError, check_count

State = dict[str, np.ndarray]  # each entry has a row for each episode
_SPACES = ("single_observation_space", "single_action_space", "observation_space", "action_space")


class ArrayEnv(VectorEnv, ABC):
    """The base class of a simulator that steps many episodes at once. It is a Gymnasium `VectorEnv`.

    Set `horizon` and `actions`, and write `begin`, `move` and `observe`. The constructor is yours, and need not call
    this one's: `train` and `compare` choose the number of rows. Rewards are not discounted unless you give `gamma`.

    Attributes:
        horizon: The most steps in an episode.
        actions: The Gymnasium space of one episode's action.
        observations: That of its observation. Leave it out if `observe` gives numbers.
        independent_rows: Set it to True if episodes never share a draw, such as a crash that hits all rows at once.
            The confidence bounds are then tighter.
        names: Of the observation's numbers, for the pictures of `compare`. They are optional.
        choices: Likewise, the names of a Discrete action's values, or those of its one Discrete part.

    Examples:
        >>> import gymnasium
        >>> import numpy as np
        >>> from varq_torch import ArrayEnv
        >>> class Bet(ArrayEnv):
        ...     horizon, actions = 10, gymnasium.spaces.Box(0, 1, (1,))
        ...
        ...     def begin(self, count, rng):
        ...         return {"cash": np.ones(count)}
        ...
        ...     def move(self, state, action, rng):
        ...         gain = state["cash"] * action[:, 0] * rng.normal(0.05, 0.2, len(action))
        ...         state["cash"] = state["cash"] + gain
        ...         return gain
        ...
        ...     def observe(self, state):
        ...         return [state["cash"], state["step"]]
        >>> Bet(num_envs=3).reset(seed=0)[0].shape
        (3, 2)
    """

    horizon: int
    actions: gymnasium.Space
    observations: gymnasium.Space | None = None
    independent_rows = False
    names: Sequence[str] | None = None
    choices: Sequence[str] | None = None
    num_envs = 1
    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.DISABLED}  # type: ignore[misc]
    _state: State | None = None
    _grid: np.ndarray | None = None  # the amounts that a Discrete action stands for

    def __init__(self, num_envs: int = 1) -> None:
        check_count("num_envs", num_envs, 1)
        self.num_envs = num_envs

    @abstractmethod
    def begin(self, count: int, rng: np.random.Generator) -> State:
        """The first state of `count` episodes: a dictionary of arrays, each with a row for each.

        The entry "step" is added, and counts from 0. Keep all that changes in the state, and draw only from `rng`.
        """

    @abstractmethod
    def move(self, state: State, action: Any, rng: np.random.Generator) -> np.ndarray:
        """Change the `state`, all but its step, and give the rewards [episodes].

        The action is [episodes] for a Discrete space, [episodes, ...] for a Box, and a dictionary of those for a Dict.
        Amounts have been cut to their limits. If the draws do not depend on the actions, `compare` is sharper.
        """

    @abstractmethod
    def observe(self, state: State) -> Any:
        """A list of columns, each [episodes], or an array [episodes, ...]; or else a batch of `observations`."""

    def mask(self, state: State) -> Any:
        """[episodes, actions]: True for those that are allowed. By default all are.

        For a Dict or Tuple of actions it may be nested like that, with None for a part that has no mask.
        """
        return None

    def ended(self, state: State) -> np.ndarray | bool:
        """[episodes]: True for those that are over before the horizon. By default none is."""
        return False

    def resized(self, num_envs: int) -> Self:
        """The same simulator with so many rows, which has to be reset."""
        other = copy.copy(self)
        for name in (*_SPACES, "_state", "_np_random", "closed"):
            vars(other).pop(name, None)
        ArrayEnv.__init__(other, num_envs)
        return other

    @cached_property
    def single_observation_space(self) -> gymnasium.Space:  # type: ignore[override]
        if self.observations is not None:
            return self.observations
        return Box(-np.inf, np.inf, self._observed(self._begun(2, np.random.default_rng(0))).shape[1:])

    @cached_property
    def single_action_space(self) -> gymnasium.Space:  # type: ignore[override]
        if not isinstance(getattr(self, "actions", None), gymnasium.Space):
            raise InputError(f"{type(self).__name__} must set `actions` to one of gymnasium.spaces.")
        return self.actions if self._grid is None else Discrete(len(self._grid))

    @cached_property
    def observation_space(self) -> gymnasium.Space:  # type: ignore[override]
        return batch_space(self.single_observation_space, self.num_envs)

    @cached_property
    def action_space(self) -> gymnasium.Space:  # type: ignore[override]
        return batch_space(self.single_action_space, self.num_envs)

    @property
    def max_episode_steps(self) -> int:
        check_count(f"The horizon of {type(self).__name__}", getattr(self, "horizon", None), 1)
        return self.horizon

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        """Begin all episodes, or those in `options["reset_mask"]`."""
        super().reset(seed=seed)
        rows = (options or {}).get("reset_mask")
        if rows is None or self._state is None or np.all(rows):
            self._state, self._over = self._begun(self.num_envs, self.np_random), np.zeros(self.num_envs, bool)
        else:  # from a stream of their own, so that the others' draws do not depend on which have ended
            for name, new in self._begun(int(np.sum(rows)), self.np_random.spawn(1)[0]).items():
                self._state[name] = np.array(self._state[name], np.result_type(self._state[name], new))
                self._state[name][rows] = new
            self._over = self._over & ~rows
        return self._observed(self._state), self._info(self._state)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict]:
        """An episode that is over pays 0 until it is reset."""
        if (state := self._state) is None:
            raise InputError("Call reset before step.")
        actions = self._within(self.actions, actions if self._grid is None else self._grid[actions])
        step = np.minimum(state["step"], self.horizon - 1)
        state["step"] = step.copy()
        slips = watcher()
        if slips:
            reward = slips.move(self, state, actions, self.np_random)
        else:
            reward = self.move(state, actions, self.np_random)
        if np.shape(reward) != (self.num_envs,):
            got = None if reward is None else f"the shape {np.shape(reward)}"
            raise InputError(f"move must give a reward for each episode, in the shape ({self.num_envs},); got {got}.")
        state["step"], reward = step + 1, np.where(self._over, 0.0, reward)
        ended = self.ended(state)
        if np.shape(ended) not in ((), (1,), (self.num_envs,)):
            raise InputError(
                f"ended must give a flag for each episode, in the shape ({self.num_envs},); got {np.shape(ended)}."
            )
        if slips:
            slips.ended(self, ended)
        self._over = self._over | (state["step"] >= self.horizon) | np.asarray(ended, bool)
        return self._observed(state), reward, self._over.copy(), np.zeros(self.num_envs, bool), self._info(state)

    def _begun(self, count: int, rng: np.random.Generator) -> State:
        slips = watcher()
        state = slips.begin(self, count, rng) if slips else self.begin(count, rng)
        if not isinstance(state, dict) or any(np.shape(each)[:1] != (count,) for each in state.values()):
            raise InputError(f"begin must give a dictionary of arrays with {count} rows each; got {state!r:.200}.")
        return {name: np.array(each) for name, each in state.items()} | {"step": np.zeros(count, np.int64)}

    def _observed(self, state: State) -> Any:
        seen = self.observe(state)
        count = len(state["step"])
        if self.observations is not None and not isinstance(self.observations, Box):
            return copy.deepcopy(seen)
        dtype = np.float32 if self.observations is None else self.observations.dtype
        parts = seen if isinstance(seen, list | tuple) else [seen]
        if not parts or any(np.shape(each)[:1] != (count,) for each in parts):
            raise InputError(f"observe must give a list of columns, or an array, with {count} rows; got {seen!r:.200}.")
        return np.column_stack(parts).astype(dtype)

    def _within(self, space: gymnasium.Space, actions: Any) -> Any:
        """With a row for each episode, and amounts cut to their limits."""
        if isinstance(space, Dict):
            return {name: self._within(part, actions[name]) for name, part in space.items()}
        if isinstance(space, Tuple):
            return tuple(map(self._within, space, actions))
        shaped = np.reshape(actions, (self.num_envs, *(space.shape or ())))
        if isinstance(space, Box):
            return shaped.astype(float if space.dtype.kind == "f" else space.dtype).clip(space.low, space.high)
        return shaped

    def _info(self, state: State) -> dict[str, Any]:
        mask = self.mask(state)
        return {} if mask is None else {"action_mask": _flags(self.single_action_space, mask)}


def _flags(space: gymnasium.Space, mask: Any) -> Any:
    """Return a copy of a mask as booleans. One that is nested like a Dict or a Tuple stays so."""
    if mask is None:
        return None
    if isinstance(space, Dict) and isinstance(mask, Mapping):
        return {name: _flags(space.spaces.get(name, space), part) for name, part in mask.items()}
    if isinstance(space, Tuple) and isinstance(mask, tuple) and len(mask) == len(space):
        return tuple(map(_flags, space, mask))
    if isinstance(mask, tuple) and all(np.ndim(part) == 2 for part in mask):  # one for each part of a MultiDiscrete
        mask = np.concatenate(mask, axis=1)
    return np.array(mask, bool)


class Task(ArrayEnv):
    """A built-in one. Its observation ends with the step."""

    independent_rows = True

    @property
    def task(self) -> Self:
        """Where released programs find its attributes."""
        return self

    @abstractmethod
    def rule(self, seen: np.ndarray) -> Any:
        """The actions of a hand rule, for a batch of observations."""

    def optimum(self, alpha: float, grid: int | None = None) -> float | None:
        """The best VaR, if it is known."""
        return None

    def hand_rule(self, seen: np.ndarray) -> Any:
        """The `rule`, on the nearest step of any grid."""
        action = self.rule(seen.astype(float))
        return action if self._grid is None else np.abs(np.reshape(action, (-1, 1)) - self._grid.T).argmin(axis=1)


def made(task: type[Task], num_envs: int = 1, grid: int | None = None, **arguments: Any) -> Task:
    """With `grid`, the one amount of an action is chosen among so many even steps, both ends included."""
    env = task(**arguments).resized(num_envs)
    if grid is not None:
        check_count("grid", grid, 2)
        if not (isinstance(actions := env.actions, Box) and actions.shape == (1,)):
            raise InputError(f"grid is for an action of one amount, and this task takes {actions}.")
        env._grid = np.linspace(actions.low, actions.high, grid)
    return env


class Single(gymnasium.Env):
    """A batch of one."""

    def __init__(self, task: type[Task], **arguments: Any) -> None:
        self.task = made(task, **arguments)
        self.observation_space, self.action_space = self.task.single_observation_space, self.task.single_action_space

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.task.np_random = self.np_random
        observation, info = self.task.reset()
        return observation[0], _first(info)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        observation, reward, ended, _, info = self.task.step(action)
        return observation[0], float(reward[0]), bool(ended[0]), False, _first(info)


def _first(info: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: rows[0].astype(np.int8) for name, rows in info.items()}  # as `Discrete.sample` takes a mask
