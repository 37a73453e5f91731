"""`Calibrator` is the one entry to calibration, for training, `calibrate`, `run.policy` and limits alike."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

from varq_torch.config.constants import CalibrationConstants
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.calibration.limits import budget_for_a_limit, calibrate_to_a_limit
from varq_torch.evaluation.calibration.on_history import HistoryTrials
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.evaluation.calibration.unconstrained import calibrate, is_enough, predicted_candidates
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import Forecast, Objective
from varq_torch.policies.player import Player


@dataclass(frozen=True)
class Calibrator:
    """A calibrator chooses an acting rule and a first target for learned values, by playing episodes of a problem.

    Attributes:
        problem: Where the episodes are played.
        starts: The start states at which the values' prediction is read.
        values: Returns the learned values under the acting rule of a given name.
        rule_names: The acting rules to choose from. The first is used if no episodes are played.
        budget: The most that may be played.
        searches: Whether the target is searched for. If not, only targets near the predicted one compete.
        reset: Whether a player resets its target at each step, as `Player` describes.
        seed: Seeds the episodes.
        constants: The tuning constants of calibration.
        on_progress: Is called with the share of the work that is done.
    """

    problem: Problem
    starts: Starts
    values: Callable[[str], LearnedValues]
    rule_names: tuple[str, ...]
    budget: Budget
    searches: bool
    reset: bool
    seed: int
    constants: CalibrationConstants = field(default_factory=CalibrationConstants)
    on_progress: Callable[[float], None] | None = None

    def has_enough_budget(self, objective: Objective) -> bool:
        """Return whether the budget can tell candidates apart. A limit raises the budget to what it needs."""
        if objective.limit is not None:
            return True
        return is_enough(self.budget.episodes, objective.alpha, self.rule_names, self.constants)

    def predict(self, objective: Objective) -> CalibrationResult:
        """Return the first acting rule with the target that the values predict, without playing an episode."""
        candidates = predicted_candidates(self.rule_names, self._forecast(objective), objective.alpha, self.constants)
        return CalibrationResult(candidates[0])

    def calibrate(
        self, objective: Objective, without_limit: Callable[[Objective], CalibrationResult] | None = None
    ) -> CalibrationResult:
        """Return the best acting rule and target that the budget finds, or the predicted ones if it is too small.

        Args:
            objective: What to maximise.
            without_limit: A limit's search starts from the policy with the best risk measure. This function calibrates
                that policy, so that a caller can take it from a cache. The default is this method.
        """
        if not self.has_enough_budget(objective):
            return self.predict(objective)
        values = cache(self.values)
        forecast = self._forecast(objective)

        def player_for(candidate: TargetedRule) -> Player:
            return self.player(candidate, values(candidate.rule))

        if objective.limit is None and self.problem.periods:
            predicted = predicted_candidates(self.rule_names, forecast, objective.alpha, self.constants)
            return HistoryTrials(self.problem, player_for, objective, self.seed).choose(predicted)
        if objective.limit is None:
            return calibrate(
                self.problem,
                player_for,
                objective,
                forecast,
                self.rule_names,
                self.budget,
                self.seed,
                searches=self.searches,
                weighs_tails=values(self.rule_names[0]).grid.tail is not None,
                constants=self.constants,
                on_progress=self.on_progress,
            )

        steps_before = self.problem.env_steps
        if without_limit is None:
            without_limit = self.calibrate
        safest = without_limit(replace(objective, limit=None)).choice
        spread = forecast.target_scale or 1.0
        if self.problem.periods:
            result = HistoryTrials(self.problem, player_for, objective, self.seed).choose_within_limit(safest, spread)
        else:
            budget = budget_for_a_limit(self.budget, self.problem, objective.alpha)
            result = calibrate_to_a_limit(self.problem, player_for, objective, safest, spread, budget, self.seed)
        return replace(result, steps=self.problem.env_steps - steps_before)

    def score_on_history(self, objective: Objective) -> tuple[float, float]:
        """Return how well the first acting rule does on a history's calibration period: a score, and then the mean."""
        trials = HistoryTrials(self.problem, self.player, objective, self.seed)
        return trials.quick_score(self.predict(objective).choice)

    def player(self, choice: TargetedRule, values: LearnedValues | None = None) -> Player:
        """Return the player that acts by a rule and target. Pass the `values` under that rule if they are at hand."""
        if values is None:
            values = self.values(choice.rule)
        first_target = None if choice.rule == "markov" else choice.target
        return Player(values.with_price(choice.price), self.problem.discounting.gamma, first_target, self.reset)

    def _forecast(self, objective: Objective) -> Forecast:
        return objective.forecast(self.values(self.rule_names[0]), self.starts)
