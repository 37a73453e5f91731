"""A search finds the best first target from episodes that each start with a different one.

A policy that tracks its target gathers its returns just above it. So an episode says much the same about nearby
targets, if its return is shifted along with the target. That finds the highest target that is missed no more often than
α. It also finds the best target of a policy that tracks loosely, and the best one for CVaR.

Each round plays its random draws twice, once in the lower half of a range of targets and once in the upper half. Any
window of half the range then holds each draw just once, so windows differ by their targets and not by their draws.
"""

import math
from typing import NamedTuple

import numpy as np

from varq_torch.config.constants import CalibrationConstants
from varq_torch.evaluation.calibration.choice import TargetedRule
from varq_torch.evaluation.calibration.trials import Trials
from varq_torch.policies.objectives import Forecast, Objective, VaR
from varq_torch.support.returns import Distribution, sample_var
from varq_torch.support.seeds import Stage

_MIN_SAMPLES = 10  # A search needs a budget of so many samples that each have enough episodes in the tail.
_PILOT_SHARE = 0.03  # of the budget, for each pilot
_ROUND_SHARES = (0.2, 0.3, 0.5)  # of the budget. Each round drops the worst rules, down to one.
_TARGETS_JUDGED = 13  # in each round, evenly spaced over the middle half of the range
_RANGE_MARGIN = 0.15  # in spreads, on each side of the first range
_MIN_RADIUS = 0.05  # in spreads
_INTERIOR = 0.43  # in radii from the centre. It takes in all the judged targets but the two at the ends.
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread any run of episodes evenly over a range.
_OPTIMISM = -1.5  # A score with this caution is about the best that a sample leaves possible.


class Assessment(NamedTuple):
    """An assessment sums up the returns of one candidate.

    Attributes:
        candidate: The rule and its target.
        score: The risk measure, less a standard error.
        tiebreak: The mean plus CVaR, which decides among statistical ties.
        error: The sampling error of the risk measure.
    """

    candidate: TargetedRule
    score: float
    tiebreak: float
    error: float


