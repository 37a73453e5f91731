"""Solving for the first target, from episodes that each have their own.

A policy that tracks its target gathers its returns just above it, so an episode says much the same about nearby
targets: shift its return along with the target. That finds the highest target that is missed no more often than α, and
also the best one of a policy that tracks loosely, or for CVaR.

Each round plays its draws twice, in the lower half of a range and in the upper. Any window of half the range then
holds each draw just once, so windows differ by their targets and not by their luck.
"""

import itertools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from varq_torch.config.constants import CalibrationConstants
from varq_torch.evaluation.calibration.trials import Aim, Trials
from varq_torch.evaluation.risks import Chance, Forecast, Risk, VaR
from varq_torch.support.returns import Distribution, sample_var
from varq_torch.support.seeds import Stage

_PILOT_SHARE = 0.03
_SHARES = (0.2, 0.3, 0.5)  # of the rounds. Each drops the worst ways, down to one
_PLACES = 13  # the targets that are judged in a range
_MARGIN, _FINEST = 0.15, 0.05  # in spreads: round the first range, and the least reach of a range
_INSIDE = 0.43  # in reaches from the middle: all of the places but the two at the ends
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread any run of episodes evenly over a range


class Verdict(NamedTuple):
    aim: Aim
    score: float  # the risk measure, less a standard error
    worth: float  # the mean plus CVaR, which decides between those that are level on the measure
    error: float  # of the measure


