"""Choosing the first target, and the way to act, by trying them.

VaR jumps: a first target one atom too high fails with probability just over α, and VaR collapses. Learned values are
never that exact, so nearby targets compete on simulated episodes. The less exact they are, the less they can bear sharp
tracking, so gentler ways to act compete too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varq_torch.config.constants import CalibrationConstants
from varq_torch.config.recipe import Acting
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.risks import Forecast, Risk
from varq_torch.evaluation.rollout import OutOfSteps, rollout
from varq_torch.policies.player import Player
from varq_torch.support.returns import value_at_risk
from varq_torch.support.seeds import Stream

_DEFAULTS = CalibrationConstants()
_ROUNDS = 3
_FORECAST_TRIES = 9  # the other targets that a forecast offers


class Aim(NamedTuple):
    way: str
    target: float


@dataclass(frozen=True)
class Calibrated:
    aim: Aim
    episodes: int = 0  # at most so many chose it; 0 if it is just the prediction
    steps: int | None = 0  # in the user's environment


def is_enough(budget: int, alpha: float, ways: Sequence[str], constants: CalibrationConstants = _DEFAULTS) -> bool:
    """Whether enough episodes would fall in the tail to tell the first round's tries apart."""
    tries = _ROUNDS * (_FORECAST_TRIES + len(constants.fine_shifts)) if list(ways) == ["target"] else 2
    return budget // tries * min(alpha, 1 - alpha) >= constants.tail_episodes


