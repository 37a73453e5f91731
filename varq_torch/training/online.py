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
from varq_torch.policies.quantiles import Quantiles
from varq_torch.training.agent import Agent
from varq_torch.training.exploration import HeldActions, Novelty
from varq_torch.training.replay import Replay

_WARM_UP = 0.02  # the share of the steps that is played at random, and fits the scaling
_EXPLORATION_DECAY = 0.3  # the share of the steps over which ε falls to its final value
_CURIOSITY_DECAY = 0.5  # and that over which the bonus for novelty falls to 0, leaving time to forget it
_NEAR_BEST = 500.0  # in typical rewards, over the square root of the steps so far
_REVIEW_GROWTH = 1.3  # stored actions are judged again whenever the steps have grown by this factor
_BYTES_PER_ENV = 10_000  # a small Gymnasium environment with its wrappers
_SAVED = ("steps", "returns", "_batches", "_paid", "_observation", "_mask", "_steps_left", "_target", "_earned",
          "_gained", "_extremes", "_reviewed")  # fmt: skip


class Online:
    """ε-greedy around the run's way to act. Each episode aims at a random level, so that one run learns them all."""

    def __init__(self, agent: Agent, rng: np.random.Generator) -> None:
        recipe, problem = agent.recipe, agent.problem
        self._agent, self._rng, self.batch_size = agent, rng, recipe.batch
        self.steps = self._batches = self._reviewed = 0
        self.returns: list[float] = []  # of the episodes that ended since someone last cleared it
        acting = 32 * agent.q.actions * recipe.quantiles  # bytes for the values of one observation
        check_memory(f"{recipe.envs:,} environments", recipe.envs * (_BYTES_PER_ENV + acting), "Lower --envs.")
        self._simulator = problem.training_simulator(recipe.envs)
        self._simulator.start(recipe.envs, rng)
        self._observation, self._mask = problem.observe(self._simulator)
        self._steps_left = np.full(recipe.envs, problem.objective.steps)
        self._target = np.full(recipe.envs, np.nan)
        self._earned, self._gained = np.zeros((2, recipe.envs))  # each episode's rewards so far: all, and those above 0
        self._random, self._novelty = HeldActions(recipe.envs, problem.objective.steps, rng), Novelty(recipe.seed)
        self.replay = Replay(max(recipe.envs, min(recipe.buffer, recipe.steps + recipe.envs)), recipe.envs)
        row = 2 * self._observation[0].nbytes + self._mask[0].nbytes + 32
        buffer = 3 * row * self.replay.capacity  # writing a checkpoint takes two copies more
        check_memory(f"A replay buffer of {self.replay.capacity:,} steps", buffer, "Lower --buffer.")
        learning = row + 32 * agent.q.actions * max(recipe.quantiles, recipe.samples or 0)
        check_memory(f"A batch of {recipe.batch:,}", recipe.batch * learning, "Lower --batch or --samples.")
        self._warm_up = min(max(int(_WARM_UP * recipe.steps), 1000), recipe.steps // 2 + 1)
        self._values = agent.values()
        self._paid = 0.0, 0.0  # the range of rewards so far, and 0 for an episode that is over
        self._extremes = 0.0, 0.0  # the most that one episode has lost, and gained

    @property
    def exploration(self) -> float:
        """ε: the share of steps on which the action is random."""
        recipe = self._agent.recipe
        return max(recipe.exploration, 1 - self.steps / (_EXPLORATION_DECAY * recipe.steps))

    @property
    def _tolerance(self) -> float:
        """How much worse than the best an action may seem and be looked past. It falls with the values' error."""
        agent, objective = self._agent, self._agent.problem.objective
        reward = agent.algorithm.scale.typical / objective.worth(objective.horizon)
        return _NEAR_BEST * reward / self.steps**0.5

    def next_batch(self) -> Transitions:
        agent, recipe, unpaid = self._agent, self._agent.recipe, self._paid == (0, 0)
        if not self.steps:
            while self.steps < self._warm_up:
                self._play(at_random=True)
            agent.prepare(self.replay["observation"], self._scale(), (0.0, float(self._paid[1])))
            self._values, unpaid = agent.values(), self._paid == (0, 0)
            if recipe.curiosity:
                self._novelty.fit(self.replay["observation"])
                self.replay["region"][:] = self._novelty.visit(self.replay["next_observation"])
        while self.steps < self._warm_up + self._batches * recipe.update_every:
            self._play(at_random=False)
        if unpaid and self._paid != (0, 0) and recipe.units == "returns":  # until now, any unit was as good as another
            agent.algorithm.scale = self._scale()
            self._values = agent.values()
        if recipe.lookahead > 1 and self.steps > _REVIEW_GROWTH * self._reviewed:
            self._review()
        self._batches += 1
        return self._sample()

    def state(self) -> dict[str, Any]:
        own = {name.lstrip("_"): getattr(self, name) for name in _SAVED}
        own |= {"held": self._random.held, "hold": self._random.hold, "novelty": self._novelty.state()}
        return own | {"replay": self.replay.state(), "simulator": self._simulator.state()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _SAVED:  # format version 1 lacks those that its runs do not use
            setattr(self, name, state.get(name.lstrip("_"), getattr(self, name)))
        self._paid = self._paid[0], self._paid[1]
        self._random.held, self._random.hold = state["held"], state["hold"]
        if "novelty" in state:
            self._novelty.restore(state["novelty"])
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

    def _scale(self) -> ReturnScale:
        most = max(-self._extremes[0], self._extremes[1]) if self._agent.recipe.units == "returns" else np.inf
        return ReturnScale.fitted(self.replay["reward"], self._agent.problem.objective, most or 1.0)

    def _sample(self) -> Transitions:
        agent, recipe, objective = self._agent, self._agent.recipe, self._agent.problem.objective
        columns = self.replay.sample(self.batch_size, self._rng, recipe.lookahead, objective.gamma)
        # Networks can bootstrap their way past any possible return. Next values are held within reach.
        worth = objective.worth(objective.horizon if objective.gamma == 1 else None)
        low, high = self._paid[0] * worth, self._paid[1] * worth
        if recipe.units == "returns":
            low, high = max(low, self._extremes[0]), min(high, self._extremes[1])
        regions = columns.pop("region", np.zeros(0))
        if (strength := recipe.curiosity * (1 - self.steps / (_CURIOSITY_DECAY * recipe.steps))) > 0:
            most = strength * agent.algorithm.scale.typical  # what a whole episode in new places would add
            bonus = most / objective.worth(objective.horizon) * columns.get("span", 1) * self._novelty.of(regions)
            columns["reward"] += bonus.astype(np.float32)
            high += most
        agent.algorithm.bounds = float(low), float(high)
        if columns["next_mask"].all():
            del columns["next_mask"]
        return Transitions(**{name: torch.from_numpy(column).to(agent.device) for name, column in columns.items()})

    def _play(self, at_random: bool) -> None:
        """One step in every environment."""
        problem, recipe, simulator = self._agent.problem, self._agent.recipe, self._simulator
        action = self._random.draw(1.0 if at_random else self.exploration, self._mask)
        follows = np.zeros(len(action), bool)
        if not at_random:
            quantiles = self._values.quantiles(self._observation, self._steps_left, self._mask)
            action = np.where(action < 0, self._aim(quantiles), action)
            if recipe.lookahead > 1:
                follows = self._values.way.near_best(quantiles, action, self._tolerance)
        reward = simulator.step(action)
        if (least := recipe.least_reward) is not None and reward.min() < least:
            raise InputError(f"The environment paid {reward.min():g}, less than --least-reward {least:g}.")
        observation, mask = problem.observe(simulator)
        if simulator.mask is not None and not (problem.interface.masked or problem.interface.mask_key):
            self._agent.expect_masks()  # they may show only late in an episode
        more = {"follows": follows & (self._steps_left < problem.objective.steps)} if recipe.lookahead > 1 else {}
        if recipe.curiosity:
            counting = not at_random and self.steps < _CURIOSITY_DECAY * recipe.steps
            more["region"] = self._novelty.visit(observation) if counting else np.zeros(len(action), np.int32)
        self.replay.add(
            observation=self._observation,
            action=action,
            reward=reward.astype(np.float32),
            next_observation=observation,
            # An episode that is cut before the horizon earns nothing more when it is measured, so it has ended.
            terminated=simulator.terminated | (simulator.over & (self._steps_left > 1)),
            next_mask=mask,
            steps_left=self._steps_left,
            **more,
        )
        self.steps += len(action)
        self._steps_left -= 1
        self._earned += reward
        self._gained += np.maximum(reward, 0)
        self._paid = min(self._paid[0], reward.min()), max(self._paid[1], reward.max())
        lost, gained = (self._earned - self._gained).min(), self._gained.max()
        self._extremes = min(self._extremes[0], lost), max(self._extremes[1], gained)
        self._target = next_target(self._target, reward, problem.objective.gamma)
        self._observation, self._mask = observation, mask
        if len(rows := np.flatnonzero(simulator.over | (self._steps_left == 0))):
            self.returns += self._earned[rows].tolist()
            self._restart(rows)

    def _restart(self, rows: np.ndarray) -> None:
        problem = self._agent.problem
        self._simulator.restart(rows)
        self._observation, self._mask = problem.observe(self._simulator)
        self._steps_left[rows], self._target[rows] = problem.objective.steps, np.nan
        self._earned[rows] = self._gained[rows] = self._random.hold[rows] = 0

    def _aim(self, quantiles: Quantiles) -> np.ndarray:
        """A new episode has no target yet, and takes the value of a random cell."""
        best = quantiles.best
        anywhere = best[np.arange(len(best)), self._rng.integers(best.shape[1], size=len(best))]
        self._target = np.where(np.isnan(self._target), anywhere, self._target)
        actions = self._values.way.choose(quantiles, self._target[:, None])[:, 0]
        if self._agent.recipe.target == "reset":
            self._target = self._values.way.aimed(quantiles, self._target)
        return actions

    def _review(self) -> None:
        """Looking ahead past an action that is no longer among the best would teach the values of an older policy."""
        replay, self._reviewed = self.replay, self.steps
        later = np.flatnonzero(replay["steps_left"] < self._agent.problem.objective.steps)
        if self.steps > replay.capacity:  # the oldest rows have lost those before them
            later = later[(later - replay.added) % replay.capacity >= len(self._earned)]
        for first in range(0, len(later), chunk := max(self.batch_size, 256)):
            rows = later[first : first + chunk]
            mask = replay["next_mask"][rows - len(self._earned)]
            quantiles = self._values.quantiles(replay["observation"][rows], replay["steps_left"][rows], mask)
            replay["follows"][rows] = self._values.way.near_best(quantiles, replay["action"][rows], self._tolerance)
