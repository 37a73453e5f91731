"""An `ArrayEnv` is a simulator that is written on NumPy arrays, and steps many episodes at once."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from varq_torch.support.errors import InputError, check_count
from varq_torch.support.types import Action, Observation

# The state of some episodes. Each entry has a row for each episode.
State: TypeAlias = dict[str, np.ndarray]

# An action mask as the environment gave it: an array, a list, or a dict or a tuple of them. None forbids nothing.
RawMask: TypeAlias = Any

# A resized copy must not inherit these attributes.
_NOT_COPIED = (
    "single_observation_space",
    "single_action_space",
    "observation_space",
    "action_space",
    "_state",
    "_np_random",
    "_array_env_records",
    "closed",
)


class Checker(Protocol):
    """While an `ArrayEnv` is probed, a checker calls its methods for it. See `probing.array_checks`."""

    def begin(self, env: "ArrayEnv", argument: Any, rng: np.random.Generator) -> State: ...

    def move(self, env: "ArrayEnv", state: State, action: Action, rng: np.random.Generator) -> np.ndarray: ...

    def check_ended(self, env: "ArrayEnv", flags: np.ndarray | bool) -> None: ...


active_checker: ContextVar[Checker | None] = ContextVar("active_checker", default=None)


class ArrayEnv(VectorEnv, ABC):
    """Derive from this class to write a simulator that steps many episodes at once. It is a Gymnasium `VectorEnv`.

    Set `horizon` and `actions`, and write `begin`, `move` and `observe`. The constructor is yours, and need not call
    this one's: `train` and `compare` choose the number of rows. Rewards are not discounted unless you give `gamma`.

    Attributes:
        horizon: The most steps in an episode.
        actions: The Gymnasium space of one episode's action.
        observations: The space of one episode's observation. Leave it out if `observe` gives numbers.
        independent_rows: Set it to True if episodes never share a draw, such as a crash that hits all rows at once.
            The confidence bounds are then tighter.
        names: Optional names of the observation's numbers.
        choices: Optional names of a Discrete action's values, or of those of the action's one Discrete part.
        amounts: Optional names of the continuous actions. All these names reach `compare`'s page and an ONNX file.

    Examples:
        >>> import gymnasium
        >>> import numpy as np
        >>> from varq_torch import ArrayEnv
        >>> class Bet(ArrayEnv):
        ...     horizon = 10
        ...     actions = gymnasium.spaces.Box(0, 1, (1,))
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
    amounts: Sequence[str] | None = None
    num_envs = 1
    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.DISABLED}  # type: ignore[misc]

    _state: State | None = None
    _over: np.ndarray
    _array_env_records: dict[str, np.ndarray] | None = None  # These are what the last step has recorded.
    _grid: np.ndarray | None = None  # If it is set, actions are Discrete, and stand for these continuous ones.

    def __init__(self, num_envs: int = 1) -> None:
        check_count("num_envs", num_envs, 1)
        self.num_envs = num_envs

    @abstractmethod
    def begin(self, count: Any, rng: np.random.Generator) -> State:  # It is an int, but a `HistoryEnv` gets days.
        """Return the first state of `count` episodes: a dictionary of arrays, each with a row for each episode.

        The entry "step" is added, and counts from 0. Keep all that changes in the state, and draw only from `rng`.
        """

    @abstractmethod
    def move(self, state: State, action: Action, rng: np.random.Generator) -> np.ndarray:
        """Change the `state` in place, all but its step, and return the rewards [episodes].

        The action is [episodes] for a Discrete space, [episodes, ...] for a Box, and a dictionary of those for a Dict.
        Continuous actions have been clipped to their limits. If the draws do not depend on the actions, policies have
        common random numbers, and `compare` is sharper.
        """

    @abstractmethod
    def observe(self, state: State) -> Observation:
        """Return a list of columns, each [episodes], or an array [episodes, ...]; or else a batch of `observations`."""

    def mask(self, state: State) -> RawMask:
        """Return [episodes, actions] flags, True for the actions that are allowed. By default all are.

        For a Dict or Tuple of actions it may be nested like that, with None for a part that has no mask.
        """
        return None

    def ended(self, state: State) -> np.ndarray | bool:
        """Return [episodes] flags, True for the episodes that are over before the horizon. By default none is."""
        return False

    def record(self, **quantities: np.ndarray | float) -> None:
        """Call this in `move` to record quantities of your own, each [episodes], such as `self.record(waste=spoiled)`.

        Each is added up over an episode. `compare` shows every policy's mean total, with a paired interval. A simulator
        whose `move` is only called by another one has no episodes of its own, and records nothing.
        """
        if self._state is None:
            return
        records = dict(self._array_env_records or {})
        for name, quantity in quantities.items():
            numbers = np.asarray(quantity)
            if numbers.dtype.kind not in "biuf" or numbers.shape not in ((), (self.num_envs,)):
                raise InputError(f"record needs a number of {name} for each episode; got {quantity!r:.100}.")
            records[name] = records.get(name, np.zeros(self.num_envs)) + numbers
        self._array_env_records = records

    def resized(self, num_envs: int) -> Self:
        """Return a shallow copy of this simulator with so many rows. Reset it before you step it."""
        other = copy.copy(self)
        for name in _NOT_COPIED:
            vars(other).pop(name, None)
        ArrayEnv.__init__(other, num_envs)
        return other

    @cached_property
    def single_observation_space(self) -> gymnasium.Space:  # type: ignore[override]
        """This is `observations`, or else an unbounded Box in the shape of what `observe` gives."""
        if self.observations is not None:
            return self.observations
        state = self.__initial_state(2, np.random.default_rng(0))
        return Box(-np.inf, np.inf, self.__observation(state).shape[1:])

    @cached_property
    def single_action_space(self) -> gymnasium.Space:  # type: ignore[override]
        """This is `actions`, or the Discrete space of a grid over them."""
        if not isinstance(getattr(self, "actions", None), gymnasium.Space):
            raise InputError(f"{type(self).__name__} must set `actions` to one of gymnasium.spaces.")
        if self._grid is not None:
            return Discrete(len(self._grid))
        return self.actions

    @cached_property
    def observation_space(self) -> gymnasium.Space:  # type: ignore[override]
        return batch_space(self.single_observation_space, self.num_envs)

    @cached_property
    def action_space(self) -> gymnasium.Space:  # type: ignore[override]
        return batch_space(self.single_action_space, self.num_envs)

    @property
    def max_episode_steps(self) -> int:
        """This is the `horizon`, under the name that Gymnasium's vector environments give their time limit."""
        check_count(f"The horizon of {type(self).__name__}", getattr(self, "horizon", None), 1)
        return self.horizon

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Observation, dict]:
        """Begin all episodes, or those in `options["reset_mask"]`."""
        super().reset(seed=seed)
        self._array_env_records = None
        chosen = options.get("reset_mask") if options else None
        if chosen is None or self._state is None or np.all(chosen):
            self._state = self.__initial_state(self.num_envs, self.np_random)
            self._over = np.zeros(self.num_envs, bool)
        else:
            self.__reset_rows(self._state, chosen)
        return self.__observation(self._state), self._info(self._state)

    def step(self, actions: Action) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict]:
        """Step all episodes. One that is over pays 0 until it is reset, and none is ever truncated."""
        state = self._state
        if state is None:
            raise InputError("Call reset before step.")
        if self._grid is not None:
            actions = self._grid[actions]
        actions = self.__prepare_actions(self.actions, actions)

        # Rows that are over are stepped too, and `move` never sees a step beyond the horizon's last.
        step = np.minimum(state["step"], self.horizon - 1)
        self._array_env_set_step(state, step.copy())
        self._array_env_records = None
        checker = active_checker.get()
        if checker:
            reward = checker.move(self, state, actions, self.np_random)
        else:
            reward = self.move(state, actions, self.np_random)
        if np.shape(reward) != (self.num_envs,):
            got = None if reward is None else f"the shape {np.shape(reward)}"
            raise InputError(f"move must give a reward for each episode, in the shape ({self.num_envs},); got {got}.")
        self._array_env_set_step(state, step + 1)
        reward = np.where(self._over, 0.0, reward)

        ended = self.ended(state)
        if np.shape(ended) not in ((), (1,), (self.num_envs,)):
            raise InputError(
                f"ended must give a flag for each episode, in the shape ({self.num_envs},); got {np.shape(ended)}."
            )
        if checker:
            checker.check_ended(self, ended)
        self._over = self._over | (state["step"] >= self.horizon) | np.asarray(ended, bool)

        truncated = np.zeros(self.num_envs, bool)
        return self.__observation(state), reward, self._over.copy(), truncated, self._info(state)

    # Prefixes keep these helpers from clashing with the names that a user's subclass chooses. `HistoryEnv` overrides
    # the first two.

    def _array_env_begin(self, count: int, rng: np.random.Generator) -> State:
        """Call `begin`, through the checker if there is one."""
        checker = active_checker.get()
        if checker:
            return checker.begin(self, count, rng)
        return self.begin(count, rng)

    def _array_env_set_step(self, state: State, step: np.ndarray) -> None:
        state["step"] = step

    def __reset_rows(self, state: State, chosen: np.ndarray) -> None:
        """Begin new episodes in the rows where `chosen` is True."""
        # They get a stream of their own, so that the other rows' draws do not depend on which have ended.
        rng = self.np_random.spawn(1)[0]
        for name, new_rows in self.__initial_state(int(np.sum(chosen)), rng).items():
            state[name] = np.array(state[name], np.result_type(state[name], new_rows))
            state[name][chosen] = new_rows
        self._over = self._over & ~chosen

    def __initial_state(self, count: int, rng: np.random.Generator) -> State:
        """Call `begin`, check its result, and return a copy with the entry "step" added."""
        given = self._array_env_begin(count, rng)
        if not isinstance(given, dict) or any(np.shape(entry)[:1] != (count,) for entry in given.values()):
            raise InputError(f"begin must give a dictionary of arrays with {count} rows each; got {given!r:.200}.")

        state = {name: np.array(entry) for name, entry in given.items()}
        state["step"] = np.zeros(count, np.int64)
        return state

    def __observation(self, state: State) -> Observation:
        """Call `observe`, and return a copy of its result as a batch of the observation space."""
        given = self.observe(state)
        if self.observations is not None and not isinstance(self.observations, Box):
            return copy.deepcopy(given)

        count = len(state["step"])
        columns = given if isinstance(given, list | tuple) else [given]
        if not columns or any(np.shape(column)[:1] != (count,) for column in columns):
            raise InputError(
                f"observe must give a list of columns, or an array, with {count} rows; got {given!r:.200}."
            )
        dtype = np.float32 if self.observations is None else self.observations.dtype
        return np.column_stack(columns).astype(dtype)

    def __prepare_actions(self, space: gymnasium.Space, actions: Action) -> Action:
        """Return the actions with a row for each episode, and with continuous ones clipped to their limits."""
        if isinstance(space, Dict):
            return {name: self.__prepare_actions(part, actions[name]) for name, part in space.items()}
        if isinstance(space, Tuple):
            return tuple(map(self.__prepare_actions, space, actions))

        shape = space.shape or ()
        shaped = np.reshape(actions, (self.num_envs, *shape))
        if not isinstance(space, Box):
            return shaped
        dtype = float if space.dtype.kind == "f" else space.dtype
        return shaped.astype(dtype).clip(space.low, space.high)

    def _info(self, state: State) -> dict[str, RawMask]:
        mask = self.mask(state)
        if mask is None:
            return {}
        return {"action_mask": _as_booleans(self.single_action_space, mask)}


def _as_booleans(space: gymnasium.Space, mask: RawMask) -> RawMask:
    """Return a copy of a mask as booleans. One that is nested like a Dict or a Tuple stays so."""
    if mask is None:
        return None
    if isinstance(space, Dict) and isinstance(mask, Mapping):
        return {name: _as_booleans(space.spaces.get(name, space), part) for name, part in mask.items()}
    if isinstance(space, Tuple) and isinstance(mask, tuple) and len(mask) == len(space):
        return tuple(map(_as_booleans, space, mask))
    if isinstance(mask, tuple) and all(np.ndim(part) == 2 for part in mask):  # It has the parts of a MultiDiscrete.
        mask = np.concatenate(mask, axis=1)
    return np.array(mask, bool)