class Search:
    def __init__(self, trials: Trials, risk: Risk, constants: CalibrationConstants) -> None:
        self._trials = trials
        self._risk = risk
        self._own = constants
        self._least = math.ceil(constants.tail_episodes / min(risk.alpha, 1 - risk.alpha))  # episodes, for a verdict
        self._played: dict[Aim, np.ndarray] = {}  # for each way, with a target of 0: rows of targets and of returns
        self._pilots: dict[Aim, np.ndarray] = {}  # their returns
        self._middle = self._reach = self._spread = 0.0  # of the range of targets
        self._aims: list[Aim] = []  # that have a target to find

    def begin(self, aims: list[Aim], forecast: Forecast) -> bool:
        """Find the range to search: from what is earned by the mean or as predicted, to what the values promise.

        False if the returns have large atoms, or the budget is too small to search.
        """
        trials = self._trials
        alpha = self._risk.alpha
        if trials.episodes_left < 10 * self._least:
            return False
        self._aims = [aim for aim in aims if aim.way != "mean"]
        count = int(_PILOT_SHARE * trials.episodes_left)
        for aim in dict.fromkeys([aims[0], *(aim for aim in aims if aim.way == "mean")]):
            self._pilots[aim] = trials.returns(aim, max(self._least, count), Stage.PILOT)
        earned = max(VaR(alpha).score(returns, -1.5) for returns in self._pilots.values())
        low, high = sorted((forecast.target if isinstance(self._risk, Chance) else earned, forecast.target))
        self._spread = forecast.spread or abs(forecast.target)
        self._middle, self._reach = (low + high) / 2, (high - low) / 2 + _MARGIN * self._spread
        return not any(_has_atoms(returns, alpha) for returns in self._pilots.values())

    def narrow(self, share: float) -> list[Aim]:
        """Spend this share of the budget. Gives the ways that are left, each at its best target, the best first.

        A range is halved round the best target, unless that lies at its edge. All ways play the same targets.
        """
        trials = self._trials
        middle = self._middle
        reach = self._reach
        aims = self._aims
        budget = share * trials.episodes_left
        verdicts = list[Verdict]()
        rivals = list[Aim]()
        shares = _SHARES[-max(1, int(budget / (4 * self._least))) :] if aims else ()
        for stage, part in enumerate(shares):
            episodes = min(int(budget * part / sum(shares)), trials.episodes_left)
            left = len(shares) - stage
            aims = aims[: max(1, min(episodes // (2 * self._least), left if verdicts else len(aims)))]
            # A pilot that needs no target goes on for as long as it may be the best.
            best = max((verdict.score - verdict.error for verdict in verdicts), default=math.inf)
            rivals = [
                aim for aim in self._pilots if aim.way == "mean" and self._risk.score(self._pilots[aim], -1.5) >= best
            ]
            count = episodes // (2 * len(aims) + len(rivals))
            draws = Stage.SEARCH + stage
            upper = middle + reach * (np.arange(count) * _GOLDEN % 1)
            for aim, targets in itertools.product(aims, (upper - reach, upper)):
                self._note(aim, targets, trials.returns(aim, count, draws, targets))
            for aim in rivals:
                self._pilots[aim] = np.concatenate([self._pilots[aim], trials.returns(aim, count, draws)])
            verdicts = self._ranked([self._best_near(aim.at(middle), reach, left == 1) for aim in aims])
            aims = [verdict.aim for verdict in verdicts]
            if abs(aims[0].target - middle) < _INSIDE * reach:
                reach = max(reach / 2, _FINEST * self._spread)
            trials.leader, middle = aims[0], aims[0].target
        if verdicts:
            pilots = [self._verdict(aim, self._pilots[aim]) for aim in rivals]
            trials.leader = self._ranked(verdicts + pilots)[0].aim
        return aims

    def _note(self, aim: Aim, targets: np.ndarray, returns: np.ndarray) -> None:
        earlier = self._played.get(aim.at(0), np.zeros((2, 0)))
        self._played[aim.at(0)] = np.concatenate([earlier, [targets, returns]], axis=1)

    def _best_near(self, aim: Aim, reach: float, last: bool) -> Verdict:
        """Each target is judged by the episodes in a window round it. The `last` choice steps back from a cliff."""
        (targets, returns) = self._played[aim.at(0)]
        samples = []
        for target in aim.target + reach * np.linspace(-0.5, 0.5, _PLACES):
            near = np.abs(targets - target) <= reach / 2
            # Returns follow the target, or stay where they are, as at an atom. The wrong one of the two blurs the tail.
            samples += [(target, returns[near] + target - targets[near]), (target, returns[near])]
        # Near its best, VaR is often flat in the target, while the tail below it keeps getting worse.
        risk = self._risk
        caution = 0.3 if last else -0.5
        weight = 0.0 if isinstance(risk, Chance) else self._own.tail_worth
        scores = np.array(
            [risk.score(each, caution) + weight * Distribution.of(each).cvar(risk.alpha) for _, each in samples]
        )
        level = np.flatnonzero(scores >= scores.max() - 1e-9 * self._spread)  # of several, the middle one is the safest
        target, sample = samples[level[len(level) // 2]]
        return self._verdict(aim.at(target), sample)

    def _verdict(self, aim: Aim, returns: np.ndarray) -> Verdict:
        risk = self._risk
        sample = Distribution.of(returns)
        alpha = risk.alpha
        score = risk.score(returns, 1.0)
        if isinstance(risk, Chance):
            error = math.sqrt(max(score * (1 - score), 0) / len(returns)) / 2
        else:  # by the slope of the quantiles, which may be a cliff's, and by that of a normal distribution
            slope = (sample.var(min(2 * alpha, 0.99)) - sample.var(alpha / 2)) / (1.5 * alpha)
            normal = NormalDist()
            higher = (1 + alpha) / 2
            deviation = (sample.var(higher) - sample.var(alpha)) / (normal.inv_cdf(higher) - normal.inv_cdf(alpha))
            slope = (slope + deviation / normal.pdf(normal.inv_cdf(alpha))) / 2
            error = slope * math.sqrt(alpha * (1 - alpha) / len(returns))
        return Verdict(aim, score, returns.mean() + sample.cvar(alpha), error)

    def _ranked(self, verdicts: list[Verdict]) -> list[Verdict]:
        """First the richest of those whose measure is the best to within sampling error, then the rest by measure.

        None may give up more of the measure than a share of what it gains, or a small budget would excuse any loss.
        """
        best, *_ = verdicts = sorted(verdicts, key=lambda verdict: -verdict.score)
        level = [verdict for verdict in verdicts if verdict.score >= best.score - 2 * best.error]
        if not isinstance(self._risk, Chance):
            level = [
                each for each in level if best.score - each.score <= self._own.mean_worth * (each.worth - best.worth)
            ]
        richest = max(level, key=lambda verdict: verdict.worth)
        return [richest, *(verdict for verdict in verdicts if verdict is not richest)]


def _has_atoms(returns: np.ndarray, alpha: float) -> bool:
    """Whether some one return in the tail has a good part of its mass."""
    tail = np.sort(returns[returns <= sample_var(returns, min(3 * alpha, 0.9))])
    ties = np.searchsorted(tail, tail + 1e-4 * returns.std(), "right") - np.arange(len(tail))
    return bool(ties.max() >= max(4, len(returns) * alpha / 2))
