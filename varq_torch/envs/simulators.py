"""Many episodes side by side."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector.utils import concatenate, create_empty_array

from varq_torch.envs.observations import pack
from varq_torch.errors import InputError
from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.sampling import draw_outcomes, find_pairs


class Simulator(ABC):
    """A vector of environments in which nothing resets by itself.

    An episode that is over keeps its true final observation, and pays 0, until `restart`.
    """

    capacity: int  # the most episodes worth running at once
    observation: Any  # batched, as Gymnasium's vector environments do it
    packed: np.ndarray  # the same, as Q-functions take it
    mask: np.ndarray | None = None  # [episodes, actions]; None if the model says it all, or all are valid
    over: np.ndarray  # [episodes], terminated or truncated
    terminated: np.ndarray

    @abstractmethod
    def start(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a new batch, with all of its chance drawn from `rng`."""

    @abstractmethod
    def restart(self, rows: np.ndarray) -> None:
        """Begin new episodes in these rows."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> np.ndarray:
        """Play one action in each episode, and return the rewards."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What `restore` needs, when no episode is over."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """After `start`: put every episode back where it was, as far as the environment allows."""


class ModelSimulator(Simulator):
    capacity = 2**14  # a batch this size stays in the processor's cache

    def __init__(self, mdp: TabularMDP) -> None:
        self._mdp = mdp

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.observation = self.packed = np.zeros(episodes, np.int64)
        self.over = self.terminated = np.zeros(episodes, bool)
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> None:
        self.observation[rows] = self._rng.choice(self._mdp.states, len(rows), p=self._mdp.start)
        self.over[rows] = self._mdp.terminal[self.observation[rows]]

    def step(self, actions: np.ndarray) -> np.ndarray:
        mdp, over = self._mdp, self.over
        pairs = find_pairs(mdp, self.observation, actions)
        if (wrong := (pairs < 0) & ~over).any():
            state = mdp.state_ids[self.observation[wrong][0]]
            raise InputError(f"State {state} has no action at position {actions[wrong][0]}.")
        # Finished episodes draw too, so that two policies on one seed meet the same luck.
        outcomes = draw_outcomes(mdp, np.maximum(pairs, 0), self._rng.random(len(pairs)))
        self.observation = self.packed = np.where(over, self.observation, mdp.next_state[outcomes])
        self.over = self.terminated = over | mdp.ends[outcomes]
        return np.where(over, 0.0, mdp.reward[outcomes])

    def state(self) -> dict[str, Any]:
        return {"observation": self.observation}

    def restore(self, state: dict[str, Any]) -> None:
        self.observation[:] = state["observation"]
        self.over[:] = self._mdp.terminal[self.observation]


class GymSimulator(Simulator):
    """Gymnasium's own vector environments cannot leave a finished episode alone while the rest go on."""

    capacity = 256

    def __init__(self, make_env: Callable[[], gymnasium.Env], space: gymnasium.Space, actions: Discrete) -> None:
        self._make_env, self._space, self._actions = make_env, space, actions
        self._envs: list[gymnasium.Env] = []

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._envs += [self._make_env() for _ in range(episodes - len(self._envs))]
        if len({id(env.unwrapped) for env in self._envs}) < len(self._envs):
            raise InputError("The env function must make a new environment at every call.")
        self._rng, self.mask = rng, None
        self._observations: list[Any] = [None] * episodes
        self._seeds = [0] * episodes
        self._played: list[list[int]] = [[] for _ in range(episodes)]
        self.over, self.terminated = np.zeros((2, episodes), bool)
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> None:
        for row, seed in zip(rows.tolist(), self._rng.integers(2**31, size=len(rows)).tolist(), strict=True):
            self._reset(row, seed)
        self._gather()

    def step(self, actions: np.ndarray) -> np.ndarray:
        rewards, chosen = np.zeros(len(actions)), actions.tolist()
        for row in np.flatnonzero(~self.over).tolist():
            rewards[row] = self._step(row, chosen[row])
        self._gather()
        return rewards

    def state(self) -> dict[str, Any]:
        """Each episode's seed and actions. Playing them again restores it, and nothing is pickled."""
        return {"seeds": self._seeds, "played": self._played}

    def restore(self, state: dict[str, Any]) -> None:
        for row, (seed, actions) in enumerate(zip(state["seeds"], state["played"], strict=True)):
            self._reset(row, seed)
            for action in actions:
                # An environment that ignores its seed may end sooner this time, or allow other actions.
                if not self.over[row] and (self.mask is None or self.mask[row, action - self._actions.start]):
                    self._step(row, action)
        self._gather()

    def _reset(self, row: int, seed: int) -> None:
        self.over[row] = self.terminated[row] = False
        self._seeds[row], self._played[row] = seed, []
        self._take(row, *self._envs[row].reset(seed=seed))

    def _step(self, row: int, action: int) -> float:
        result = self._envs[row].step(action)
        self._played[row].append(action)
        try:
            observation, paid, terminated, truncated, info = result
            reward = float(paid.item() if isinstance(paid, np.ndarray) else paid)
        except (TypeError, ValueError):
            raise InputError(
                "The environment's step must give (observation, reward, terminated, truncated, info), with "
                f"one number as the reward; it gave {result!r:.300}."
            ) from None
        if not math.isfinite(reward):
            raise InputError(
                f"The environment gave the reward {reward} at the observation {self._observations[row]!r:.300}, "
                f"{self._where(row)}."
            )
        if terminated or truncated:
            self.over[row], self.terminated[row] = True, terminated
        self._take(row, observation, info)
        return reward

    def _where(self, row: int) -> str:
        reset, played = f"reset(seed={self._seeds[row]})", self._played[row]
        return f"for action {played[-1]} at step {len(played)} after {reset}" if played else f"at {reset}"

    def _take(self, row: int, observation: Any, info: dict[str, Any]) -> None:
        self._observations[row] = observation
        if (mask := info.get("action_mask")) is not None:
            if len(mask) != self._actions.n:
                raise InputError(f'info["action_mask"] has {len(mask)} entries for {self._actions.n} actions.')
            if self.mask is None:
                self.mask = np.ones((len(self.over), self._actions.n), bool)
        if self.mask is not None:
            self.mask[row] = True if mask is None else mask

    def _gather(self) -> None:
        try:
            empty: Any = create_empty_array(self._space, len(self.over), np.empty)
            self.observation = concatenate(self._space, self._observations, empty)
            self.packed = pack(self._space, self.observation)[0]
        except (ValueError, TypeError, LookupError) as error:
            self._name_bad_observation()
            raise InputError(f"The environment gave an observation that is not in {self._space}: {error}") from None
        if self.mask is not None and (stuck := ~self.mask.any(axis=1)).any():
            if not self.over[stuck].all():
                raise InputError('info["action_mask"] allows no action in an episode that is not over.')
            self.mask[stuck] = True

    def _name_bad_observation(self) -> None:
        for row, observation in enumerate(self._observations):
            try:
                pack(self._space, observation)
            except InputError:
                raise InputError(
                    f"The environment gave an observation that is not finite or not in {self._space}, "
                    f"{self._where(row)}: {observation!r:.300}"
                ) from None