def calibrate(
    problem: Problem,
    player_for: Callable[[Aim], Player],
    risk: Risk,
    forecast: Forecast,
    play: Acting,
    seed: int,
    on_progress: Callable[[float], None] | None = None,
    mildest: bool = False,
    constants: CalibrationConstants = _DEFAULTS,
) -> Calibrated:
    """The best of the ways to act, and its best first target near the forecast's, within the budgets of `play`.

    Three rounds get a third each: a wide net, then the leaders and the targets between them and their neighbours, then
    the leaders alone. Too many tries on too few episodes would crown the luckiest, so a smaller budget goes to the
    likeliest tries, halving them in each round, and the smallest to one round of four. With `mildest`, finalists that
    are level on the measure are told apart by their tails as well as their means.
    """
    contest, ways, alpha = _Contest(problem, player_for, risk, play, seed, on_progress), play.ways, risk.alpha
    contest.mildest, contest.most_given_up = mildest, constants.most_given_up
    tries, leader = _tries(ways, forecast, constants), Aim(ways[0], forecast.target)
    try:
        contest.pace(leader)
        if not is_enough(contest.episodes_left, alpha, ways, constants):
            return Calibrated(leader, 0, contest.steps)
        room = int(contest.episodes_left * min(alpha, 1 - alpha) / constants.tail_episodes)  # for so many tries
        if room < 6 * _ROUNDS:
            leader = contest.final(tries[: min(room, 4)])
        elif contest.pools and room < _ROUNDS * constants.ample * len(tries):
            for stage in range(_ROUNDS - 1):
                count = (len(tries) + 1) // 2 if stage else max(6, room // (_ROUNDS * constants.ample))
                tries = contest.ranked(tries[:count], stage)
                leader = tries[0]
            leader = contest.final(tries[:3])
        else:
            tries = sorted(tries[: room // _ROUNDS])
            ranked = contest.ranked(tries, 0)
            leader = ranked[0]
            between = [_between(tries, aim, side) for aim in ranked[:3] for side in (-1, 1)]
            ranked = contest.ranked(sorted({*_leaders(ranked), *between}), 1)
            leader = ranked[0]
            leader = contest.final(_leaders(ranked))
    except OutOfSteps:
        pass
    return Calibrated(leader, play.calibration if contest.stop is None else contest.played, contest.steps)


def _tries(ways: Sequence[str], forecast: Forecast, constants: CalibrationConstants) -> list[Aim]:
    """The likeliest first. The first of the sharp ways gets a fine net, since it is the one that feels a jump."""
    centre, spread = forecast.target, forecast.spread or abs(forecast.target)
    near = [centre + shift * spread for shift in constants.shifts]
    # Where the quantile function is flat, other levels give the same target. The fine shifts step off it anyway.
    fine = forecast.others + [centre + shift * spread for shift in constants.fine_shifts]
    tries = [Aim(way, target) for target in near for way in ways if way != "mean" or target == centre]
    sharp = next((way for way in ways if way in ("level", "fallback", "target")), ways[0])
    tries = [*(tries if list(ways) != ["target"] else []), *(Aim(sharp, target) for target in fine)]
    return list(dict.fromkeys(tries))


def _between(tries: list[Aim], aim: Aim, side: int) -> Aim:
    targets = [each.target for each in tries if each.way == aim.way]
    neighbour = targets[min(max(targets.index(aim.target) + side, 0), len(targets) - 1)]
    return Aim(aim.way, (neighbour + aim.target) / 2)


def _leaders(ranked: list[Aim]) -> list[Aim]:
    """The best three, and the best of the next way, which may do as well and earn more besides."""
    ways = {aim.way for aim in ranked[:3]}
    return ranked[:3] + [aim for aim in ranked if aim.way not in ways][:1]


class _Contest:
    """A round's tries get the same random draws. If it `pools`, they are judged on every round that all played."""

    mildest: bool
    most_given_up: float

    def __init__(
        self,
        problem: Problem,
        player_for: Callable[[Aim], Player],
        risk: Risk,
        play: Acting,
        seed: int,
        on_progress: Callable[[float], None] | None,
    ) -> None:
        self._problem, self._player_for, self._risk, self._seed = problem, player_for, risk, seed
        self._before, self._budget, self.played = problem.env_steps, play.calibration, 0
        self.stop = None if play.calibration_steps is None else self._before + play.calibration_steps
        self._on_progress, self.pools = on_progress, play.pools
        self._rounds: list[dict[Aim, np.ndarray]] = []

    @property
    def steps(self) -> int:
        return self._problem.env_steps - self._before

    @property
    def episodes_left(self) -> int:
        if self.stop is None:
            return self._budget - self.played
        length = 1.1 * self.steps / self.played  # with some to spare
        return min(self._budget - self.played, int((self.stop - self._problem.env_steps) / length))

    def pace(self, aim: Aim) -> None:
        """Under a budget of steps, find out how long an episode is."""
        if self.stop is not None:
            self._returns(aim, min(self._budget, 4), _ROUNDS)

    def ranked(self, tries: list[Aim], stage: int) -> list[Aim]:
        share = self._budget // _ROUNDS if self.stop is None else self.episodes_left // (_ROUNDS - stage)
        scores = {aim: self._risk.score(each, 0.0) for aim, each in self._round(tries, share, stage).items()}
        # Among equals, the target nearest to what it earned is the one that the values describe.
        return sorted(tries, key=lambda aim: (-scores[aim], abs(aim.target - scores[aim])))

    def final(self, tries: list[Aim]) -> Aim:
        """Of several ways, one with a clearly better mean wins if its score is the best to within sampling error."""
        only_target = {aim.way for aim in tries} == {"target"}
        share = self._budget // _ROUNDS if self.stop is None and self.played else self.episodes_left
        returns = self._round(tries, share, 2)
        scores = {aim: self._risk.score(returns[aim], 1.0) for aim in tries}
        best = min(tries, key=lambda aim: (-scores[aim], abs(aim.target - scores[aim])))
        if only_target:
            return best
        error = math.sqrt(self._risk.alpha * (1 - self._risk.alpha) / len(returns[best]))
        given_up = min(self.most_given_up, self._risk.alpha / 10) if self.mildest else self.most_given_up
        caution = 1 - min(0.7, given_up / error)
        as_good = [aim for aim in tries if aim != best and self._risk.score(returns[aim], caution) >= scores[best]]
        if self.mildest:  # the mean of these is the mean return plus CVaR, but for a constant
            returns = {
                aim: each + np.minimum(each - value_at_risk(returns[best], self._risk.alpha), 0) / self._risk.alpha
                for aim, each in returns.items()
            }
        gains = {aim: returns[aim] - returns[best] for aim in as_good}
        sure = {aim: gain.mean() - 2 * gain.std() / math.sqrt(len(gain)) for aim, gain in gains.items()}
        return max([best, *as_good], key=lambda aim: sure.get(aim, 0.0))

    def _round(self, tries: list[Aim], episodes: int, stage: int) -> dict[Aim, np.ndarray]:
        self._rounds.append({aim: self._returns(aim, episodes // len(tries), stage) for aim in tries})
        shared = [each for each in self._rounds[0 if self.pools else -1 :] if each.keys() >= set(tries)]
        return {aim: np.concatenate([each[aim] for each in shared]) for aim in tries}

    def _returns(self, aim: Aim, episodes: int, stage: int) -> np.ndarray:
        if not episodes:
            raise OutOfSteps
        if self._on_progress:
            self._on_progress(
                max(self.played / self._budget, self.steps / max(self.stop - self._before, 1) if self.stop else 0)
            )
        self.played += episodes
        rng = Stream.CALIBRATION.rng(self._seed, stage)
        return rollout(self._problem, self._player_for(aim), episodes, rng, stop=self.stop).returns
