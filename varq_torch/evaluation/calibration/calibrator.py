"""The one calibration, which training, `calibrate`, `run.policy` and limits all call."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

from varq_torch.config.constants import CalibrationConstants
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.calibration.contest import Calibrated, calibrate, is_enough, predicted_aims
from varq_torch.evaluation.calibration.limits import budget_for_a_limit, calibrate_to_a_limit
from varq_torch.evaluation.calibration.trials import Aim, Budget
from varq_torch.evaluation.risks import Forecast, Risk
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.player import Player


@dataclass(frozen=True)
class Calibrator:
    """Chooses an acting rule and its first target for some learned values, on simulated episodes of a problem.

    Attributes:
        values: Gives the values under the acting rule of this name.
        ways: The names of the rules to choose from. The first serves if nothing is played.
        searches: Whether the target is searched for, or only those near the prediction compete.
        reset: As for a `Player`.
        on_progress: Gets the share of the work that is done.
    """

    problem: Problem
    starts: Starts
    values: Callable[[str], LearnedValues]
    ways: tuple[str, ...]
    budget: Budget
    searches: bool
    reset: bool
    seed: int
    constants: CalibrationConstants = field(default_factory=CalibrationConstants)
    on_progress: Callable[[float], None] | None = None

    def has_enough(self, risk: Risk) -> bool:
        """Return whether the budget can tell tries apart. A limit raises the budget to what it needs."""
        return risk.limit is not None or is_enough(self.budget.episodes, risk.alpha, self.ways, self.constants)

    def predicted(self, risk: Risk) -> Calibrated:
        """Return the first rule at the target that the values predict. No episode is played."""
        return Calibrated(predicted_aims(self.ways, self._forecast(risk), risk.alpha, self.constants)[0])

    def calibrated(self, risk: Risk, safest: Callable[[Risk], Calibrated] | None = None) -> Calibrated:
        """Return the best rule and target that the budget finds.

        A limit starts from the policy with the best measure. `safest` gives that, if the caller has it already.
        """
        if not self.has_enough(risk):
            return self.predicted(risk)
        values = cache(self.values)
        forecast = self._forecast(risk)

        def player_for(aim: Aim) -> Player:
            return self.player(aim, values(aim.way))

        if risk.limit is None:
            return calibrate(
                self.problem,
                player_for,
                risk,
                forecast,
                self.ways,
                self.budget,
                self.seed,
                searches=self.searches,
                mildest=values(self.ways[0]).grid.tail is not None,
                constants=self.constants,
                on_progress=self.on_progress,
            )
        steps_before = self.problem.env_steps
        start = (safest or self.calibrated)(replace(risk, limit=None)).aim
        spread = forecast.spread or abs(forecast.target) or 1.0
        budget = budget_for_a_limit(self.budget, self.problem, risk.alpha)
        chosen = calibrate_to_a_limit(self.problem, player_for, risk, start, spread, budget, self.seed)
        return replace(chosen, steps=self.problem.env_steps - steps_before)

    def player(self, aim: Aim, values: LearnedValues | None = None) -> Player:
        """Return what plays this aim. `values` are those under its rule, if the caller has them already."""
        target = None if aim.way == "markov" else aim.target
        priced = (values or self.values(aim.way)).priced(aim.price)
        return Player(priced, self.problem.discounting.gamma, target, self.reset)

    def _forecast(self, risk: Risk) -> Forecast:
        return risk.forecast(self.values(self.ways[0]), self.starts)
