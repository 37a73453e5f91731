"""Action warping magnifies the small part of a continuous action range that the policy turns out to use.

This module decides whether and how to warp during online training. `nn.warping` defines the mapping itself.
"""

import math

import numpy as np
import torch
from torch import Tensor

from varq_torch.config.constants import WarpingConstants
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.policies.learned import LearnedValues
from varq_torch.training.sources.base import passed_a_share
from varq_torch.training.sources.replay import ReplayBuffer

# This fraction of the policy's actions, at each end, may lie outside the range that is magnified. Actions that no
# longer matter, such as orders that would arrive after the end, lie anywhere.
_OUTLIERS = 0.05

# More may do so where the rewards' spread has shrunk very much.
_MANY_OUTLIERS = 0.25

# Away from a limit, the least radius is so many times the one at a limit.
_INTERIOR_RADIUS_FACTOR = 3


class ActionWarping:
    """This holds a run's action warping, if it has one yet, and what that changes in the schedule of training.

    Attributes:
        parameters: A centre and a radius for each dimension [2, action dimension], or None while nothing is warped.
    """

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.parameters: Tensor | None = None
        self._actions = problem.interface.actions
        self._settings = recipe.experience
        self._constants = recipe.constants.warping

    def read_from(self, values: LearnedValues) -> None:
        """Take over any warping that the Q-function has already, from a warm start or a checkpoint."""
        self.parameters = None
        if self._actions.dimension:
            parameters = values.chooser.q.get_buffer("focus").cpu()
            if parameters.any():
                self.parameters = parameters

    def is_due(self, steps_before: int, steps: int) -> bool:
        """Return whether training has just passed a point at which to consider warping, and has not warped yet."""
        if not self._settings.action_warping or self.parameters is not None:
            return False
        return passed_a_share(self._constants.at, self._settings.steps, steps_before, steps)

    def try_to_fit(self, replay: ReplayBuffer, values: LearnedValues, window: int, target_cells: int) -> bool:
        """Fit a warping if the policy has improved, and keeps to so small a range that the scaling no longer fits.

        Args:
            replay: The transitions so far.
            values: The current policy.
            window: So many of the buffer's first rewards are compared with so many of its last.
            target_cells: The policy's actions are sampled for targets from so many of the lowest cells.

        Returns:
            True if the `parameters` have been set.
        """
        constants = self._constants
        rewards = replay.without_idle_rows(replay["reward"])
        early_rewards = rewards[:window]
        late_rewards = rewards[-window:]
        early_spread = _interquartile_range(early_rewards)
        late_spread = _interquartile_range(late_rewards)
        if late_rewards.mean() <= early_rewards.mean() or early_spread <= constants.calmer * late_spread:
            return False

        # Any further dimensions stand for a discrete choice, and are not warped.
        continuous_dimensions = self._actions.continuous_dimension
        if not continuous_dimensions:
            return False
        greedy = self._sample_greedy_actions(replay, values, target_cells)
        outliers = _MANY_OUTLIERS if early_spread > constants.far_calmer * late_spread else _OUTLIERS
        fitted = fit_warping(greedy[:, :continuous_dimensions], constants, outliers)
        if fitted is None:
            return False

        # A centre of 0 and a radius of 1 leave a choice's 0 and 1 as they are.
        neutral = torch.tensor([[0.0], [1.0]]).expand(-1, self._actions.dimension - continuous_dimensions)
        self.parameters = torch.cat([fitted, neutral], dim=1)
        return True

    @property
    def lengthens_returns(self) -> bool:
        """This is true once actions are warped, if the settings then call for longer n-step returns."""
        return self.parameters is not None and self._settings.warped_lookahead > self._settings.lookahead

    @property
    def recent_rows(self) -> int:
        """This is the number of the newest transitions that batches are drawn from while returns are lengthened."""
        return math.ceil(self._constants.recent * self._settings.steps)

    @property
    def update_factor(self) -> float:
        """This is the factor by which updates are more frequent than was planned, which is 1 without warping."""
        constants = self._constants
        if self.parameters is None:
            return 1
        planned_updates = self._settings.steps / self._settings.update_every
        for_a_short_run = min(constants.updates, max(1, constants.least_updates / planned_updates))
        if self.lengthens_returns:
            return max(constants.long_updates, for_a_short_run)
        return for_a_short_run

    def _sample_greedy_actions(self, replay: ReplayBuffer, values: LearnedValues, target_cells: int) -> np.ndarray:
        """Return the greedy actions [N, action dimension] in states from all over the buffer, for various targets."""
        rows = np.linspace(0, len(replay) - 1, self._constants.samples).astype(int)
        no_targets = np.full((len(rows), 1), np.nan)
        cells = np.arange(len(rows)) % target_cells
        decision = values.decide(replay["observation"][rows], replay["steps_left"][rows], None, no_targets, cells)
        return decision.actions[:, 0]


def fit_warping(actions: np.ndarray, constants: WarpingConstants, outliers: float = _OUTLIERS) -> Tensor | None:
    """Fit a warping to a policy's normalised `actions` [N, action dimension].

    The fraction `outliers` at each end of a dimension may lie anywhere.

    Returns:
        The centres and the radii [2, action dimension], or None unless every dimension keeps to a small range.
    """
    low, lower_quartile, upper_quartile, high = np.quantile(actions, [outliers, 0.25, 0.75, 1 - outliers], axis=0)
    used_range = high - low
    if used_range.max() > 2 * constants.narrow:  # The whole range, from −1 to 1, is 2 wide.
        return None

    # Near a limit, actions tend to matter in proportion to their distance from it, so the limit becomes the centre.
    at_limit = np.minimum(1 + low, 1 - high) < used_range / 4
    centre = np.where(at_limit, np.sign(low + high), (lower_quartile + upper_quartile) / 2)
    radius = (upper_quartile - lower_quartile) * np.where(at_limit, constants.radius, 1)
    least_radius = constants.least_radius * np.where(at_limit, 1, _INTERIOR_RADIUS_FACTOR)
    return torch.tensor(np.stack([centre, np.maximum(radius, least_radius)]), dtype=torch.float32)


def _interquartile_range(rewards: np.ndarray) -> float:
    return np.ptp(np.quantile(rewards, [0.25, 0.75]))
