"""Many episodes side by side."""

import time
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.sampling import draw_outcomes, find_pairs
from varq_torch.simulation.bank import Seen
from varq_torch.support.errors import InputError

if TYPE_CHECKING:
    from varq_torch.simulation.copies import Copies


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
    idles = False  # whether a row may stay over after `restart`

    @abstractmethod
    def start(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a new batch, with all of its chance drawn from `rng`."""

    @abstractmethod
    def restart(self, rows: np.ndarray) -> np.ndarray:
        """Give up the episodes in these rows for new ones. Gives the rows, with any others that had to go too."""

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

    def __init__(self, mdp: TabularMDP, closing: TabularMDP | None = None, horizon: int = 0) -> None:
        """A `closing` model takes over for the last step before the `horizon`, counted from `start`."""
        self._mdp, self._closing, self._horizon = mdp, closing, horizon

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng, self._steps_left = rng, self._horizon
        self.observation = np.zeros(episodes, np.int64)
        self.over = self.terminated = np.zeros(episodes, bool)
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> np.ndarray:
        self.observation[rows] = self._rng.choice(self._mdp.states, len(rows), p=self._mdp.start)
        self.over[rows] = self._mdp.terminal[self.observation[rows]]
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        mdp, over = self._closing if self._closing and self._steps_left == 1 else self._mdp, self.over
        self._steps_left -= 1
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

    def __init__(self, copies: "Copies", reserve: int = 0) -> None:
        """It plays in the copies that training leaves spare, or if it is training's, it reserves so many."""
        places = range(reserve) if reserve else copies.spare
        copies.reserved, copies.borrowed = reserve or copies.reserved, not reserve and places.start < copies.reserved
        self._copies, self._interface, self._places, self.capacity = copies, copies.interface, places, len(places)
        actions = self._interface.action_space
        self._lowest = int(actions.start) if isinstance(actions, Discrete) else 0

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng, self.mask = rng, None
        self.over, self.terminated = np.zeros((2, episodes), bool)
        self._seeds, self._lengths = np.zeros((2, episodes), np.int64)
        self._played = np.stack([self._interface.actions.blank(episodes)] * 16, axis=1)  # each episode's actions so far
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> np.ndarray:
        begun, played = time.perf_counter(), self._lengths.any()  # a first reset also makes the copy
        self._reset(rows, self._rng.integers(2**31, size=len(rows)))
        if played:
            self._copies.pace.note(0, begun)
        self._copies.episodes += len(rows)
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        rewards, rows = np.zeros(len(actions)), np.flatnonzero(~self.over)
        if len(rows):
            begun = time.perf_counter()
            rewards[rows] = self._step(rows, actions[rows])
            self._copies.steps += len(rows)
            self._copies.pace.note(len(rows), begun)
        return rewards

    def state(self) -> dict[str, Any]:
        """Each episode's seed and actions. Playing them again restores it, and nothing is pickled."""
        played = [
            (own[:length] + self._lowest).tolist() for own, length in zip(self._played, self._lengths, strict=True)
        ]
        return {"seeds": self._seeds.tolist(), "played": played}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self._reset(np.arange(len(earned)), np.array(state["seeds"]))
        again = np.zeros(len(earned))
        for row, played in enumerate(state["played"]):
            for number in np.array(played, self._played.dtype) - self._lowest:
                # An environment that ignores its seed may end sooner this time, or allow other actions.
                if not self.over[row] and (self.mask is None or self.mask[row, number]):
                    again[row] += self._step(np.array([row]), np.array([number]))[0]
        return np.array_equal(again, earned) and not self._copies.habits.memory

    def _reset(self, rows: np.ndarray, seeds: np.ndarray) -> None:
        self._seeds[rows], self._lengths[rows] = seeds, 0
        with self._copies.running_out():
            self._take(rows, self._copies.bank.reset((rows + self._places.start).tolist(), seeds))

    def _step(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        if (lengths := self._lengths[rows]).max() == self._played.shape[1]:
            self._played = np.hstack([self._played, self._played])
        self._played[rows, lengths], self._lengths[rows] = numbers, lengths + 1
        with self._copies.running_out():
            self._take(rows, seen := self._copies.bank.step((rows + self._places.start).tolist(), numbers))
        return seen.reward

    def _take(self, rows: np.ndarray, seen: Seen) -> None:
        if len(rows) == len(self.over):
            self.observation = seen.observation
        else:
            self.observation[rows] = seen.observation
        self.terminated[rows], self.over[rows] = seen.terminated, seen.over
        if self.mask is None and seen.mask is not None:
            self.mask = np.ones((len(self.over), seen.mask.shape[1]), bool)
        if self.mask is not None:
            self.mask[rows] = True if seen.mask is None else seen.mask
