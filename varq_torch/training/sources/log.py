"""This source samples transitions from a log of recorded episodes, for offline learning."""

from collections.abc import Callable, Iterator

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.history import traced_columns
from varq_torch.nn.scale import ReturnScale
from varq_torch.offline.problem import LogProblem
from varq_torch.policies.learned import LearnedValues
from varq_torch.support.seeds import Stream, TrainingPart
from varq_torch.training.sources.base import Batch, Scaling, Source, longest_effective_horizon
from varq_torch.training.sources.baselines import BaselineFitter

# The normalisation of observations is fitted to at most so many of them.
_MOST_SAMPLED_OBSERVATIONS = 100_000


class LogSource(Source):
    """Each step of this source is one batch of recorded transitions, drawn uniformly with replacement.

    A batch's `next_mask` allows only the actions that the log supports, so a next value is the best among those.
    """

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        assert isinstance(problem, LogProblem)
        self.batch_size = recipe.experience.batch
        self._log = problem.log
        self._horizon = problem.discounting.steps
        self._next_mask = self._allowed_next_actions()

        # Where the log's episodes are not as long as the horizon, the later time steps can be learned only if a
        # transition may stand for any time step.
        longest_episode = self._log.step.max() + 1
        self._draws_time_steps = longest_episode != self._horizon and problem.discounting.horizon is not None

        self.scaling = self._fit_scaling()
        self._plain_scale = self.scaling.scale
        self._baselines = BaselineFitter(problem.discounting, recipe)
        self._seed = recipe.seed
        self.refit_baseline()

    def gather(self) -> None:
        self.steps += 1

    def batch(self) -> Batch:
        return self._transitions(self._rng.integers(len(self._log.step), size=self.batch_size), self._rng)

    def refit_baseline(self) -> None:
        if self._baselines.enabled:
            rng = Stream.TRAINING.rng(self._seed, TrainingPart.BASELINE)
            rows = rng.permutation(len(self._log.step))[: self._baselines.sample_size]
            self._baselines.improve(self.scaling, self._transitions(rows, rng), self._plain_scale)

    def _transitions(self, rows: np.ndarray, rng: np.random.Generator) -> Batch:
        """Return the transitions in these rows of the log. `rng` draws their time steps, where those are drawn."""
        log = self._log
        if self._draws_time_steps:
            elapsed = rng.integers(self._horizon, size=len(rows))
        else:
            elapsed = log.step[rows]

        return {
            "observation": log.observation[rows],
            "action": log.action[rows],
            "reward": log.reward[rows].astype(np.float32),
            "next_observation": log.next_observation[rows],
            "terminated": log.terminated[rows],
            "next_mask": self._next_mask[rows],
            "steps_left": np.maximum(self._horizon - elapsed, 1),
        }

    @property
    def distinct_transitions(self) -> float:
        return len(self._log.step)

    def trails(self) -> Iterator[tuple[int, np.ndarray]]:
        if self._log.observation.dtype == np.float32:
            for column in traced_columns(self._log.observation[0].size):
                yield column, self._log.trace(column)

    def _allowed_next_actions(self) -> np.ndarray:
        """Return a mask [rows, actions] of the actions that are valid in each next state and that the log supports.

        Where the log supports none of the valid actions, all of those are allowed.
        """
        log = self._log
        supported = self._problem.allowed(log.next_observation)
        if log.mask is None:
            return supported

        # No mask was recorded after an episode's last step, so there all actions count as valid.
        valid = np.roll(log.mask, -1, axis=0) | log.last[:, None]
        both = supported & valid
        return np.where(both.any(axis=1, keepdims=True), both, valid)

    def _fit_scaling(self) -> Scaling:
        """Work out the scaling from the log's observations and rewards."""
        log = self._log
        discounting = self._problem.discounting
        least_reward = min(0.0, log.reward.min())
        most_reward = max(0.0, log.reward.max())
        horizon = longest_effective_horizon(self._problem)
        bounds = (float(least_reward * horizon), float(most_reward * horizon))

        _, unrecorded_steps = log.returns(discounting)
        if unrecorded_steps.any():
            scale = ReturnScale.fitted(log.reward, discounting)
        else:
            # Whole episodes show how large returns get.
            episode_starts = log.first[:-1]
            losses = np.add.reduceat(np.maximum(-log.reward, 0), episode_starts)
            gains = np.add.reduceat(np.maximum(log.reward, 0), episode_starts)
            largest_return = max(losses.max(), gains.max())
            scale = ReturnScale.fitted(log.reward, discounting, largest_return or 1.0)

        stride = 1 + len(log.reward) // _MOST_SAMPLED_OBSERVATIONS
        return Scaling(log.observation[::stride], (least_reward, most_reward), scale, bounds)
