"""Many episodes side by side."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from varq_torch.errors import InputError
from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.sampling import draw_outcomes, find_pairs


class Simulator(ABC):
    """A vector of environments in which nothing resets by itself.

    An episode that is over keeps its true final observation, and pays 0, until `restart`.
    """

    capacity: int  # the most episodes worth running at once
    observation: Any  # batched, as Gymnasium's vector environments do it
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


class ModelSimulator(Simulator):
    capacity = 2**14  # a batch this size stays in the processor's cache

    def __init__(self, mdp: TabularMDP) -> None:
        self._mdp = mdp

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng, self.observation = rng, np.zeros(episodes, np.int64)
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
        self.observation = np.where(over, self.observation, mdp.next_state[outcomes])
        self.over = self.terminated = over | mdp.ends[outcomes]
        return np.where(over, 0.0, mdp.reward[outcomes])


class GymSimulator(Simulator):
    """Gymnasium's own vector environments cannot leave a finished episode alone while the rest go on."""

    capacity = 256

    def __init__(self, make_env: Callable[[], gymnasium.Env], space: gymnasium.Space, actions: int) -> None:
        self._make_env, self._space, self._actions = make_env, space, actions
        self._envs: list[gymnasium.Env] = []

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._envs += [self._make_env() for _ in range(episodes - len(self._envs))]
        if len({id(env.unwrapped) for env in self._envs}) < len(self._envs):
            raise InputError("The env function must make a new environment at every call.")
        self._rng, self.mask = rng, None
        self._observations: list[Any] = [None] * episodes
        self.over, self.terminated = np.zeros((2, episodes), bool)
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> None:
        self.over[rows] = self.terminated[rows] = False
        for row, seed in zip(rows.tolist(), self._rng.integers(2**31, size=len(rows)).tolist(), strict=True):
            self._take(row, *self._envs[row].reset(seed=seed))
        self._gather()

    def step(self, actions: np.ndarray) -> np.ndarray:
        rewards, chosen = np.zeros(len(actions)), actions.tolist()
        for row in np.flatnonzero(~self.over).tolist():
            result = self._envs[row].step(chosen[row])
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
                    f"The environment gave the reward {reward} for action {chosen[row]} at the observation "
                    f"{self._observations[row]!r:.300}."
                )
            rewards[row] = reward
            if terminated or truncated:
                self.over[row], self.terminated[row] = True, terminated
            self._take(row, observation, info)
        self._gather()
        return rewards

    def _take(self, row: int, observation: Any, info: dict[str, Any]) -> None:
        self._observations[row] = observation
        if (mask := info.get("action_mask")) is not None:
            if len(mask) != self._actions:
                raise InputError(f'info["action_mask"] has {len(mask)} entries for {self._actions} actions.')
            if self.mask is None:
                self.mask = np.ones((len(self.over), self._actions), bool)
        if self.mask is not None:
            self.mask[row] = True if mask is None else mask

    def _gather(self) -> None:
        try:
            empty: Any = create_empty_array(self._space, len(self.over), np.empty)
            self.observation = concatenate(self._space, self._observations, empty)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(f"The environment gave an observation that is not in {self._space}: {error}") from None
        if self.mask is not None and (stuck := ~self.mask.any(axis=1)).any():
            if not self.over[stuck].all():
                raise InputError('info["action_mask"] allows no action in an episode that is not over.')
            self.mask[stuck] = True
