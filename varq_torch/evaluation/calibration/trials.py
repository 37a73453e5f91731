"""The episodes that calibration plays, and their budget."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import OutOfSteps, rollout
from varq_torch.policies.player import Player
from varq_torch.support.seeds import Stage, Stream


class Budget(NamedTuple):
    """The most that a calibration may play."""

    episodes: int
    steps: int | None = None  # in the user's environment


class Aim(NamedTuple):
    way: str
    target: float
    price: float | None = None  # for the ways that weigh the mean against the target

    def at(self, target: float) -> Self:
        return self._replace(target=float(target))


class Trials:
    """All that are played in one stage meet the same random draws."""

    leader: Aim  # the best so far, which serves if the budget runs out

    def __init__(
        self,
        problem: Problem,
        player_for: Callable[[Aim], Player],
        budget: Budget,
        seed: int,
        on_progress: Callable[[float], None] | None,
    ) -> None:
        self._problem = problem
        self._player_for = player_for
        self._seed = seed
        self._on_progress = on_progress
        self._before = problem.env_steps
        self._budget = budget.episodes
        self.played = 0
        self.stop = None if budget.steps is None else self._before + budget.steps

    @property
    def steps(self) -> int:
        return self._problem.env_steps - self._before

    @property
    def episodes_left(self) -> int:
        if self.stop is None:
            return self._budget - self.played
        length = 1.1 * self.steps / self.played  # with some to spare
        return min(self._budget - self.played, int((self.stop - self._problem.env_steps) / length))

    def pace(self) -> None:
        """Under a budget of steps, find out how long an episode is."""
        if self.stop is not None:
            self.returns(self.leader, min(self._budget, 4), Stage.PACING)

    def returns(self, aim: Aim, episodes: int, stage: int, targets: np.ndarray | None = None) -> np.ndarray:
        """With `targets` [episodes], each episode has its own."""
        if not episodes:
            raise OutOfSteps
        if self._on_progress:
            self._on_progress(
                max(self.played / self._budget, self.steps / max(self.stop - self._before, 1) if self.stop else 0)
            )
        self.played += episodes
        rng = Stream.CALIBRATION.rng(self._seed, stage)
        return rollout(self._problem, self._player_for(aim), episodes, rng, stop=self.stop, targets=targets).returns
