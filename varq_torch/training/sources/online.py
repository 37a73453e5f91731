"""This source plays episodes with the policy that is being learned, and samples batches from a replay buffer."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.exceptions import EnvWarning
from varq_torch.nn.scale import ReturnScale
from varq_torch.nn.warping import unwarp, warp
from varq_torch.policies.chooser import Decision
from varq_torch.policies.learned import LearnedValues
from varq_torch.support.errors import InputError, warn
from varq_torch.training.sources import replay_statistics
from varq_torch.training.sources.base import Batch, EnvStatistics, Scaling, Source, longest_effective_horizon
from varq_torch.training.sources.baselines import BaselineFitter
from varq_torch.training.sources.episodes import OpenEpisodes, RewardStatistics
from varq_torch.training.sources.exploration import CountBonus, HeldActions, NoisyActions, force_random_choices
from varq_torch.training.sources.lead_time import measure_lead_time
from varq_torch.training.sources.n_step import NStepFilter
from varq_torch.training.sources.replay import ReplayBuffer
from varq_torch.training.sources.warping import ActionWarping
from varq_torch.training.storage.checkpoint import State


class OnlineSource(Source):
    """The online source explores around the run's first acting rule, in several environments side by side.

    Each episode aims at a random level, so that one run learns them all. Training begins with a warm-up, to whose
    transitions the scaling is fitted.

    Attributes:
        replay: The transitions that batches are drawn from. Beside the fields of `Transitions`, it may have three
            columns. `follows` says that an n-step return may span the action, `real` is False where an environment
            was idling, and `region` is the next observation's region for the count-based bonus.
    """

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        settings = recipe.experience
        self.batch_size = settings.batch
        self._constants = recipe.constants.online
        self._discounting = problem.discounting
        self._actions = problem.interface.actions
        self._is_warm_start = recipe.warm_start is not None
        self._resets_targets = recipe.evaluation.target == "reset"
        # This says whether n-step returns may ever be used. `warped_lookahead` is never below `lookahead`.
        self._marks_follows = settings.warped_lookahead > 1 or settings.span_lead_time

        self._values = values()
        self._target_cells = self._count_target_cells()
        self._warm_up_steps = self._count_warm_up_steps()
        self._intervals_played = 0.0  # After the warm-up, each training step plays an interval of `update_every` steps.

        self._episodes = OpenEpisodes(problem, settings.envs, rng)
        self._rewards = RewardStatistics(problem, settings.envs, keeps_initial_returns=not self._is_warm_start)
        self._exploration = self._make_exploration(recipe)
        self._bonus = CountBonus(recipe)
        self._baselines = BaselineFitter(problem.discounting, recipe)
        self._n_step = NStepFilter(problem, recipe)
        self._warping = ActionWarping(problem, recipe)
        self._warping.read_from(self._values)

        capacity = max(settings.envs, min(settings.buffer, settings.steps + settings.envs))
        self.replay = ReplayBuffer(capacity, stride=settings.envs)
        self.scaling = Scaling(self._episodes.observation, (0.0, 0.0), ReturnScale())  # The warm-up fits it.

    def gather(self) -> None:
        """Play until the next update is due. The first call plays the warm-up."""
        self._restart_if_borrowed()
        steps_before = self.steps
        had_reward = self._rewards.any_reward

        warms_up_now = self.steps == 0
        if warms_up_now:
            self._warm_up(self._epsilon())
        while self.steps < self._warm_up_steps + self._intervals_played * self._settings.update_every:
            self._play_step(self._epsilon())

        if not warms_up_now and not self._is_warm_start and self._warping.is_due(steps_before, self.steps):
            warms_up_now = self._try_warping()
        self._intervals_played += 1 / self._warping.update_factor

        # Until the first reward any return scale is as good as another, so it is fitted again when that comes.
        first_reward = self._rewards.any_reward and not had_reward
        fits_afresh = warms_up_now or (first_reward and self._settings.units == "returns")
        if fits_afresh:
            self.scaling.baseline = None
            self.scaling.scale = self._fit_return_scale()
        if fits_afresh or self._baselines.is_due(steps_before, self.steps, self.scaling.baseline):
            self.refit_baseline()
        self.scaling.bounds = self._return_bounds()

    def batch(self) -> Batch:
        """Sample transitions from the replay buffer, and add any count-based bonus to their rewards."""
        self._n_step.review_if_due(self.replay, self._values, self.steps, self.scaling.scale)

        n_steps = self._settings.lookahead
        if self._warping.lengthens_returns:
            n_steps = self._settings.warped_lookahead
        if self._settings.span_lead_time:
            n_steps = max(n_steps, self.lead_time + 1)

        latest = None
        if n_steps > self._settings.lookahead:
            # Long returns teach the values of the policy that played them, so that must be a recent one.
            latest = self._warping.recent_rows
        batch = self.replay.sample(self.batch_size, self._rng, n_steps, self._discounting.gamma, latest)

        if self._bonus.enabled:
            regions = batch.pop("region")
            bonus_per_step = self._episode_bonus() / self._discounting.effective_horizon
            if bonus_per_step:
                bonus = bonus_per_step * batch.get("span", 1) * self._bonus.novelty(regions)
                batch["reward"] += bonus.astype(np.float32)
        if batch["next_mask"].all():
            del batch["next_mask"]
        return batch

    def refit_baseline(self) -> None:
        if self._baselines.enabled:
            sample = self.replay.latest(self._baselines.sample_size)
            self._baselines.improve(self.scaling, sample, self._fit_return_scale())

    def pop_metrics(self) -> dict[str, float]:
        metrics = {"exploration": self._epsilon()}
        returns = self._rewards.pop_recent_returns()
        if returns:
            metrics["episode_return"] = float(np.mean(returns))
        return metrics

    def initial_returns(self) -> np.ndarray:
        return self._rewards.initial_returns()

    def env_statistics(self) -> EnvStatistics:
        length = replay_statistics.mean_episode_length(self.replay, self._discounting.steps, self._episodes.steps_left)
        return EnvStatistics(replay_statistics.known_loss(self.replay, self._rewards.least_reward), length)

    def trails(self) -> Iterator[tuple[int, np.ndarray]]:
        return replay_statistics.observation_trails(self.replay)

    def state(self) -> State:
        self._restart_if_borrowed()
        return {  # Checkpoints of earlier releases fix these keys.
            "steps": self.steps,
            "batches": self._intervals_played,
            "reviewed": self._n_step.reviewed_at,
            "lead_time": self.lead_time,
            "held": self._exploration.held,
            "hold": self._exploration.hold,
            "novelty": self._bonus.state(),
            "replay": self.replay.state(),
            **self._rewards.state(),
            **self._episodes.state(),
        }

    def restore(self, state: State) -> None:
        self.steps = state["steps"]
        self._intervals_played = state["batches"]
        self._n_step.reviewed_at = state["reviewed"]
        self.lead_time = state["lead_time"]
        self._exploration.held = state["held"].copy()
        self._exploration.hold = state["hold"].copy()
        self._bonus.restore(state["novelty"])
        self.replay.restore(state["replay"])
        self._rewards.restore(state)
        episodes_repeated = self._episodes.restore(state)

        # The trainer has loaded the weights, and with them any warping.
        self._values = self._make_values()
        self._warping.read_from(self._values)

        if not episodes_repeated:
            warn(
                "The environment did not repeat its open episodes from their seeds, so they start afresh. Nothing "
                "learned is lost, but the run will not match an undisturbed one exactly.",
                EnvWarning,
            )
            self._restart_all()

    # Playing.

    def _play_step(self, epsilon: float, all_random: bool = False) -> None:
        """Take one step in every environment, store the transitions, and restart the episodes that end.

        Args:
            epsilon: The fraction of the actions that are random.
            all_random: With True, the Q-function is not read at all. `epsilon` must then be 1.
        """
        episodes = self._episodes
        simulator = episodes.simulator
        if self._actions.dimension:
            action, played_action, follows = self._choose_continuous(epsilon, all_random)
        else:
            action, follows = self._choose_discrete(epsilon, all_random)
            played_action = action

        running = episodes.running()
        reward = simulator.step(played_action)
        self._check_least_reward(reward)
        next_observation, next_mask = self._problem.observe(simulator)

        # An episode that is truncated before the horizon earns nothing more when it is measured, so it has ended.
        terminated = simulator.terminated | (simulator.over & (episodes.steps_left > 1))
        columns = {
            "observation": episodes.observation,
            "action": action,
            "reward": reward.astype(np.float32),
            "next_observation": next_observation,
            "terminated": terminated,
            "next_mask": next_mask,
            "steps_left": episodes.steps_left,
        }
        if self._marks_follows:
            columns["follows"] = follows & (episodes.steps_left < self._discounting.steps)
        if simulator.may_idle:
            columns["real"] = running
        if self._bonus.enabled:
            columns["region"] = self._count_visits(next_observation, all_random)
        self.replay.add(**columns)

        self.steps += int(running.sum())
        episodes.advance(reward, next_observation, next_mask)
        self._rewards.record_step(reward, episodes)

        ended = episodes.ended_rows()
        if len(ended):
            just_ended = ended[running[ended]]
            self._rewards.record_returns(episodes.earned[just_ended])
            self._restart(ended)

    def _choose_discrete(self, epsilon: float, all_random: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the exploring actions, and whether an n-step return may span each."""
        mask = self._episodes.mask
        drawn = self._exploration.draw(epsilon, mask)
        follows = np.zeros(len(mask), bool)
        if all_random:
            return self._exploration.apply(drawn, self._actions.placeholder(len(mask))), follows

        decision = self._decide(mask)
        action = self._exploration.apply(drawn, decision.actions[:, 0])
        if self._marks_follows:
            follows = self._n_step.is_near_greedy(decision.regret, action, self.steps, self.scaling.scale)
        return action, follows

    def _choose_continuous(self, epsilon: float, all_random: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the exploring actions as they are learned and as they are played, and whether a return may span each.

        The first two differ only under action warping. In a mixed action space, the dimensions after the continuous
        ones hold a discrete choice as one-hot flags. That choice is explored ε-greedily, and gets no noise.
        """
        mask = self._episodes.mask
        warping = self._warping.parameters
        drawn = self._exploration.draw(epsilon, mask, warped=warping is not None)

        first_flag = self._actions.continuous_dimension
        has_choice = first_flag < self._actions.dimension
        allowed = force_random_choices(mask, epsilon, self._rng) if has_choice else mask
        if all_random:
            greedy = self._actions.placeholder(len(mask))
            if has_choice:
                greedy[:, first_flag:] = allowed
        else:
            greedy = self._decide(allowed).actions[:, 0]

        if warping is None:
            action = self._exploration.apply(drawn, greedy)
            played_action = action
        else:
            action = self._exploration.apply(drawn, unwarp(torch.from_numpy(greedy), warping).numpy())
            played_action = warp(torch.from_numpy(action), warping).numpy()
        if has_choice:
            flags = greedy[:, first_flag:].round()
            action[:, first_flag:] = flags
            played_action[:, first_flag:] = flags

        follows = np.zeros(len(mask), bool)
        if self._marks_follows and not all_random:
            follows = NoisyActions.is_near_greedy(drawn) & (allowed == mask).all(axis=1)
        return action, played_action, follows

    def _decide(self, mask: np.ndarray) -> Decision:
        """Ask the policy for its greedy actions among those in `mask`, and keep the targets that it acted on."""
        episodes = self._episodes
        # A new episode has no target yet, and takes the best value of a random cell.
        cells = self._rng.integers(self._target_cells, size=len(mask))
        decision = self._values.decide(episodes.observation, episodes.steps_left, mask, episodes.target[:, None], cells)
        targets = decision.reset_targets if self._resets_targets else decision.targets
        episodes.target = targets[:, 0]
        return decision

    def _count_visits(self, observation: np.ndarray, all_random: bool) -> np.ndarray:
        """Count these visits for the bonus and return their regions, or return zeros while nothing is counted."""
        if not all_random and self._episode_bonus() > 0:
            return self._bonus.visit(observation)
        return np.zeros(len(observation), np.int32)

    def _check_least_reward(self, reward: np.ndarray) -> None:
        least = self._settings.least_reward
        if least is not None and reward.min() < least:
            raise InputError(f"The environment paid {reward.min():g}, less than --least-reward {least:g}.")

    def _restart(self, rows: np.ndarray) -> None:
        restarted = self._episodes.restart(rows)
        self._exploration.hold[restarted] = 0
        self._rewards.record_restart(restarted)

    def _restart_all(self) -> None:
        self._restart(np.arange(self._settings.envs))

    def _restart_if_borrowed(self) -> None:
        """Begin new episodes if an evaluation had to borrow training's environments, and so lost the open ones."""
        pool = self._problem.pool
        if pool and pool.pop_was_borrowed():
            self._restart_all()

    # Fitting the scaling.

    def _warm_up(self, epsilon: float) -> None:
        """Play the warm-up's steps, and fit the scaling of observations and the bonus's regions to them."""
        self.scaling.is_new = True
        self.scaling.warping = self._warping.parameters
        all_random = epsilon == 1 and not self._is_warm_start
        end = self.steps + self._warm_up_steps
        while self.steps < end:
            self._play_step(epsilon, all_random)

        if all_random and self._settings.span_lead_time:
            self.lead_time = measure_lead_time(self.replay, self._discounting.steps, self._actions.continuous_dimension)

        self.scaling.observations = self.replay["observation"]
        self.scaling.reward_range = (0.0, float(self._rewards.most_reward))
        if self._bonus.enabled:
            self._bonus.fit(self.scaling.observations)
            self.replay["region"][:] = self._bonus.visit(self.replay["next_observation"])

    def _try_warping(self) -> bool:
        """Warp the actions if the policy calls for it, and then begin again with a warm-up. Return whether it did."""
        if not self._warping.try_to_fit(self.replay, self._values, self._warm_up_steps, self._target_cells):
            return False
        self.replay.clear()
        self._restart_all()
        self._warm_up(self._constants.trained_exploration)
        return True

    def _fit_return_scale(self) -> ReturnScale:
        """Fit the units of return to the rewards in the replay buffer."""
        largest_return = np.inf
        if self._settings.units == "returns":
            largest_return = max(-self._rewards.largest_loss, self._rewards.largest_gain)
        scale = ReturnScale.fitted(self.replay["reward"], self._discounting, largest_return or 1.0)
        return replace(scale, unit=scale.unit / self._settings.return_scale)

    def _return_bounds(self) -> tuple[float, float]:
        """Return the range of returns that the rewards so far make possible. Networks can bootstrap far past it."""
        rewards = self._rewards
        horizon = longest_effective_horizon(self._problem)
        least = rewards.least_reward * horizon
        most = rewards.most_reward * horizon
        if self._settings.units == "returns":
            least = max(least, rewards.largest_loss)
            most = min(most, rewards.largest_gain)
        return float(least), float(most + self._episode_bonus())

    # Schedules.

    def _epsilon(self) -> float:
        """Return ε, the fraction of the steps on which the action is random. It decays linearly to its final value."""
        initial = self._constants.trained_exploration if self._is_warm_start else 1.0
        decay_steps = self._constants.exploration_decay * self._settings.steps
        return max(self._settings.exploration, initial * (1 - self.steps / decay_steps))

    def _episode_bonus(self) -> float:
        """Return what the count-based bonus would now add to the return of a whole episode in new regions."""
        progress = self.steps / self._settings.steps
        return self._bonus.weight(progress, self._rewards.any_reward) * self.scaling.scale.typical

    def _count_warm_up_steps(self) -> int:
        """Return the length of the warm-up, which takes at most about half of the run."""
        settings = self._settings
        steps = max(int(self._constants.warm_up * settings.steps), self._constants.least_warm_up)
        if self._is_warm_start:
            # It must not forget the later steps of an episode for want of seeing any.
            steps = max(steps, settings.envs * self._discounting.steps)
        return min(steps, settings.steps // 2 + 1)

    def _count_target_cells(self) -> int:
        """Return the number of cells, from the lowest up, whose levels a new episode may aim at."""
        grid = self._values.grid
        if grid.tail:
            return int((grid.levels <= self._constants.highest_aim).sum())
        return grid.cells

    def _make_exploration(self, recipe: Recipe) -> HeldActions:
        """Return the exploration that suits the actions: noise on continuous ones, and otherwise random choices."""
        settings = self._settings
        horizon = self._discounting.steps
        noise = recipe.constants.noise
        if self._actions.dimension:
            return NoisyActions(settings.envs, horizon, self._rng, noise, self._actions.dimension, settings.exploration)
        return HeldActions(settings.envs, horizon, self._rng, noise)
