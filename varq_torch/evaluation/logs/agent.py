"""This module calibrates and measures a policy that was learned from a log."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.choice import CalibrationResult
from varq_torch.evaluation.logs import off_policy
from varq_torch.evaluation.logs.translated import TranslatedValues
from varq_torch.evaluation.logs.verdict import estimate_policy
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.measuring.run_measurer import RunMeasurer
from varq_torch.offline.log import LoggedReturns
from varq_torch.offline.problem import LogProblem
from varq_torch.policies.objectives import Objective, VaR
from varq_torch.policies.player import Player
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Distribution
from varq_torch.support.seeds import Stage, Stream
from varq_torch.support.types import JsonObject

# Calibration lowers α by this many standard errors. One would not do, since the policy has fitted the log's noise.
_CAUTION = 2.0
# Without calibration there is no standard error, and the policy is set for this share of α.
_UNCALIBRATED_SHARE = 0.8

_LOOSE_NOTE = "The log has no episodes, so there is no recorded return, and any of its rows counts as a start."


@dataclass(frozen=True)
class LogMeasurer(RunMeasurer):
    """This measurer judges a policy by the log, and plays fresh episodes only if there is a test environment."""

    problem: LogProblem

    def default_episodes(self) -> int:
        """Return the number of episodes for the test environment, or 0 if there is none that can be played."""
        test = self.problem.test
        if test is None or not test.playable:
            return 0
        return self.recipe.evaluation.episodes or test.measured_episodes()

    def calibrates(self, episodes: int) -> bool:
        """Return True, since the log judges the policy even if no episode is played."""
        return True

    def placed(self, player: Player) -> tuple[Problem, Player]:
        """Return the test environment, if there is one, and the player translated to its states and actions."""
        test = self.problem.test
        if test is None:
            return super().placed(player)
        return test, replace(player, values=TranslatedValues(player.values, self.problem.info, test))

    def measure(self, player: Player, objective: Objective, predicted: float, episodes: int, seed: int) -> Measurement:
        """Measure the player in the test environment, and add what the log says."""
        if episodes and self.problem.test is None:
            raise InputError("A run from a log has no environment to play episodes in. Give one: --env, or env=.")
        measured = super().measure(player, objective, predicted, episodes, seed)
        return replace(measured, metrics=measured.metrics | self._log_metrics(player, objective.alpha, seed))

    def _log_metrics(self, player: Player, alpha: float, seed: int) -> JsonObject:
        """Return the report's fields that come from the log: the recorded policy's metrics, and this one's estimate."""
        estimate = estimate_policy(self.problem, player, alpha, self.recipe.evaluation.estimator, seed)
        metrics: JsonObject = {"columns": self.problem.facts.columns or None}
        data = self.problem.data
        if data is not None:
            metrics["held_out_episodes"] = 0 if data.held_out is None else data.held_out.episodes
            metrics["test_data"] = data.later_name
            if data.loose:
                estimate = replace(estimate, estimate_note=f"{_LOOSE_NOTE} {estimate.estimate_note}")
            else:
                metrics.update(_recorded_metrics(data.returns, alpha))
        metrics.update(asdict(estimate))
        return metrics


def _recorded_metrics(returns: LoggedReturns, alpha: float) -> JsonObject:
    """Return the report's fields for what the recorded episodes earned."""
    distribution = Distribution.of(returns.earned)
    return {
        "logged_var": distribution.var(alpha),
        "logged_cvar": distribution.cvar(alpha),
        "logged_mean": float(returns.earned.mean()),
        "logged_episodes": len(returns.earned),
        "logged_cut": float(np.mean(returns.missing > 0)),
    }


@dataclass
class LogAgent(Agent):
    """This agent allows for the error of an empirical model when it calibrates, and has a `LogMeasurer`."""

    problem: LogProblem

    measurer_class: ClassVar[type[RunMeasurer]] = LogMeasurer

    def choose_rule(self, objective: Objective, calibrating: bool) -> CalibrationResult:
        """Return the acting rule and the first target. For VaR they are chosen for a level somewhat below α.

        If the true probability of missing the target is just above α, VaR falls off a jump of the quantile function.
        """
        if type(objective) is not VaR or self.recipe.evaluation.acting == "markov":
            return super().choose_rule(objective, calibrating)

        alpha = objective.alpha
        if not (calibrating and self.can_calibrate(objective)):
            return super().choose_rule(VaR(_UNCALIBRATED_SHARE * alpha), calibrating=False)
        if objective not in self.calibrated:
            cautious_alpha = max(alpha / 3, alpha - _CAUTION * self._miss_probability_error(objective))
            self.calibrated[objective] = super().choose_rule(VaR(cautious_alpha), calibrating=True)
        return self.calibrated[objective]

    def _miss_probability_error(self, objective: Objective) -> float:
        """Return the bootstrap's standard error of the probability that the predicted policy misses its own VaR."""
        problem = self.problem
        assert problem.counts is not None
        choice = super().choose_rule(objective, calibrating=False).choice
        # The target is eased a little, so that an error in the values does not put it just out of reach.
        player = self.player(objective, choice.with_target(choice.target - 1e-3 * abs(choice.target)))

        rng = Stream.CALIBRATION.rng(self.recipe.seed, Stage.BOOTSTRAP)
        samples = off_policy.bootstrap(problem.counts, problem.empirical, problem.discounting, player, rng)
        typical_var = np.median([sample.var(objective.alpha) for sample in samples])
        return float(off_policy.miss_probability_error(samples, typical_var - 1e-9))


def make_agent(problem: Problem, *arguments: Any) -> Agent:
    """Return the kind of agent that suits the problem. The other `arguments` are those of `Agent`."""
    if isinstance(problem, LogProblem):
        return LogAgent(problem, *arguments)
    return Agent(problem, *arguments)
