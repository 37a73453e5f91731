"""A contest picks the best of a fixed list of rules and targets, by playing them in rounds of elimination."""

import math
from collections.abc import Sequence

import numpy as np

from varq_torch.config.constants import CalibrationConstants
from varq_torch.evaluation.calibration.choice import TargetedRule
from varq_torch.evaluation.calibration.trials import Trials
from varq_torch.policies.objectives import Objective
from varq_torch.support.returns import sample_var
from varq_torch.support.seeds import Stage

ROUNDS = 3
_LEADERS = 3  # So many of a round's best candidates go on to the next.
_MIN_FIRST_ROUND = 6  # If the budget is too small for so many candidates in each round, only the final is played.
_MAX_SINGLE_ROUND = 4  # That final then has at most so many.
_MAX_ERRORS_GIVEN_UP = 0.7  # the most standard errors of the risk measure that a better mean may cost


class Contest:
    """A contest plays candidates against each other, with common random numbers in each round.

    Args:
        trials: Plays the episodes. The winner becomes its `leader`.
        objective: Scores the returns.
        constants: The tuning constants of calibration.
        pools_rounds: Whether candidates are judged on every round that they all played, or only on the latest.
        weighs_tails: Whether finalists that are tied on the risk measure are ranked by mean plus CVaR, or by mean.
    """

    def __init__(
        self,
        trials: Trials,
        objective: Objective,
        constants: CalibrationConstants,
        *,
        pools_rounds: bool,
        weighs_tails: bool,
    ) -> None:
        self._trials = trials
        self._objective = objective
        self._constants = constants
        self._pools_rounds = pools_rounds
        self._weighs_tails = weighs_tails
        self._budget = 0  # the episodes that were left when the contest began
        self._rounds: list[dict[TargetedRule, np.ndarray]] = []  # the returns of each round's candidates

    def run(self, candidates: list[TargetedRule], finalists: Sequence[TargetedRule] = ()) -> None:
        """Spend the rest of the budget on the candidates, and make the winner the trials' leader.

        Each of three rounds gets a third of the budget. Too many candidates on too few episodes would crown the
        luckiest, so a smaller budget goes to the likeliest candidates, and the smallest to a single round.

        Args:
            candidates: The field, with the likeliest to win first.
            finalists: These have done well on more episodes than a first round has, so they always reach the final.
        """
        alpha = self._objective.alpha
        self._budget = self._trials.episodes_left
        # The budget allows so many samples that each have enough episodes in the tail.
        samples = int(self._budget * min(alpha, 1 - alpha) / self._constants.tail_episodes)

        if samples < _MIN_FIRST_ROUND * ROUNDS:
            survivors = candidates[: min(max(samples, 2), _MAX_SINGLE_ROUND)]
        elif self._pools_rounds and samples < ROUNDS * self._constants.ample * len(candidates):
            field_size = max(_MIN_FIRST_ROUND, samples // (ROUNDS * self._constants.ample))
            survivors = self._halving_rounds(candidates[:field_size])
        else:
            survivors = self._refining_rounds(candidates[: samples // ROUNDS], finalists)
        self._trials.leader = self._final(list(dict.fromkeys([*survivors, *finalists])))

    def _halving_rounds(self, candidates: list[TargetedRule]) -> list[TargetedRule]:
        """Play all the candidates, then the better half, and return the leaders."""
        ranked = self._rank(candidates, round_index=0)
        better_half = ranked[: (len(ranked) + 1) // 2]
        return self._rank(better_half, round_index=1)[:_LEADERS]

    def _refining_rounds(self, candidates: list[TargetedRule], finalists: Sequence[TargetedRule]) -> list[TargetedRule]:
        """Play all candidates, then the leaders and the targets halfway to their neighbours, and return the best."""
        by_target = sorted(candidates)
        ranked = self._rank(by_target, round_index=0)
        midpoints = [_midpoint(by_target, leader, side) for leader in ranked[:_LEADERS] for side in (-1, 1)]
        second_field = sorted({*_leaders(ranked), *midpoints, *finalists})
        return _leaders(self._rank(second_field, round_index=1))

    def _rank(self, candidates: list[TargetedRule], round_index: int) -> list[TargetedRule]:
        """Play a round before the final, and return its candidates from the best to the worst."""
        if self._trials.has_step_budget:
            episodes = self._trials.episodes_left // (ROUNDS - round_index)
        else:
            episodes = self._budget // ROUNDS
        returns = self._play_round(candidates, episodes, round_index)

        scores = {candidate: self._objective.score(sample, 0.0) for candidate, sample in returns.items()}
        ranked = sorted(candidates, key=lambda candidate: _rank_key(candidate, scores[candidate]))
        self._trials.leader = ranked[0]
        return ranked

    def _final(self, finalists: list[TargetedRule]) -> TargetedRule:
        """Play the last round, and return the winner."""
        if self._rounds and not self._trials.has_step_budget:
            episodes = self._budget // ROUNDS
        else:
            episodes = self._trials.episodes_left
        returns = self._play_round(finalists, episodes, round_index=ROUNDS - 1)

        scores = {finalist: self._objective.score(returns[finalist], 1.0) for finalist in finalists}
        best = min(finalists, key=lambda finalist: _rank_key(finalist, scores[finalist]))
        if all(finalist.rule == "target" for finalist in finalists):
            return best
        return self._break_ties(best, scores[best], returns)

    def _break_ties(
        self, best: TargetedRule, best_score: float, returns: dict[TargetedRule, np.ndarray]
    ) -> TargetedRule:
        """Return `best`, unless a finalist that ties with it to within sampling error has a clearly better mean."""
        objective = self._objective
        alpha = objective.alpha
        level_given_up = self._constants.most_given_up
        if self._weighs_tails:
            level_given_up = min(level_given_up, alpha / 10)
        caution = 1 - min(_MAX_ERRORS_GIVEN_UP, level_given_up / objective.level_error(len(returns[best])))
        tied = [other for other in returns if other != best and objective.score(returns[other], caution) >= best_score]

        values = returns
        if self._weighs_tails:
            # The mean of these values is the mean return plus CVaR, but for a constant.
            var = sample_var(returns[best], alpha)
            values = {finalist: sample + np.minimum(sample - var, 0) / alpha for finalist, sample in returns.items()}

        sure_gains = {best: 0.0}  # each mean gain over `best`, less two standard errors
        for other in tied:
            gains = values[other] - values[best]
            sure_gains[other] = gains.mean() - 2 * gains.std() / math.sqrt(len(gains))
        return max(sure_gains, key=lambda finalist: sure_gains[finalist])

    def _play_round(
        self, candidates: list[TargetedRule], episodes: int, round_index: int
    ) -> dict[TargetedRule, np.ndarray]:
        """Share the episodes among the candidates, and return the returns on which each is to be judged."""
        episodes_each = episodes // len(candidates)
        stage = Stage.CONTEST + round_index
        self._rounds.append({each: self._trials.play(each, episodes_each, stage) for each in candidates})

        rounds = self._rounds if self._pools_rounds else self._rounds[-1:]
        played_by_all = [returns for returns in rounds if returns.keys() >= set(candidates)]
        return {each: np.concatenate([returns[each] for returns in played_by_all]) for each in candidates}


def _rank_key(candidate: TargetedRule, score: float) -> tuple[float, float]:
    """Sort by score, the best first. Among equals, the target nearest to its score is the one the values describe."""
    return -score, abs(candidate.target - score)


def _midpoint(by_target: list[TargetedRule], candidate: TargetedRule, side: int) -> TargetedRule:
    """Return the candidate moved halfway to its rule's next lower (−1) or higher (1) target, if there is one."""
    targets = [other.target for other in by_target if other.with_target(candidate.target) == candidate]
    neighbour_index = min(max(targets.index(candidate.target) + side, 0), len(targets) - 1)
    return candidate.with_target((targets[neighbour_index] + candidate.target) / 2)


def _leaders(ranked: list[TargetedRule]) -> list[TargetedRule]:
    """Return the best candidates, and the best one with another rule, which may tie with them at a better mean."""
    leaders = ranked[:_LEADERS]
    leading_rules = {leader.rule for leader in leaders}
    with_other_rules = [candidate for candidate in ranked if candidate.rule not in leading_rules]
    return leaders + with_other_rules[:1]
