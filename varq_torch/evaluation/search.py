"""Solving for the first target, from episodes that each have their own.

A policy that tracks its target gathers its returns just above it, so an episode says much the same about nearby
targets: shift its return along with the target. That finds the highest target that is missed no more often than α, and
also the best one of a policy that tracks loosely, or for CVaR.
"""

import math
from typing import NamedTuple

import numpy as np

from varq_torch.config.constants import CalibrationConstants
from varq_torch.evaluation.risks import Chance, Forecast, Risk
from varq_torch.evaluation.trials import Aim, Trials
from varq_torch.support.returns import Distribution, value_at_risk

_PILOT, _FIRST_ROUND, _FINAL = 10, 11, 20  # stages
_PILOT_SHARE = 0.03
_ROUNDS, _PLACES = 3, 13  # each round halves the range, and judges so many targets in it
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread any run of episodes evenly over a range


class Verdict(NamedTuple):
    aim: Aim
    score: float  # the risk measure, less a standard error
    worth: float  # that, and a little for the mean and for the tail
    error: float  # of the measure


class Search:
    def __init__(self, trials: Trials, risk: Risk, constants: CalibrationConstants) -> None:
        self._trials, self._risk, self._own = trials, risk, constants
        self._least = math.ceil(constants.tail_episodes / min(risk.alpha, 1 - risk.alpha))  # episodes, for a verdict
        self._played: dict[Aim, np.ndarray] = {}  # for each way, with a target of 0: rows of targets and of returns
        self._pilots: dict[Aim, np.ndarray] = {}  # their returns
        self._aims: list[Aim] = []  # that have a target to find

    def begin(self, aims: list[Aim], forecast: Forecast) -> bool:
        """Find the range to search: from what is earned by the mean or as predicted, to what the values promise.

        False if the returns have large atoms, or the budget is too small to search.
        """
        trials, alpha = self._trials, self._risk.alpha
        if trials.episodes_left < 10 * self._least:
            return False
        self._aims, count = [aim for aim in aims if aim.way != "mean"], int(_PILOT_SHARE * trials.episodes_left)
        for aim in dict.fromkeys([aims[0], *(aim for aim in aims if aim.way == "mean")]):
            self._pilots[aim] = trials.returns(aim, max(self._least, count), _PILOT)
        earned = max(value_at_risk(returns, alpha) for returns in self._pilots.values())
        low, high = sorted((forecast.target if isinstance(self._risk, Chance) else earned, forecast.target))
        margin = 0.15 * (forecast.spread or abs(forecast.target))
        self._middle, self._reach = (low + high) / 2, (high - low) / 2 + margin
        return not any(_has_atoms(returns, alpha) for returns in self._pilots.values())

    def narrow(self, share: float) -> list[Aim]:
        """Spend this share of the budget. Gives the ways that are left, each at its best target, the best first."""
        trials, aims = self._trials, self._aims
        if not aims:
            return []
        each, reach = int(share * trials.episodes_left / _ROUNDS), self._reach
        rounds = min(_ROUNDS, max(1, _ROUNDS * each // (4 * self._least)))
        each, aims = _ROUNDS * each // rounds, [aim.at(self._middle) for aim in aims]
        for stage in range(rounds):
            aims = aims[: max(1, min(each // (2 * self._least), len(aims) if stage < 2 else 2))]
            count = max(each // len(aims), 1)
            shifts = reach * (2 * (np.arange(count) * _GOLDEN % 1) - 1)
            for aim in aims:
                targets = aim.target + shifts
                self._note(aim, targets, trials.returns(aim, count, _FIRST_ROUND + stage, targets))
            aims = [verdict.aim for verdict in self._ranked([self._best_near(aim, reach) for aim in aims])]
            trials.leader, reach = aims[0], reach / 2
        self._reach = reach
        return aims

    def decide(self, found: list[Aim]) -> None:
        """The finalists play the rest of the budget on the same draws, with any pilot that may be as good."""
        trials, best = self._trials, self._best_near(found[0], self._reach).score if found else -math.inf
        aims = found[:2] + [aim for aim, returns in self._pilots.items() if self._risk.score(returns, -1.5) >= best]
        count = trials.episodes_left // len(aims)
        if aims[1:]:
            verdicts = [self._verdict(aim, trials.returns(aim, count, _FINAL)) for aim in aims]
            trials.leader = self._ranked(verdicts)[0].aim

    def _note(self, aim: Aim, targets: np.ndarray, returns: np.ndarray) -> None:
        earlier = self._played.get(aim.at(0), np.zeros((2, 0)))
        self._played[aim.at(0)] = np.concatenate([earlier, [targets, returns]], axis=1)

    def _best_near(self, aim: Aim, reach: float) -> Verdict:
        """Each target is judged by the episodes in a window round it."""
        (targets, returns), verdicts = self._played[aim.at(0)], []
        for middle in aim.target + reach * np.linspace(-0.9, 0.9, _PLACES):
            distance = np.abs(targets - middle)
            near = distance <= max(reach / 2, np.sort(distance)[min(self._least, len(distance)) - 1])
            target = targets[near].mean()
            verdicts.append(self._verdict(aim.at(target), returns[near] + target - targets[near]))
        return max(verdicts, key=lambda verdict: verdict.score)

    def _verdict(self, aim: Aim, returns: np.ndarray) -> Verdict:
        risk, sample = self._risk, Distribution.of(returns)
        score, others = risk.score(returns, 1.0), returns.mean() + sample.cvar(risk.alpha)
        if isinstance(risk, Chance):
            return Verdict(aim, score, score, 0.0)
        # Just above a target that is tracked, VaR hardly moves with the level. The target itself is less sure.
        slope = (sample.var(min(2 * risk.alpha, 0.99)) - sample.var(risk.alpha / 2)) / (1.5 * risk.alpha)
        error = slope * math.sqrt(risk.alpha * (1 - risk.alpha) / len(returns))
        return Verdict(aim, score, score + self._own.mean_worth * others, error)

    def _ranked(self, verdicts: list[Verdict]) -> list[Verdict]:
        """Among those whose measure is the best to within sampling error, the mean and the tail count too."""
        best = max(verdicts, key=lambda verdict: verdict.score)
        return sorted(verdicts, key=lambda each: (each.score < best.score - 3 * best.error, -each.worth))


def _has_atoms(returns: np.ndarray, alpha: float) -> bool:
    """Whether some one return in the tail has a good part of its mass."""
    tail = np.sort(returns[returns <= value_at_risk(returns, min(3 * alpha, 0.9))])
    ties = np.searchsorted(tail, tail + 1e-4 * returns.std(), "right") - np.arange(len(tail))
    return bool(ties.max() >= max(4, len(returns) * alpha / 2))
