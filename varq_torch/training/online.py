"""Transitions from episodes that the agent plays, by way of a replay buffer."""

import warnings
from typing import Any

import numpy as np
import torch

from varq_torch.algorithms.transitions import Transitions
from varq_torch.errors import InputError
from varq_torch.machine import check_memory
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.player import next_target
from varq_torch.training.agent import Agent
from varq_torch.training.replay import Replay

_WARM_UP = 0.02  # the share of the steps that is played at random, and fits the scaling
_EXPLORATION_DECAY = 0.3  # the share of the steps over which ε falls to its final value
_BYTES_PER_ENV = 10_000  # a small Gymnasium environment with its wrappers
_SAVED = ("steps", "returns", "_batches", "_paid", "_observation", "_mask", "_steps_left", "_target", "_earned",
          "_held", "_hold")  # fmt: skip


class Online:
    """ε-greedy around Algorithm 1. Each episode aims at a random level, so that one run learns them all.

    A random action is held for a heavy-tailed number of steps (Dabney, Ostrovski and Barreto's εz-greedy):
    one-step dithering seldom gets far from the start.
    """

    def __init__(self, agent: Agent, rng: np.random.Generator) -> None:
        recipe, problem = agent.recipe, agent.problem
        self._agent, self._rng, self.batch_size = agent, rng, recipe.batch
        self.steps = self._batches = 0
        self.returns: list[float] = []  # of the episodes that ended since someone last cleared it
        acting = 32 * agent.q.actions * recipe.quantiles  # bytes for the values of one observation
        check_memory(f"{recipe.envs:,} environments", recipe.envs * (_BYTES_PER_ENV + acting), "Lower --envs.")
        self._simulator = problem.training_simulator(recipe.envs)
        self._simulator.start(recipe.envs, rng)
        self._observation, self._mask = problem.observe(self._simulator)
        self._steps_left = np.full(recipe.envs, problem.objective.steps)
        self._target, self._earned = np.full(recipe.envs, np.nan), np.zeros(recipe.envs)
        self._held, self._hold = np.zeros((2, recipe.envs), np.int64)
        self.replay = Replay(max(recipe.envs, min(recipe.buffer, recipe.steps + recipe.envs)))
        row = 2 * self._observation[0].nbytes + self._mask[0].nbytes + 24
        buffer = 3 * row * self.replay.capacity  # writing a checkpoint takes two copies more
        check_memory(f"A replay buffer of {self.replay.capacity:,} steps", buffer, "Lower --buffer.")
        learning = row + 32 * agent.q.actions * max(recipe.quantiles, recipe.samples or 0)
        check_memory(f"A batch of {recipe.batch:,}", recipe.batch * learning, "Lower --batch or --samples.")
        self._warm_up = min(max(int(_WARM_UP * recipe.steps), 1000), recipe.steps // 2 + 1)
        self._values = agent.values()
        self._paid = 0.0, 0.0  # the range of rewards so far, and 0 for an episode that is over

    @property
    def exploration(self) -> float:
        """ε: the share of steps on which the action is random."""
        recipe = self._agent.recipe
        return max(recipe.exploration, 1 - self.steps / (_EXPLORATION_DECAY * recipe.steps))

    def next_batch(self) -> Transitions:
        agent = self._agent
        if not self.steps:
            while self.steps < self._warm_up:
                self._play(at_random=True)
            observations, rewards = (
                self.replay.columns[name][: len(self.replay)] for name in ("observation", "reward")
            )
            agent.prepare(
                observations, ReturnScale.fitted(rewards, agent.problem.objective), (0.0, float(self._paid[1]))
            )
            self._values = agent.values()
        while self.steps < self._warm_up + self._batches * agent.recipe.update_every:
            self._play(at_random=False)
        self._batches += 1
        return self._sample()

    def state(self) -> dict[str, Any]:
        own = {name.lstrip("_"): getattr(self, name) for name in _SAVED}
        return own | {"replay": self.replay.state(), "simulator": self._simulator.state()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, state[name.lstrip("_")])
        self.replay.restore(state["replay"])
        self._simulator.restore(state["simulator"])
        self._values = self._agent.values()
        if not np.array_equal(self._simulator.observation, self._observation) or self._simulator.over.any():
            warnings.warn(
                "The environment did not repeat its open episodes from their seeds, so they start afresh. Nothing "
                "learned is lost, but the run will not match an undisturbed one exactly.",
                stacklevel=2,
            )
            self._restart(np.arange(len(self._earned)))

    def after_other_episodes(self) -> None:
        """Where those had to borrow our environments, the open episodes are lost."""
        if (copies := self._agent.problem.copies) and copies.spare.start == 0:
            self._restart(np.arange(len(self._earned)))

    def _sample(self) -> Transitions:
        columns, device = self.replay.sample(self.batch_size, self._rng), self._agent.device
        if columns["next_mask"].all():
            del columns["next_mask"]
        return Transitions(**{name: torch.from_numpy(column).to(device) for name, column in columns.items()})

    def _play(self, at_random: bool) -> None:
        """One step in every environment."""
        problem, simulator = self._agent.problem, self._simulator
        action = self._explore(1.0 if at_random else self.exploration)
        if not at_random:
            action = np.where(action < 0, self._aim(), action)
        reward = simulator.step(action)
        if (least := self._agent.recipe.least_reward) is not None and reward.min() < least:
            raise InputError(f"The environment paid {reward.min():g}, less than --least-reward {least:g}.")
        # Networks can bootstrap their way past any possible return. Next values are held within reach.
        self._paid = min(self._paid[0], reward.min()), max(self._paid[1], reward.max())
        worth = problem.objective.worth(problem.objective.horizon if problem.objective.gamma == 1 else None)
        self._agent.algorithm.bounds = self._paid[0] * worth, self._paid[1] * worth
        observation, mask = problem.observe(simulator)
        if simulator.mask is not None and not (problem.interface.masked or problem.interface.mask_key):
            self._agent.expect_masks()  # they may show only late in an episode
        # An episode that is cut before the horizon earns nothing more when it is measured, so here too it has ended.
        cut = simulator.over & (self._steps_left > 1)
        self.replay.add(
            observation=self._observation,
            action=action,
            reward=reward.astype(np.float32),
            next_observation=observation,
            terminated=simulator.terminated | cut,
            next_mask=mask,
            steps_left=self._steps_left,
        )
        self.steps += len(action)
        self._steps_left -= 1
        self._earned += reward
        self._target = next_target(self._target, reward, problem.objective.gamma)
        self._observation, self._mask = observation, mask
        if len(rows := np.flatnonzero(simulator.over | (self._steps_left == 0))):
            self.returns += self._earned[rows].tolist()
            self._restart(rows)

    def _restart(self, rows: np.ndarray) -> None:
        problem = self._agent.problem
        self._simulator.restart(rows)
        self._observation, self._mask = problem.observe(self._simulator)
        self._steps_left[rows], self._earned[rows], self._hold[rows] = problem.objective.steps, 0, 0
        self._target[rows] = np.nan

    def _aim(self) -> np.ndarray:
        """Algorithm 1's action. A new episode has no target yet, and takes the value of a random cell.

        Markov values hold one action whatever the target, so this is their greedy action too.
        """
        functions = self._values.functions(self._observation, self._steps_left, self._mask)
        rows = np.arange(len(self._target))
        anywhere = self._rng.integers(functions.first[:-1], functions.first[1:])
        self._target = np.where(np.isnan(self._target), functions.values[anywhere], self._target)
        actions, aimed = functions.choose(rows, self._target)
        if self._agent.recipe.target == "reset":
            self._target = aimed
        return actions

    def _explore(self, share: float) -> np.ndarray:
        """A random valid action in about this share of the environments, and -1 in the rest."""
        rng, rows = self._rng, np.arange(len(self._hold))
        longest = max(1, self._agent.problem.objective.steps // 5)
        mean_hold = 1 + 0.6 * np.log(longest)  # of the zeta(2) distribution, cut off there
        begin = rng.random(len(rows)) * (share + mean_hold * (1 - share)) < share
        self._hold[~self._mask[rows, self._held]] = 0
        begin &= self._hold == 0
        self._held = np.where(begin, np.argmax((1 + rng.random(self._mask.shape)) * self._mask, axis=1), self._held)
        self._hold = np.where(begin, np.minimum(rng.zipf(2.0, len(rows)), longest), self._hold)
        action = np.where(self._hold > 0, self._held, -1)
        self._hold = np.maximum(self._hold - 1, 0)
        return action
