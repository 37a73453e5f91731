"""Transitions from episodes that the agent plays, by way of a replay buffer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.history import trailed_columns
from varq_torch.nn.focus import inward, outward
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.support.errors import InputError, warn
from varq_torch.support.returns import next_target
from varq_torch.training.sources.base import Source, Units
from varq_torch.training.sources.exploration import (
    HeldActions,
    NoisyActions,
    Novelty,
    fitted_focus,
    with_random_choices,
)
from varq_torch.training.sources.replay import Replay

_SAVED = ("steps", "_returns", "_batches", "_paid", "_observation", "_mask", "_steps_left", "_target", "_earned",
          "_gained", "_extremes", "_reviewed", "_first", "_first_open")  # fmt: skip


class Online(Source):
    """ε-greedy around the run's way to act. Each episode aims at a random level, so that one run learns them all."""

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        self._constants = recipe.constants.online
        self._warping = recipe.constants.warping
        noise = recipe.constants.noise
        envs = recipe.experience.envs
        steps = recipe.experience.steps
        self._discounting = problem.discounting
        self._view = values()
        self._reset = recipe.play.target == "reset"
        self.batch_size = recipe.experience.batch
        self._batches, self._reviewed, grid = 0.0, 0, self._view.grid
        self._cells = int((grid.levels <= self._constants.highest_aim).sum()) if grid.tail else grid.cells
        self._returns: list[float] = []  # of the episodes that ended since the last `news`
        self._simulator = problem.training_simulator(envs)
        self._simulator.start(envs, rng)
        self._observation, self._mask = problem.observe(self._simulator)
        self._steps_left = np.full(envs, self._discounting.steps)
        self._target = np.full(envs, np.nan)
        self._earned, self._gained = np.zeros((2, envs))  # each episode's rewards so far: all, and those above 0
        self._actions = problem.interface.actions
        self._novelty = Novelty(recipe.seed, noise.count_axes)
        width = self._actions.width
        shared = (envs, self._discounting.steps, rng, noise)
        self._random = NoisyActions(*shared, width, recipe.experience.exploration) if width else HeldActions(*shared)
        self.replay = Replay(max(envs, min(recipe.experience.buffer, steps + envs)), envs)
        self._warm_up = min(max(int(self._constants.warm_up * steps), self._constants.least_warm_up), steps // 2 + 1)
        self._trained = recipe.warm_start is not None
        if self._trained:  # it must not forget the later steps of an episode for want of seeing any
            self._warm_up = min(max(self._warm_up, envs * self._discounting.steps), steps // 2 + 1)
        self._first, self._first_open = np.zeros(envs), np.full(envs, not self._trained)  # each one's first return
        self._first[~self._first_open] = np.nan
        self._paid = 0.0, 0.0  # the range of rewards so far, and 0 for an episode that is over
        self._extremes = 0.0, 0.0  # the most that one episode has lost, and gained
        self.units = Units(self._observation, self._paid, ReturnScale(), focus=self._given_warping())

    def gather(self) -> None:
        self._take_back()
        settings = self._settings
        units = self.units
        unpaid = self._paid == (0, 0)
        before = self.steps
        warming_up = self.steps == 0
        if warming_up:
            self._gather_units(self._exploration)
        while self.steps < self._warm_up + self._batches * settings.update_every:
            self._play(self._exploration)
        due = any(before < share * settings.steps <= self.steps for share in self._warping.at)
        if due and settings.action_warping and units.focus is None and not (warming_up or self._trained):
            warming_up = self._warp()
        self._batches += 1 / self._haste
        lost, gained = self._extremes if settings.units == "returns" else (-np.inf, np.inf)
        # Until the first reward, any unit is as good as another.
        if warming_up or (unpaid and self._paid != (0, 0) and settings.units == "returns"):
            fitted = ReturnScale.fitted(self.replay["reward"], self._discounting, max(-lost, gained) or 1.0)
            units.scale = replace(fitted, unit=fitted.unit / settings.magnify)
        # Networks can bootstrap their way past any possible return. Next values are held within reach.
        effective = self._discounting.worth(self._discounting.horizon if self._discounting.gamma == 1 else None)
        least = max(self._paid[0] * effective, lost)
        most = min(self._paid[1] * effective, gained)
        units.bounds = float(least), float(most + self._bonus)

    def _given_warping(self) -> torch.Tensor | None:
        """That which the Q-function has been given already, if any."""
        focus = self._view.chooser.q.get_buffer("focus").cpu() if self._actions.width else None
        return focus if focus is not None and focus.any() else None

    def _gather_units(self, share: float) -> None:
        """Play the steps to which the scaling is fitted, with this share of random actions."""
        units = self.units
        end = self.steps + self._warm_up
        units.new = True
        while self.steps < end:
            self._play(share, at_random=share == 1 and not self._trained)
        units.observations, units.rewards = self.replay["observation"], (0.0, float(self._paid[1]))
        if self._settings.curiosity:
            self._novelty.fit(units.observations)
            self.replay["region"][:] = self._novelty.visit(self.replay["next_observation"])

    def _warp(self) -> bool:
        """Warp the actions and begin again, if the policy's range is so small that the units do not fit it."""
        rewards = self.replay["reward"][self.replay["real"]] if "real" in self.replay.columns else self.replay["reward"]
        first = rewards[: self._warm_up]
        last = rewards[-self._warm_up :]
        wild, calm = (np.ptp(np.quantile(each, [0.25, 0.75])) for each in (first, last))
        if last.mean() <= first.mean() or wild <= self._warping.calmer * calm:
            return False  # the policy has not improved yet, or the units fit well enough
        rows = np.linspace(0, len(self.replay) - 1, self._warping.samples).astype(int)
        seen = self.replay["observation"][rows], self.replay["steps_left"][rows], None
        greedy = self._view.decide(*seen, np.full((len(rows), 1), np.nan), np.arange(len(rows)) % self._cells).actions
        # Actions that no longer matter, such as orders that would come after the end, lie anywhere.
        free = self._actions.free
        strays = 0.25 if wild > self._warping.far_calmer * calm else 0.05
        if not free or (focus := fitted_focus(greedy[:, 0, :free], self._warping, strays)) is None:
            return False
        unchanged = torch.tensor([[0.0], [1.0]]).expand(-1, self._actions.width - free)  # for a choice's 0 and 1
        focus = torch.cat([focus, unchanged], dim=1)
        self.units.focus = focus
        self.replay.added = 0
        self._restart(np.arange(len(self._earned)))
        self._gather_units(self._constants.trained_exploration)
        return True

    def batch(self) -> dict[str, np.ndarray]:
        due = self.steps > self._constants.review_growth * self._reviewed
        if due and self._settings.lookahead > 1 and not self._actions.width:
            self._review()
        lookahead = self._settings.focused_lookahead if self._refining else self._settings.lookahead
        # Looking far ahead teaches the values of the policy that played, so that must be a recent one.
        latest = math.ceil(self._warping.recent * self._settings.steps) if self._refining else None
        columns = self.replay.sample(self.batch_size, self._rng, lookahead, self._discounting.gamma, latest)
        regions = columns.pop("region", np.zeros(0))
        if bonus := self._bonus / self._discounting.worth(self._discounting.horizon):
            columns["reward"] += (bonus * columns.get("span", 1) * self._novelty.of(regions)).astype(np.float32)
        if columns["next_mask"].all():
            del columns["next_mask"]
        return columns

    def news(self) -> dict[str, float]:
        returns = self._returns
        self._returns = []
        return {"exploration": self._exploration} | ({"episode_return": float(np.mean(returns))} if returns else {})

    def untaught_returns(self) -> np.ndarray:
        return self._first[~self._first_open & ~np.isnan(self._first)]

    def findings(self) -> dict[str, Any]:
        replay = self.replay
        horizon = self._discounting.steps
        ended = replay["terminated"] | (replay["steps_left"] == 1)
        ended &= replay["real"] if "real" in replay.columns else True
        lengths = (horizon + 1 - np.roll(replay["steps_left"], -replay.added)[np.roll(ended, -replay.added)])[-500:]
        # Where few have ended, those were the short ones.
        length = max(lengths.mean() if len(lengths) else horizon, (horizon - self._steps_left).mean())
        rewards = replay["reward"][replay["real"]] if "real" in replay.columns else replay["reward"]
        worst = self._paid[0] if self._paid[0] < 0 else float(rewards.min())
        known_loss = float(np.median(rewards)) - worst  # a fee or a bonus at every step changes nothing
        return {"known_loss": max(0.0, known_loss), "length": float(length)}

    def trails(self) -> Iterator[tuple[int, np.ndarray]]:
        replay = self.replay
        stride = len(self._earned)
        if replay["observation"].dtype == np.float32:
            now, later = (replay[name].reshape(len(replay), -1) for name in ("observation", "next_observation"))
            goes_on = np.roll(replay["steps_left"], -stride) == replay["steps_left"] - 1
            action = np.roll(replay["action"].reshape(len(replay), -1)[:, 0], -stride)
            for column in trailed_columns(now.shape[1]):
                third = np.where(goes_on, np.roll(later[:, column], -stride), np.nan)
                trail = np.stack([now[:, column], later[:, column], third, action], axis=1, dtype=np.float32)
                yield column, trail[replay["real"]] if "real" in replay.columns else trail

    @property
    def _refining(self) -> bool:
        """Whether warped actions are being learned with longer n-step returns, and more updates."""
        return self.units.focus is not None and self._settings.focused_lookahead > self._settings.lookahead

    @property
    def _haste(self) -> float:
        """How many times as often it updates as was planned."""
        if self.units.focus is None:
            return 1
        own = self._warping
        planned = self._settings.steps / self._settings.update_every
        return own.updates if self._refining else min(own.updates, max(1, own.least_updates / planned))

    @property
    def _exploration(self) -> float:
        """ε: the share of steps on which the action is random."""
        first = self._constants.trained_exploration if self._trained else 1.0
        decay = self._constants.exploration_decay * self._settings.steps
        return max(self._settings.exploration, first * (1 - self.steps / decay))

    @property
    def _bonus(self) -> float:
        """What a whole episode in new places would add to its return."""
        progress = self.steps / self._settings.steps
        own = self._constants
        waiting = self._paid == (0, 0) and progress < own.bonus_patience
        fading = 1.0 if waiting else max(0.0, 1 - progress / own.bonus_decay)
        return self._settings.curiosity * fading * self.units.scale.typical

    @property
    def _tolerance(self) -> float:
        """How much worse than the best an action may seem and be looked past.

        It stands for the values' error. That falls with the data, but only so far where a network has to generalise.
        """
        reward = self.units.scale.typical / self._discounting.worth(self._discounting.horizon)
        own = self._constants
        root = max(self.steps, 1) ** 0.5  # a warm start acts on its values from the first step
        if isinstance(self._problem.interface.observation_space, Discrete):
            return reward * own.near_best / root * max(1 - self.steps / self._settings.steps, own.near_best_fade)
        return reward * max(own.near_best / root, own.near_best_floor)

    def state(self) -> dict[str, Any]:
        self._take_back()
        own = {name.lstrip("_"): getattr(self, name) for name in _SAVED}
        own |= {"held": self._random.held, "hold": self._random.hold, "novelty": self._novelty.state()}
        return own | {"replay": self.replay.state(), "simulator": self._simulator.state()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, state[name.lstrip("_")])
        self._paid = self._paid[0], self._paid[1]
        self._random.held = state["held"].copy()
        self._random.hold = state["hold"].copy()
        self._novelty.restore(state["novelty"])
        self.replay.restore(state["replay"])
        repeated = self._simulator.restore(state["simulator"], self._earned)
        self._view = self._values()
        self.units.focus = self._given_warping()
        if not (repeated and np.array_equal(self._simulator.observation, self._observation)) or (
            self._simulator.over.any() and not self._simulator.idles
        ):
            warn(
                "The environment did not repeat its open episodes from their seeds, so they start afresh. Nothing "
                "learned is lost, but the run will not match an undisturbed one exactly."
            )
            self._restart(np.arange(len(self._earned)))

    def _play(self, share: float, at_random: bool = False) -> None:
        """One step in every environment."""
        problem = self._problem
        settings = self._settings
        simulator = self._simulator
        self._random.warped = self.units.focus is not None
        looks_ahead = settings.focused_lookahead > 1
        drawn = self._random.draw(share, self._mask)
        greedy = self._actions.blank(len(self._mask))
        follows = np.zeros(len(self._mask), bool)
        allowed = self._mask
        free = self._actions.free
        if mixed := free < self._actions.width:
            allowed = with_random_choices(allowed, share, self._rng)
            greedy[:, free:] = allowed
        if not at_random:
            # A new episode has no target yet, and takes the value of a random cell.
            cells = self._rng.integers(self._cells, size=len(greedy))
            decision = self._view.decide(self._observation, self._steps_left, allowed, self._target[:, None], cells)
            self._target = (decision.aimed if self._reset else decision.targets)[:, 0]
            greedy = decision.actions[:, 0]
        if (focus := self.units.focus) is None:
            played = action = self._random.applied(drawn, greedy)
        else:
            action = self._random.applied(drawn, inward(torch.from_numpy(greedy), focus).numpy())
            played = outward(torch.from_numpy(action), focus).numpy()
        if mixed:  # noise is for the amounts alone
            played[:, free:] = action[:, free:] = greedy[:, free:].round()
        if looks_ahead and not at_random and self._actions.width:
            # A noisy action counts as the policy's own, and a held random one does not.
            follows = (drawn[0, :, 0] > 0) & (allowed == self._mask).all(axis=1)
        elif looks_ahead and not at_random:
            follows = decision.regret[np.arange(len(action)), action] <= self._tolerance
        real = ~simulator.over if simulator.idles else np.ones(len(action), bool)
        reward = simulator.step(played)
        if (least := settings.least_reward) is not None and reward.min() < least:
            raise InputError(f"The environment paid {reward.min():g}, less than --least-reward {least:g}.")
        observation, mask = problem.observe(simulator)
        more = {"follows": follows & (self._steps_left < problem.discounting.steps)} if looks_ahead else {}
        more |= {"real": real} if simulator.idles else {}
        if settings.curiosity:
            counting = not at_random and self._bonus > 0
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
        if self._first_open.any():
            discount = self._discounting.gamma ** (self._discounting.steps - self._steps_left)
            self._first += self._first_open * reward * discount
        self.steps += int(real.sum())
        self._steps_left -= 1
        self._earned += reward
        self._gained += np.maximum(reward, 0)
        self._paid = min(self._paid[0], float(reward.min())), max(self._paid[1], float(reward.max()))
        lost = float((self._earned - self._gained).min())
        gained = float(self._gained.max())
        self._extremes = min(self._extremes[0], lost), max(self._extremes[1], gained)
        self._target = next_target(self._target, reward, problem.discounting.gamma)
        self._observation = observation
        self._mask = mask
        if len(rows := (simulator.over | (self._steps_left == 0)).nonzero()[0]):
            self._returns += self._earned[rows[real[rows]]].tolist()
            self._restart(rows)

    def _take_back(self) -> None:
        """Where other episodes had to borrow our environments, the open ones are lost."""
        if (pool := self._problem.pool) and pool.borrowed:
            pool.borrowed = False
            self._restart(np.arange(len(self._earned)))

    def _restart(self, rows: np.ndarray) -> None:
        problem = self._problem
        rows = self._simulator.restart(rows)
        self._observation, self._mask = problem.observe(self._simulator)
        self._steps_left[rows] = problem.discounting.steps
        self._target[rows] = np.nan
        self._earned[rows] = self._gained[rows] = self._random.hold[rows] = self._first_open[rows] = 0

    def _review(self) -> None:
        """Looking ahead past an action that is no longer among the best would teach the values of an older policy."""
        replay = self.replay
        self._reviewed = self.steps
        later = np.flatnonzero(replay["steps_left"] < self._discounting.steps)
        if replay.added > replay.capacity:  # the oldest rows have lost those before them
            later = later[(later - replay.added) % replay.capacity >= len(self._earned)]
        chunk = max(self.batch_size, 256)
        for first in range(0, len(later), chunk):
            rows = later[first : first + chunk]
            mask = replay["next_mask"][rows - len(self._earned)]
            seen = replay["observation"][rows], replay["steps_left"][rows], mask
            regret = self._view.decide(*seen, np.zeros((len(rows), 0))).regret
            replay["follows"][rows] = regret[np.arange(len(rows)), replay["action"][rows]] <= self._tolerance
