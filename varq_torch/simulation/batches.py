"""A vector environment, which steps many episodes in one call."""

import copy
import inspect
import time
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from varq_torch.simulation.copies import Copies, Lent
from varq_torch.simulation.habits import Habits
from varq_torch.simulation.instance import global_chance_kept
from varq_torch.simulation.introspection import digest
from varq_torch.simulation.simulators import Simulator
from varq_torch.spaces.amounts import row_of
from varq_torch.spaces.observations import find_offset
from varq_torch.spaces.tidying import tidied
from varq_torch.support.errors import InputError

_WIDEST = 1024  # rows, where we choose; more would fall out of the processor's cache
_TRIAL_STEPS = 200


def resizable(make: Callable[..., Any]) -> bool:
    """Whether it takes `num_envs`, and has not been given it."""
    try:
        return "num_envs" in inspect.signature(make).parameters and "num_envs" not in getattr(make, "keywords", {})
    except (TypeError, ValueError):
        return False


class Batches(Copies):
    """One vector environment for training's open episodes, and one for all others. A user's own object serves both."""

    def __init__(self, make: Any, *parts: Any) -> None:
        super().__init__(make, *parts)
        self.most = parts[2]  # rows, even of the user's own object
        self._open: dict[bool, VectorEnv] = {}

    def simulator(self, reserve: int = 0) -> Simulator:
        self.borrowed = not reserve and self.reserved > 0 and isinstance(self.make, Lent)
        self.reserved = reserve or self.reserved
        return VectorSimulator(self, reserve)

    def env(self, training: bool, rows: int) -> VectorEnv:
        """With at least so many rows."""
        env = self._open.get(training)
        if env is None or (resizable(self.make) and env.num_envs != rows):
            if env is not None:
                env.close()
            make: Any = self.make
            with global_chance_kept():
                self._open[training] = make(num_envs=rows) if resizable(make) else make()
        return self._open[training]

    @property
    def limit(self) -> int:
        return 1 if self.habits.memory else min(self._rows, self.most or self._rows)

    @cached_property
    def _rows(self) -> int:
        return _WIDEST if resizable(self.make) else self.env(False, 0).num_envs

    @cached_property
    def habits(self) -> Habits:
        """All rows play the same random actions, from two seeds. Rows that do alike only with each other are clones."""
        simulator, trials, seen, cuts, steps = VectorSimulator(self, 0, min(self._rows, 8)), [], [], [], self.steps
        for seed in (1, 2):
            rng, trail = np.random.default_rng(0), list[np.ndarray]()
            simulator.start(simulator.capacity, np.random.default_rng(seed))
            while len(trail) < min(self.horizon, _TRIAL_STEPS) and not simulator.over.any():
                mask: Any = None if simulator.mask is None else simulator.mask.all(axis=0)
                action = self.interface.actions.at_random(rng, mask if mask is None or mask.any() else None)
                reward = simulator.step(np.array([action] * simulator.capacity))
                trail.append(np.column_stack([simulator.observation.reshape(len(reward), -1), reward]))
                seen += simulator.raw_rows()
            trials.append(np.hstack(trail))
            cuts += [len(trail)] * bool((simulator.over & ~simulator.terminated).any())
        clones = (
            simulator.capacity > 1
            and not self.independent
            and all((each == each[0]).all() for each in trials)
            and not np.array_equal(trials[0], trials[1])
        )
        if memory := "plays the same episode in all its rows" if clones else None:
            warnings.warn(
                f"The vector environment {memory}, so only one of them is used. Draw for each row.", stacklevel=2
            )
        self.steps, self.episodes = steps, 0
        offset = find_offset(self.interface.observation_space, seen)
        return Habits(frozenset(), 0, memory, min(cuts, default=None), offset, digest(self.make))

    def close(self) -> None:
        self.reserved = 0
        while self._open:
            env = self._open.popitem()[1]
            if not isinstance(self.make, Lent):
                env.close()


