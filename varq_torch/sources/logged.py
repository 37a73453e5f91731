"""Transitions from a log."""

from collections.abc import Callable

import numpy as np

from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.problems.base import Problem
from varq_torch.problems.logged import LogProblem
from varq_torch.recipes.recipe import Recipe
from varq_torch.sources.base import Source, Units


class Logged(Source):
    """A step is one batch of recorded steps. A next value is the best among the actions that the log supports."""

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        assert isinstance(problem, LogProblem)
        log, discounting, self.batch_size = problem.log, problem.discounting, recipe.experience.batch
        self._log, self._horizon, self._mask = log, discounting.steps, problem.allowed(log.next_observation)
        if log.mask is not None:  # after an episode's last step none was recorded, so all actions count as valid
            valid = np.roll(log.mask, -1, axis=0) | log.last[:, None]
            self._mask = np.where((self._mask & valid).any(axis=1, keepdims=True), self._mask & valid, valid)
        # Where episodes were cut short, the later steps are learned as well only if a step may stand for any.
        self._any_time = log.step.max() + 1 != self._horizon and discounting.horizon is not None
        paid = min(0.0, log.reward.min()), max(0.0, log.reward.max())
        worth = discounting.worth(discounting.horizon if discounting.gamma == 1 else None)
        scale = ReturnScale.fitted(log.reward, discounting)
        if not log.returns(discounting)[1].any():  # whole episodes show how large returns get
            most = max(np.add.reduceat(np.maximum(sign * log.reward, 0), log.first[:-1]).max() for sign in (-1, 1))
            scale = ReturnScale.fitted(log.reward, discounting, most or 1.0)
        sample = log.observation[:: 1 + len(log.reward) // 100_000]
        self.units = Units(sample, paid, scale, (float(paid[0] * worth), float(paid[1] * worth)))

    @property
    def distinct(self) -> float:
        return len(self._log.step)

    def gather(self) -> None:
        self.steps += 1

    def batch(self) -> dict[str, np.ndarray]:
        log, rows = self._log, self._rng.integers(len(self._log.step), size=self.batch_size)
        elapsed = self._rng.integers(self._horizon, size=len(rows)) if self._any_time else log.step[rows]
        return {
            "observation": log.observation[rows],
            "action": log.action[rows],
            "reward": log.reward[rows].astype(np.float32),
            "next_observation": log.next_observation[rows],
            "terminated": log.terminated[rows],
            "next_mask": self._mask[rows],
            "steps_left": np.maximum(self._horizon - elapsed, 1),
        }