class Search:
    """A search narrows a range of first targets round by round, and drops the worst acting rules as it goes.

    Call `begin` and then `narrow`. The best candidate so far is kept as the trials' `leader`.
    """

    def __init__(self, trials: Trials, objective: Objective, constants: CalibrationConstants) -> None:
        self._trials = trials
        self._objective = objective
        self._constants = constants
        self._min_episodes = math.ceil(constants.tail_episodes / min(objective.alpha, 1 - objective.alpha))

        self._candidates: list[TargetedRule] = []  # one for each rule that has a target to find
        self._played: dict[TargetedRule, np.ndarray] = {}  # [2, N], targets and returns, by the rule with a target of 0
        self._pilot_returns: dict[TargetedRule, np.ndarray] = {}

        # The range of targets is the centre ± the radius.
        self._centre = 0.0
        self._radius = 0.0
        self._spread = 0.0

    def begin(self, candidates: list[TargetedRule], forecast: Forecast) -> bool:
        """Play pilot episodes, and set the range to run from the VaR that they earn to the predicted target.

        The pilots are the first candidate and the rule that maximises the mean.

        Returns:
            Whether a search can be trusted by itself. It cannot if the returns have large atoms, or if the budget is
            too small, in which case `narrow` does nothing.
        """
        trials = self._trials
        alpha = self._objective.alpha
        if trials.episodes_left < _MIN_SAMPLES * self._min_episodes:
            return False

        self._candidates = [each for each in candidates if each.rule != "mean"]
        by_the_mean = [each for each in candidates if each.rule == "mean"]
        episodes = max(self._min_episodes, int(_PILOT_SHARE * trials.episodes_left))
        for pilot in dict.fromkeys([candidates[0], *by_the_mean]):
            self._pilot_returns[pilot] = trials.play(pilot, episodes, Stage.PILOT)

        if self._objective.is_probability:  # The best target is near the threshold, whatever the VaR is.
            earned = forecast.target
        else:
            earned = max(VaR(alpha).score(returns, _OPTIMISM) for returns in self._pilot_returns.values())
        low, high = sorted((earned, forecast.target))
        self._spread = forecast.target_scale
        self._centre = (low + high) / 2
        self._radius = (high - low) / 2 + _RANGE_MARGIN * self._spread
        return not any(_has_atoms(returns, alpha) for returns in self._pilot_returns.values())

    def narrow(self, budget_share: float) -> list[TargetedRule]:
        """Spend this share of the remaining budget, and return the surviving rules at their best targets, best first.

        After each round the range is centred on the best target, and is halved unless that target lay at its edge.
        """
        trials = self._trials
        candidates = self._candidates
        if not candidates:
            return []
        budget = budget_share * trials.episodes_left
        affordable_rounds = max(1, int(budget / (4 * self._min_episodes)))
        shares = _ROUND_SHARES[-affordable_rounds:]

        ranked: list[Assessment] = []
        pilots: list[TargetedRule] = []
        for round_index, share in enumerate(shares):
            episodes = min(int(budget * share / sum(shares)), trials.episodes_left)
            rounds_left = len(shares) - round_index
            field_size = episodes // (2 * self._min_episodes)
            if ranked:
                field_size = min(field_size, rounds_left)
            candidates = candidates[: max(1, field_size)]
            pilots = self._pilots_still_competing(ranked)
            self._play_round(candidates, pilots, episodes, Stage.SEARCH + round_index)

            ranked = self._rank([self._assess_best_target(each, is_last=rounds_left == 1) for each in candidates])
            candidates = [each.candidate for each in ranked]
            trials.leader = candidates[0]
            self._recentre(candidates[0].target)

        ranked += [self._assess(pilot, self._pilot_returns[pilot]) for pilot in pilots]
        trials.leader = self._rank(ranked)[0].candidate
        return candidates

    def _pilots_still_competing(self, ranked: list[Assessment]) -> list[TargetedRule]:
        """Return the pilots that need no target and may yet beat the last round's candidates."""
        to_beat = max((each.score - each.error for each in ranked), default=math.inf)
        return [
            pilot
            for pilot, returns in self._pilot_returns.items()
            if pilot.rule == "mean" and self._objective.score(returns, _OPTIMISM) >= to_beat
        ]

    def _play_round(
        self, candidates: list[TargetedRule], pilots: list[TargetedRule], episodes: int, stage: int
    ) -> None:
        """Play every candidate on the same targets in both halves of the range, and each pilot once."""
        count = episodes // (2 * len(candidates) + len(pilots))
        upper_half = self._centre + self._radius * (np.arange(count) * _GOLDEN_RATIO % 1)
        lower_half = upper_half - self._radius

        for candidate in candidates:
            key = candidate.with_target(0)
            for targets in (lower_half, upper_half):
                returns = self._trials.play(candidate, count, stage, targets)
                earlier = self._played.get(key, np.zeros((2, 0)))
                self._played[key] = np.concatenate([earlier, [targets, returns]], axis=1)

        for pilot in pilots:
            returns = self._trials.play(pilot, count, stage)
            self._pilot_returns[pilot] = np.concatenate([self._pilot_returns[pilot], returns])

    def _recentre(self, best_target: float) -> None:
        if abs(best_target - self._centre) < _INTERIOR * self._radius:
            self._radius = max(self._radius / 2, _MIN_RADIUS * self._spread)
        self._centre = best_target

    def _assess_best_target(self, candidate: TargetedRule, is_last: bool) -> Assessment:
        """Find a rule's best target in the range, judging each target by the episodes in a window round it.

        Early rounds are optimistic. The last is cautious, so that it steps back from a cliff.
        """
        targets, returns = self._played[candidate.with_target(0)]
        samples = []
        for target in self._centre + self._radius * np.linspace(-0.5, 0.5, _TARGETS_JUDGED):
            near = np.abs(targets - target) <= self._radius / 2
            # Returns either follow the target or stay where they are, as at an atom. Both are tried, since the wrong
            # assumption blurs the tail and so scores lower.
            samples.append((target, returns[near] + target - targets[near]))
            samples.append((target, returns[near]))

        caution = 0.3 if is_last else -0.5
        scores = np.array([self._score_with_tail(sample, caution) for _, sample in samples])
        tied = np.flatnonzero(scores >= scores.max() - 1e-9 * self._spread)
        target, sample = samples[tied[len(tied) // 2]]  # Of several equal targets, the middle one is the safest.
        return self._assess(candidate.with_target(target), sample)

    def _score_with_tail(self, returns: np.ndarray, caution: float) -> float:
        """Add some CVaR to the score, since VaR is often flat near its best target while the tail keeps worsening."""
        objective = self._objective
        weight = 0.0 if objective.is_probability else self._constants.tail_worth
        return objective.score(returns, caution) + weight * Distribution.of(returns).cvar(objective.alpha)

    def _assess(self, candidate: TargetedRule, returns: np.ndarray) -> Assessment:
        objective = self._objective
        score = objective.score(returns, 1.0)
        tiebreak = returns.mean() + Distribution.of(returns).cvar(objective.alpha)
        return Assessment(candidate, score, tiebreak, objective.ranking_error(returns, score))

    def _rank(self, assessments: list[Assessment]) -> list[Assessment]:
        """Sort by score, but among those that tie statistically with the best, put the highest mean plus CVaR first."""
        by_score = sorted(assessments, key=lambda each: -each.score)
        best = by_score[0]
        tied = [each for each in by_score if each.score >= best.score - 2 * best.error]
        if not self._objective.is_probability:
            # A small budget has wide ties, which would excuse any loss. So the loss is capped by a share of the gain.
            rate = self._constants.mean_worth
            tied = [each for each in tied if best.score - each.score <= rate * (each.tiebreak - best.tiebreak)]
        winner = max(tied, key=lambda each: each.tiebreak)
        return [winner, *(each for each in by_score if each is not winner)]


def _has_atoms(returns: np.ndarray, alpha: float) -> bool:
    """Return whether a single return in or near the tail has a probability of α/2 or more."""
    tail = np.sort(returns[returns <= sample_var(returns, min(3 * alpha, 0.9))])
    tolerance = 1e-4 * returns.std()
    equal_counts = np.searchsorted(tail, tail + tolerance, "right") - np.arange(len(tail))
    return bool(equal_counts.max() >= max(4, len(returns) * alpha / 2))
