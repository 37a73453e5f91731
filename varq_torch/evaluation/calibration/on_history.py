"""On a history, calibration backtests a few candidates on the calibration period.

Playing more episodes would only replay the same days. So every candidate is judged as if it had played the few
independent episodes that the period is worth. That keeps a target well clear of the edge at which it would be missed.
"""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.calibration.trials import PlayerFactory
from varq_torch.evaluation.measuring.blocks import independent_episodes
from varq_torch.evaluation.measuring.independence import typical_indices
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.objectives import Objective, ValueKind
from varq_torch.support.returns import sample_var
from varq_torch.support.seeds import Stream

# A longer period is thinned out to about this many first days.
_MOST_DAYS = 4000

# Beside the predicted target, a rule tries so many others. They span it and the tail of the returns that it earns.
_TARGETS = 16
_QUICK_TARGETS = 5

# These rules act on no target.
_WITHOUT_TARGET = ("mean", "markov")

# A limit tries these prices, from the safest on. That of a probability is in spreads of the return.
_PRICES = np.geomspace(1000, 0.3, 8).tolist()

# Its target lies this many spreads above a limit on VaR, since learned values track their target a little loosely.
_TARGET_LEAD = 0.01


class _Tried(NamedTuple):
    """A candidate that was tried has a cautious score, and a mean that breaks ties."""

    score: float
    mean: float
    candidate: TargetedRule


class HistoryTrials:
    """These trials play candidates on every first day of a problem's calibration period.

    Attributes:
        played: The number of episodes so far.
    """

    def __init__(self, problem: Problem, player_for: PlayerFactory, objective: Objective, seed: int) -> None:
        periods = problem.periods
        assert periods is not None
        days = periods.first_days(periods.calibration)
        stride = math.ceil(len(days) / _MOST_DAYS)
        self._days = days[::stride]
        self._overlap = math.ceil(periods.horizon / stride)
        self._problem = problem
        self._player_for = player_for
        self._objective = objective
        self._seed = seed
        self._steps_before = problem.env_steps
        self._returns: dict[TargetedRule, np.ndarray] = {}
        self.played = 0

    def choose(self, predicted: list[TargetedRule]) -> CalibrationResult:
        """Return the best of these rules, each of which comes with its predicted target and tries a few others."""
        return self._result(self._best(predicted, _TARGETS).candidate)

    def quick_score(self, predicted: TargetedRule) -> tuple[float, float]:
        """Return the score and the mean of one rule with the best of a few targets, by which weights are compared."""
        best = self._best([predicted], _QUICK_TARGETS)
        return best.score, best.mean

    def choose_within_limit(self, safest: TargetedRule, spread: float) -> CalibrationResult:
        """Return the candidate with the best mean that is shown to keep the limit, or else the `safest` one.

        Prices are tested from the highest down, as far as the first that fails. In that order, testing several adds no
        error.
        """
        if self._objective.value_kind is ValueKind.SHORTFALLS:
            candidates = [TargetedRule("shortfall", safest.target, price) for price in _PRICES]
        else:
            target = self._objective.limit_with_tolerance + _TARGET_LEAD * spread
            candidates = [TargetedRule("weighted", target, price * spread) for price in _PRICES]
        candidates.append(TargetedRule("mean", safest.target))

        passed = list(takewhile(self._keeps_limit, candidates))
        if self._keeps_limit(safest):
            passed.append(safest)
        if not passed:
            return self._result(safest, within_limit=False)
        return self._result(max(passed, key=lambda each: self._play(each).mean()), within_limit=True)

    def _best(self, predicted: list[TargetedRule], target_count: int) -> _Tried:
        """Try each rule with its predicted target and with so many others, and return the best."""
        alpha = self._objective.alpha
        first_returns = self._play(predicted[0])
        tail = [sample_var(first_returns, level) for level in (alpha / 2, min(3 * alpha, (1 + alpha) / 2))]
        ends = (predicted[0].target, *tail)
        targets = np.linspace(min(ends), max(ends), target_count).tolist()
        candidates = list(predicted)
        for candidate in predicted:
            if candidate.rule not in _WITHOUT_TARGET:
                candidates += [candidate.with_target(target) for target in targets]

        # All candidates are scored on one size of sample, since a smaller one would be scored more cautiously.
        size = max(2, len(first_returns) // self._overlap)
        tried = []
        for candidate in candidates:
            returns = self._play(candidate)
            score = self._objective.score(returns[typical_indices(returns, size)], caution=0.0)
            tried.append(_Tried(float(score), float(returns.mean()), candidate))
        return max(tried, key=lambda each: (each.score, each.mean))

    def _keeps_limit(self, candidate: TargetedRule) -> bool:
        """Return whether the candidate's 95% lower bound on the calibration period keeps the limit."""
        returns = self._play(candidate)
        size = independent_episodes(returns, self._overlap, self._objective.alpha)
        bound = self._objective.lower_bound(returns[typical_indices(returns, size)])
        return bound is not None and bound >= self._objective.limit_with_tolerance

    def _play(self, candidate: TargetedRule) -> np.ndarray:
        """Return a candidate's returns by first day. All candidates get the same random draws."""
        if candidate not in self._returns:
            problem = self._problem
            simulator = problem.backtest_simulator(self._days)
            rng = Stream.CALIBRATION.rng(self._seed)
            episodes = rollout(problem, self._player_for(candidate), len(self._days), rng, simulator)
            self._returns[candidate] = episodes.returns
            self.played += len(episodes)
        return self._returns[candidate]

    def _result(self, choice: TargetedRule, within_limit: bool | None = None) -> CalibrationResult:
        return CalibrationResult(choice, self.played, self._problem.env_steps - self._steps_before, within_limit)
