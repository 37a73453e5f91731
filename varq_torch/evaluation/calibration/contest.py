"""Choosing the first target, and the way to act, by trying them.

Learned values may promise far more than any policy earns, so the target is first searched for, between what acting by
the mean earns and what they promise. And VaR jumps: a first target one atom too high fails with probability just over
α, and VaR collapses. So where returns have large atoms, targets near the predicted one compete too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from varq_torch.config.constants import CalibrationConstants
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.search import Search
from varq_torch.evaluation.calibration.trials import Aim, Budget, Trials
from varq_torch.evaluation.risks import Forecast, Risk
from varq_torch.evaluation.rollout import OutOfSteps
from varq_torch.policies.player import Player
from varq_torch.support.confidence import rarity
from varq_torch.support.returns import sample_var
from varq_torch.support.seeds import Stage

_DEFAULTS = CalibrationConstants()
_ROUNDS = 3
_STEPS_BACK = (0.1, 0.3)  # in spreads, in case the search has stopped at an atom that is right on the edge
_FORECAST_TRIES = 9  # the other targets that a forecast offers


@dataclass(frozen=True)
class Calibrated:
    aim: Aim
    episodes: int = 0  # at most so many chose it; 0 if it is just the prediction
    steps: int | None = 0  # in the user's environment
    within_limit: bool | None = None  # if there is one


def is_enough(budget: int, alpha: float, ways: Sequence[str], constants: CalibrationConstants = _DEFAULTS) -> bool:
    """Whether enough episodes would fall in the tail to tell the first round's tries apart."""
    tries = _ROUNDS * (_FORECAST_TRIES + len(constants.fine_shifts)) if list(ways) == ["target"] else 2
    return budget // tries * min(alpha, 1 - alpha) >= constants.tail_episodes


def predicted_aims(
    ways: Sequence[str], forecast: Forecast, alpha: float, constants: CalibrationConstants = _DEFAULTS
) -> list[Aim]:
    """Each way to act at the predicted target, with its price if it has one. A shortfall's price has no unit.

    The rarer a miss must be, the more of the measure a given chance of one costs.
    """
    spread = forecast.spread or abs(forecast.target) or 1.0
    price = constants.price * rarity(alpha)
    prices = {"weighted": price * spread, "shortfall": price}
    return [Aim(way, forecast.target, prices.get(way)) for way in ways]


def calibrate(
    problem: Problem,
    player_for: Callable[[Aim], Player],
    risk: Risk,
    forecast: Forecast,
    ways: Sequence[str],
    budget: Budget,
    seed: int,
    *,
    searches: bool = True,
    mildest: bool = False,
    constants: CalibrationConstants = _DEFAULTS,
    on_progress: Callable[[float], None] | None = None,
) -> Calibrated:
    """Return the best of the `ways` to act, with its best first target. `Calibrator` is the way in.

    With `mildest`, finalists that are level on the measure are told apart by their tails as well as their means.
    """
    trials = Trials(problem, player_for, budget, seed, on_progress)
    aims = predicted_aims(ways, forecast, risk.alpha, constants)
    pools = list(ways) != ["target"]  # Algorithm 1 alone keeps the contest plain
    contest = _Contest(trials, risk, pools, mildest, constants)
    search = Search(trials, risk, constants)
    trials.leader, tries = aims[0], _tries(aims, forecast, constants)
    try:
        trials.pace()
        if not is_enough(trials.episodes_left, risk.alpha, ways, constants):
            return Calibrated(aims[0], 0, trials.steps)
        if not searches:
            contest.hold(tries)
        elif search.begin(aims, forecast) and not problem.model:
            search.narrow(1.0)
        else:
            found = search.narrow(0.25)
            safer = [aim.at(aim.target - shift * forecast.spread) for aim in found[:1] for shift in _STEPS_BACK]
            contest.hold(list(dict.fromkeys([tries[0], *found[:2], *safer, *tries[1:]])), found[:1])
    except OutOfSteps:
        pass
    return Calibrated(trials.leader, budget.episodes if trials.stop is None else trials.played, trials.steps)


def _tries(aims: list[Aim], forecast: Forecast, constants: CalibrationConstants) -> list[Aim]:
    """The likeliest first. The first of the sharp ways gets a fine net, since it is the one that feels a jump."""
    centre = forecast.target
    spread = forecast.spread or abs(forecast.target)
    near = [centre + shift * spread for shift in constants.shifts]
    # Where the quantile function is flat, other levels give the same target. The fine shifts step off it anyway.
    fine = forecast.others + [centre + shift * spread for shift in constants.fine_shifts]
    tries = [aim.at(target) for target in near for aim in aims if aim.way != "mean" or target == centre]
    sharp = next((aim for aim in aims if aim.way in ("level", "fallback", "target")), aims[0])
    tries = [*(tries if [aim.way for aim in aims] != ["target"] else []), *map(sharp.at, fine)]
    return list(dict.fromkeys(tries))


