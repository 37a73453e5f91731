"""Many episodes side by side."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.copies import Copies
from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.sampling import draw_outcomes, find_pairs
from varq_torch.support.errors import InputError


class Simulator(ABC):
    """A vector of environments in which nothing resets by itself. Actions are numbered from 0.

    An episode that is over keeps its true final observation, and pays 0, until `restart`.
    """

    block: int  # so many episodes draw from one stream of chance
    capacity: int  # the most that run at once
    observation: np.ndarray  # packed, as Q-functions take it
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
    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        """After `start`: put every episode back where it was. False if some has not `earned` the same again."""


class ModelSimulator(Simulator):
    block = capacity = 2**14  # a batch this size stays in the processor's cache

    def __init__(self, mdp: TabularMDP) -> None:
        self._mdp = mdp

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.observation = np.zeros(episodes, np.int64)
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

    def state(self) -> dict[str, Any]:
        return {"observation": self.observation}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self.observation[:] = state["observation"]
        self.over[:] = self._mdp.terminal[self.observation]
        return True


class GymSimulator(Simulator):
    """Gymnasium's own vector environments cannot leave a finished episode alone while the rest go on."""

    block = 256

    def __init__(self, copies: Copies, reserve: int = 0) -> None:
        """It plays in the copies that training leaves spare, or if it is training's, it reserves so many."""
        places = range(reserve) if reserve else copies.spare
        copies.reserved, copies.borrowed = reserve or copies.reserved, not reserve and places.start < copies.reserved
        self._copies, self._interface, self._places, self.capacity = copies, copies.interface, places, len(places)
        actions = self._interface.action_space
        self._lowest = int(actions.start) if isinstance(actions, Discrete) else 0

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._envs, self._rng, self.mask = self._copies.take(self._places[:episodes]), rng, None
        self.over, self.terminated = np.zeros((2, episodes), bool)
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> None:
        with self._copies.running_out():
            for row, seed in zip(rows.tolist(), self._rng.integers(2**31, size=len(rows)).tolist(), strict=True):
                self._envs[row].reset(seed)
        self._copies.episodes += len(rows)
        self._gather(rows)

    def step(self, actions: np.ndarray) -> np.ndarray:
        rewards, rows = np.zeros(len(actions)), np.flatnonzero(~self.over)
        members = self._interface.actions.members(numbers := actions[rows])
        played = zip(rows.tolist(), numbers.tolist(), members if members.ndim > 1 else members.tolist(), strict=True)
        with self._copies.running_out():
            rewards[rows] = [self._envs[row].step(number, action) for row, number, action in played]
        self._copies.steps += len(rows)
        self._gather(rows)
        return rewards

    def state(self) -> dict[str, Any]:
        """Each episode's seed and actions. Playing them again restores it, and nothing is pickled."""
        played = [[number + self._lowest for number in env.played] for env in self._envs]
        return {"seeds": [env.seed for env in self._envs], "played": played}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        again = np.zeros(len(earned))
        for row, (env, seed, played) in enumerate(zip(self._envs, state["seeds"], state["played"], strict=True)):
            env.reset(seed)
            for number in (action - self._lowest for action in played):
                # An environment that ignores its seed may end sooner this time, or allow other actions.
                if not env.over and (env.mask is None or env.mask[number]):
                    again[row] += env.play(number)
        self._gather(np.arange(len(self._envs)))
        return np.array_equal(again, earned) and not self._copies.habits.memory

    def _gather(self, rows: np.ndarray) -> None:
        """Take in what these environments now show."""
        envs = [self._envs[row] for row in rows.tolist()]
        try:
            packed = self._interface.pack_each([env.observation for env in envs])
        except InputError:
            packed = np.concatenate([env.packed() for env in envs])  # this names the one at fault
        if len(rows) == len(self._envs):
            self.observation = packed
        else:
            self.observation[rows] = packed
        self.terminated[rows] = [env.terminated for env in envs]
        self.over[rows] = [env.terminated or env.truncated for env in envs]
        if self.mask is None and any(env.mask is not None for env in envs):
            self.mask = np.ones((len(self._envs), self._interface.actions.count), bool)
        if self.mask is not None:
            every = np.ones(self.mask.shape[1], bool)
            self.mask[rows] = [every if env.mask is None else env.mask for env in envs]
