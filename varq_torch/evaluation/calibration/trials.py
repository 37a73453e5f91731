"""Calibration plays all its episodes through `Trials`, which keeps them within a `Budget`."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.choice import TargetedRule
from varq_torch.evaluation.rollout import OutOfSteps, rollout
from varq_torch.policies.player import Player
from varq_torch.support.seeds import Stage, Stream

# Builds the player that acts by a rule and its target.
PlayerFactory: TypeAlias = Callable[[TargetedRule], Player]

_PACING_EPISODES = 4  # enough for a first estimate of an episode's length
_LENGTH_MARGIN = 1.1  # Later episodes may last longer than those so far, so a tenth of the steps is kept in hand.


class Budget(NamedTuple):
    """A budget caps the episodes that a calibration plays, and optionally their steps in the user's environment."""

    episodes: int
    steps: int | None = None


class Trials:
    """Trials play candidate rules, and count the episodes and steps against a budget.

    All candidates that are played in one stage get common random numbers.

    Attributes:
        leader: The best candidate so far. The caller keeps it up to date, and it is the result if the budget runs out.
        played: The number of episodes so far.
    """

    leader: TargetedRule

    def __init__(
        self,
        problem: Problem,
        player_for: PlayerFactory,
        budget: Budget,
        seed: int,
        on_progress: Callable[[float], None] | None = None,
    ) -> None:
        self._problem = problem
        self._player_for = player_for
        self._budget = budget
        self._seed = seed
        self._on_progress = on_progress
        self._steps_before = problem.env_steps
        self._stop = None if budget.steps is None else self._steps_before + budget.steps
        self.played = 0

    @property
    def has_step_budget(self) -> bool:
        """With a budget of steps, `episodes_left` is only an estimate."""
        return self._stop is not None

    @property
    def steps(self) -> int:
        """So many steps have been taken in the user's environment."""
        return self._problem.env_steps - self._steps_before

    @property
    def episodes_left(self) -> int:
        """So many more episodes fit into the budget. With a budget of steps, call `estimate_length` first."""
        left = self._budget.episodes - self.played
        if self._stop is None:
            return left
        episode_length = _LENGTH_MARGIN * self.steps / self.played
        return min(left, int((self._stop - self._problem.env_steps) / episode_length))

    def estimate_length(self) -> None:
        """Play a few episodes of the leader to learn how long one lasts, if the budget is one of steps."""
        if self.has_step_budget:
            self.play(self.leader, min(self._budget.episodes, _PACING_EPISODES), Stage.PACING)

    def play(self, candidate: TargetedRule, episodes: int, stage: int, targets: np.ndarray | None = None) -> np.ndarray:
        """Play a candidate, and return the episodes' returns.

        Args:
            candidate: The rule and its target.
            episodes: How many to play.
            stage: A `Stage`, plus the number of the round. It chooses the random draws.
            targets: [episodes], a first target for each episode in place of the candidate's.

        Raises:
            OutOfSteps: The budget has run out.
        """
        if not episodes:
            raise OutOfSteps
        if self._on_progress:
            self._on_progress(self._share_spent())
        self.played += episodes

        rng = Stream.CALIBRATION.rng(self._seed, stage)
        player = self._player_for(candidate)
        return rollout(self._problem, player, episodes, rng, stop=self._stop, targets=targets).returns

    def _share_spent(self) -> float:
        """Return the share of the episodes that is spent, or of the steps if that is larger."""
        share = self.played / self._budget.episodes
        if not self._stop:
            return share
        return max(share, self.steps / max(self._stop - self._steps_before, 1))