def _between(tries: list[Aim], aim: Aim, side: int) -> Aim:
    targets = [each.target for each in tries if each.at(aim.target) == aim]
    neighbour = targets[min(max(targets.index(aim.target) + side, 0), len(targets) - 1)]
    return aim.at((neighbour + aim.target) / 2)


def _leaders(ranked: list[Aim]) -> list[Aim]:
    """The best three, and the best of the next way, which may do as well and earn more besides."""
    ways = {aim.way for aim in ranked[:3]}
    return ranked[:3] + [aim for aim in ranked if aim.way not in ways][:1]


class _Contest:
    """A round's tries get the same random draws. If it `pools`, they are judged on every round that all played."""

    def __init__(self, trials: Trials, risk: Risk, pools: bool, mildest: bool, constants: CalibrationConstants) -> None:
        self._trials = trials
        self._risk = risk
        self._pools = pools
        self._mildest = mildest
        self._own = constants
        self._rounds: list[dict[Aim, np.ndarray]] = []

    def hold(self, tries: list[Aim], proven: Sequence[Aim] = ()) -> None:
        """Three rounds get a third each: a wide net, then the leaders and the targets between them and their
        neighbours, then the leaders alone. Too many tries on too few episodes would crown the luckiest, so a smaller
        budget goes to the likeliest tries, halving them in each round, and the smallest to one round of four.

        Those that are `proven` on more episodes than a first round gives them are in the final whatever their luck.
        """
        alpha = self._risk.alpha
        own = self._own
        self._budget = self._trials.episodes_left
        room = int(self._budget * min(alpha, 1 - alpha) / own.tail_episodes)  # for so many tries
        if room < 6 * _ROUNDS:
            tries = tries[: min(max(room, 2), 4)]
        elif self._pools and room < _ROUNDS * own.ample * len(tries):
            for stage in range(_ROUNDS - 1):
                count = (len(tries) + 1) // 2 if stage else max(6, room // (_ROUNDS * own.ample))
                tries = self._ranked(tries[:count], stage)
            tries = tries[:3]
        else:
            tries = sorted(tries[: room // _ROUNDS])
            ranked = self._ranked(tries, 0)
            between = [_between(tries, aim, side) for aim in ranked[:3] for side in (-1, 1)]
            tries = _leaders(self._ranked(sorted({*_leaders(ranked), *between, *proven}), 1))
        self._trials.leader = self._final(list(dict.fromkeys([*tries, *proven])))

    def _ranked(self, tries: list[Aim], stage: int) -> list[Aim]:
        share = (
            self._budget // _ROUNDS if self._trials.stop is None else self._trials.episodes_left // (_ROUNDS - stage)
        )
        scores = {aim: self._risk.score(each, 0.0) for aim, each in self._round(tries, share, stage).items()}
        # Among equals, the target nearest to what it earned is the one that the values describe.
        ranked = sorted(tries, key=lambda aim: (-scores[aim], abs(aim.target - scores[aim])))
        self._trials.leader = ranked[0]
        return ranked

    def _final(self, tries: list[Aim]) -> Aim:
        """Of several ways, one with a clearly better mean wins if its score is the best to within sampling error."""
        trials = self._trials
        alpha = self._risk.alpha
        returns = self._round(
            tries, self._budget // _ROUNDS if trials.stop is None and self._rounds else trials.episodes_left, 2
        )
        scores = {aim: self._risk.score(returns[aim], 1.0) for aim in tries}
        best = min(tries, key=lambda aim: (-scores[aim], abs(aim.target - scores[aim])))
        if {aim.way for aim in tries} == {"target"}:
            return best
        error = math.sqrt(alpha * (1 - alpha) / len(returns[best]))
        given_up = min(self._own.most_given_up, alpha / 10) if self._mildest else self._own.most_given_up
        caution = 1 - min(0.7, given_up / error)
        as_good = [aim for aim in tries if aim != best and self._risk.score(returns[aim], caution) >= scores[best]]
        if self._mildest:  # the mean of these is the mean return plus CVaR, but for a constant
            var = sample_var(returns[best], alpha)
            returns = {aim: each + np.minimum(each - var, 0) / alpha for aim, each in returns.items()}
        gains = {aim: returns[aim] - returns[best] for aim in as_good}
        sure = {aim: gain.mean() - 2 * gain.std() / math.sqrt(len(gain)) for aim, gain in gains.items()}
        return max([best, *as_good], key=lambda aim: sure.get(aim, 0.0))

    def _round(self, tries: list[Aim], episodes: int, stage: int) -> dict[Aim, np.ndarray]:
        self._rounds.append(
            {aim: self._trials.returns(aim, episodes // len(tries), Stage.CONTEST + stage) for aim in tries}
        )
        shared = [each for each in self._rounds[0 if self._pools else -1 :] if each.keys() >= set(tries)]
        return {aim: np.concatenate([each[aim] for each in shared]) for aim in tries}