class VectorSimulator(Simulator):
    """Only a row's first episode after `start` counts, so those that end soonest are not favoured.

    The environment restarts rows by its own autoreset mode. A row that is to be restarted before it can be stays
    `over`, and its steps are idle. Once half of them wait in vain, all are reset.
    """

    idles = True
    _fresh: np.ndarray
    _ended: np.ndarray

    def __init__(self, copies: Batches, reserve: int, capacity: int | None = None) -> None:
        self._copies, self._training, self._interface = copies, bool(reserve), copies.interface
        self.block = self.capacity = capacity or reserve or copies.limit

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._env, self._rng, self._count = self._copies.env(self._training, episodes), rng, episodes
        stated = getattr(self._env.unwrapped, "autoreset_mode", None) or self._env.metadata.get("autoreset_mode")
        self._mode = AutoresetMode(stated or AutoresetMode.NEXT_STEP)
        self._reset(int(rng.integers(2**31)))

    def restart(self, rows: np.ndarray) -> np.ndarray:
        self.over[rows] = True
        self._log.append(np.isin(np.arange(self._count), rows))
        if self._mode == AutoresetMode.DISABLED and not self.over.all():
            self._reset_rows(np.isin(np.arange(self._env.num_envs), rows))
        stuck = self.over & ~(self._fresh | self._ended)[: self._count]
        if self.over.all() or 2 * stuck.sum() > self._count:
            self._reset(int(self._rng.integers(2**31)))
            return np.arange(self._count)
        ready = self.over & self._fresh[: self._count]
        self._show(ready)
        self.over[ready] = self.terminated[ready] = False
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        env, count, live = self._env, self._count, ~self.over
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            self._reset_rows(self._ended)
        every = self._interface.actions.blank(env.num_envs)
        if self._masks is not None:  # a row that nobody plays must still get a valid action
            every = self._masks.argmax(axis=1)
        every[:count][live] = actions[live]
        if self._training:
            self._log.append(actions.copy())
        begun, result = time.perf_counter(), env.step(self._interface.actions.members(every))
        self._copies.pace.note(int(live.sum()), begun)
        try:
            observation, *flags, info = result
            reward, terminated, truncated = (np.asarray(each, float).reshape(env.num_envs) for each in flags)
        except (TypeError, ValueError):
            raise InputError(
                "The vector environment's step must give (observations, rewards, terminated, truncated, infos), with "
                f"{env.num_envs} of each; it gave {result!r:.300}."
            ) from None
        if not np.isfinite(reward[:count][live]).all():
            raise InputError(
                f"The vector environment gave a reward that is not finite, after reset(seed={self._seed})."
            )
        ended, same_step = (terminated + truncated) > 0, self._mode == AutoresetMode.SAME_STEP
        self._fresh, self._ended = (ended, ended & False) if same_step else (self._ended, ended)
        self._take(observation, info)
        self._show(live)
        if same_step and "final_obs" in info and len(rows := np.flatnonzero(live & ended[:count])):
            final = info["final_obs"]
            self.observation[rows] = self._interface.pack_each([row_of(final, row) for row in rows.tolist()])
        self.terminated |= live & (terminated[:count] > 0)
        self.over |= ended[:count]
        self._copies.steps += int(live.sum())
        return np.where(live, reward[:count], 0.0)

    def state(self) -> dict[str, Any]:
        """The last seed, and all that was done since: actions, and flags for the rows that were restarted."""
        steps = np.array([each.dtype != bool for each in self._log], bool)
        parts = {
            name: [each for each, step in zip(self._log, steps, strict=True) if step == kind]
            for name, kind in (("played", 1), ("restarted", 0))
        }
        return {"seed": self._seed, "steps": steps} | {name: np.array(each) for name, each in parts.items()}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self._reset(state["seed"])
        played, restarted, again, before = (
            iter(state["played"]),
            iter(state["restarted"]),
            np.zeros(len(earned)),
            self._copies.steps,
        )
        for step in state["steps"]:
            if step:
                again += self.step(next(played))
            else:
                again[self.restart(np.flatnonzero(next(restarted)))] = 0
        self._copies.steps = before
        return np.array_equal(again, earned)

    def raw_rows(self) -> list[Any]:
        raw = tidied(self._interface.observation_space, self._raw, batch=True)
        return [copy.deepcopy(row_of(raw, row)) for row in range(self._count)]

    def _reset(self, seed: int) -> None:
        self._seed, self._log, self.mask = seed, list[np.ndarray](), None
        self.over, self.terminated = np.zeros((2, self._count), bool)
        self._fresh, self._ended = np.zeros((2, self._env.num_envs), bool)  # it has just begun an episode, or ended one
        self._take(*self._env.reset(seed=seed))
        self.observation = self._packed[: self._count].copy()
        self._show(~self.over)

    def _reset_rows(self, rows: np.ndarray) -> None:
        masks, packed = self._masks, self._packed
        self._take(*self._env.reset(options={"reset_mask": rows.copy()}))
        if not np.array_equal(self._packed[~rows], packed[~rows]):
            raise InputError("With autoreset disabled, the vector environment's reset must heed options['reset_mask'].")
        if masks is not None and self._masks is not None:
            self._masks[~rows] = masks[~rows]
        self._fresh, self._ended = self._fresh | rows, self._ended & ~rows

    def _take(self, observation: Any, info: Any) -> None:
        """What every row of the environment shows."""
        interface, env, self._raw = self._interface, self._env, observation
        try:
            self._packed = interface.pack_batch(observation)
        except InputError as error:
            try:
                self._packed = interface.pack_batch(tidied(interface.observation_space, observation, batch=True))
            except InputError:
                raise InputError(
                    f"The vector environment gave a bad observation, after reset(seed={self._seed}). {error}"
                ) from None
            interface.note_untidy(error)
        if len(self._packed) != env.num_envs:
            raise InputError(
                f"The vector environment has {env.num_envs} rows, and gave {len(self._packed)} observations."
            )
        beside = [info["action_mask"]] if isinstance(info, dict) and "action_mask" in info else []
        if callable(method := getattr(env.unwrapped, "action_masks", None)):
            beside.append(method())
        elif any(each.has_wrapper_attr("action_masks") for each in getattr(env.unwrapped, "envs", [])[:1]):
            beside.append(np.array(env.unwrapped.call("action_masks")))  # type: ignore[attr-defined]
        masks: list[Any] = [interface.actions.mask(each, "The action mask") for each in beside]
        interface.masked |= bool(masks)
        masks += [interface.mask_in(observation)] * bool(interface.mask_key)
        self._masks = np.logical_and.reduce(masks) if masks else None

    def _show(self, rows: np.ndarray) -> None:
        self.observation[rows] = self._packed[: self._count][rows]
        if self._masks is not None:
            own = self._masks[: self._count]
            self.mask = np.where(
                rows[:, None], own | ~own.any(axis=1, keepdims=True), True if self.mask is None else self.mask
            )
