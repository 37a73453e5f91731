"""This module decides which discrete actions an n-step return may span.

A return that runs past an action which is not among the best would teach the values of a worse policy. So it is cut
there, as in Watkins's Q(λ). The verdicts are the replay buffer's column `follows`.
"""

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.training.sources.replay import ReplayBuffer

# A review reads the Q-function on at least so many rows at a time.
_LEAST_CHUNK = 256


class NStepFilter:
    """The filter lets an n-step return span an action whose regret is within the likely error of the values.

    Attributes:
        reviewed_at: The number of environment steps at which the stored actions were last judged again.
    """

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.reviewed_at = 0
        self._settings = recipe.experience
        self._constants = recipe.constants.online
        self._horizon = problem.discounting.steps
        self._effective_horizon = problem.discounting.effective_horizon
        self._discrete_states = isinstance(problem.interface.observation_space, Discrete)
        self._reviews = recipe.experience.lookahead > 1 and not problem.interface.actions.dimension

    def is_near_greedy(self, regret: np.ndarray, action: np.ndarray, steps: int, scale: ReturnScale) -> np.ndarray:
        """Return whether each `action` [B] is about as good as the best, given every action's `regret` [B, actions]."""
        return regret[np.arange(len(action)), action] <= self._tolerance(steps, scale)

    def review_if_due(self, replay: ReplayBuffer, values: LearnedValues, steps: int, scale: ReturnScale) -> None:
        """Judge the stored actions again by the current values, whenever the `steps` have grown by a fixed factor."""
        if not self._reviews or steps <= self._constants.review_growth * self.reviewed_at:
            return
        self.reviewed_at = steps

        # An episode's first step follows nothing. In a full buffer, the oldest rows have lost the ones before them.
        candidates = np.flatnonzero(replay["steps_left"] < self._horizon)
        if replay.added > replay.capacity:
            older_rows = (candidates - replay.added) % replay.capacity
            candidates = candidates[older_rows >= replay.stride]

        chunk = max(self._settings.batch, _LEAST_CHUNK)
        for start in range(0, len(candidates), chunk):
            rows = candidates[start : start + chunk]
            mask = replay["next_mask"][rows - replay.stride]
            no_targets = np.zeros((len(rows), 0))
            decision = values.decide(replay["observation"][rows], replay["steps_left"][rows], mask, no_targets)
            replay["follows"][rows] = self.is_near_greedy(decision.regret, replay["action"][rows], steps, scale)

    def _tolerance(self, steps: int, scale: ReturnScale) -> float:
        """Return the greatest regret that counts as greedy after so many environment `steps`.

        It stands for the values' error. That falls with the data, but only so far where a network has to generalise.
        """
        constants = self._constants
        typical_reward = scale.typical / self._effective_horizon
        root_steps = max(steps, 1) ** 0.5  # A warm start acts on its values from step 0.
        if self._discrete_states:
            fading = max(1 - steps / self._settings.steps, constants.near_best_fade)
            return typical_reward * constants.near_best / root_steps * fading
        return typical_reward * max(constants.near_best / root_steps, constants.near_best_floor)
