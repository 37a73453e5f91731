"""A policy that was learned from a log: aiming low enough, estimating it, and measuring it for real."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.contest import Calibrated
from varq_torch.evaluation.logs import off_policy
from varq_torch.evaluation.logs.off_policy import Estimate
from varq_torch.evaluation.logs.translated import LaterLogValues, TranslatedValues
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.risks import Risk, VaR
from varq_torch.offline.assumptions import find_false_probabilities, find_hidden_state
from varq_torch.offline.problem import MIN_VISITS, LogProblem
from varq_torch.policies.player import Player
from varq_torch.support.errors import InputError, warn
from varq_torch.support.returns import Distribution
from varq_torch.support.seeds import Stage, Stream

_CAUTION = 2.0  # standard errors: the policy was chosen for the log's luck, so one would not do
_BLIND_SHARE = 0.8  # of α, where there is no model to tell the error


@dataclass
class LogAgent(Agent):
    problem: LogProblem

    def default_episodes(self) -> int:
        test = self.problem.test
        return self.recipe.play.episodes or test.measured_episodes() if test and test.playable else 0

    def aim(self, risk: Risk, calibrating: bool) -> Calibrated:
        """VaR falls off a jump if the chance of missing the target is just above α, so it aims at a lower level."""
        if type(risk) is not VaR or self.recipe.play.acting == "markov":
            return super().aim(risk, calibrating)
        if not (calibrating and self.can_calibrate(risk)):
            return super().aim(VaR(_BLIND_SHARE * risk.alpha), calibrating=False)
        if risk not in self.calibrated:
            problem = self.problem
            aim = super().aim(risk, calibrating=False).aim
            player = self.player(risk, aim.at(aim.target - 1e-3 * abs(aim.target)))
            assert problem.counts
            rng = Stream.CALIBRATION.rng(self.recipe.seed, Stage.BOOTSTRAP)
            samples = off_policy.bootstrap(problem.counts, problem.empirical, problem.discounting, player, rng)
            error = float(off_policy.level_error(samples, np.median([each.var(risk.alpha) for each in samples]) - 1e-9))
            self.calibrated[risk] = super().aim(VaR(max(risk.alpha / 3, risk.alpha - _CAUTION * error)), True)
        return self.calibrated[risk]

    def calibrates(self, episodes: int) -> bool:
        return True

    def played(self, player: Player) -> tuple[Problem, Player]:
        if self.problem.test is None:
            return super().played(player)
        return self.problem.test, replace(
            player, values=TranslatedValues(player.values, self.problem.info, self.problem.test)
        )

    def measurement(self, player: Player, risk: Risk, predicted: float, episodes: int, seed: int) -> Measurement:
        if episodes and self.problem.test is None:
            raise InputError("A run from a log has no environment to play episodes in. Give one: --env, or env=.")
        measured = super().measurement(player, risk, predicted, episodes, seed)
        return replace(measured, figures=measured.figures | self._log_figures(player, risk, seed))

    def _log_figures(self, player: Player, risk: Risk, seed: int) -> dict[str, Any]:
        """Return what the log itself says: the recorded policy's figures, and an estimate of this one's."""
        data = self.problem.data
        figures: dict[str, Any] = {"columns": self.problem.facts["columns"] or None}
        if data is None:
            return figures | asdict(Estimate("For an estimate, pass the log again: --data, or data= in Python."))
        (logged, missing) = data.logged
        held = data.held_out
        estimate = self._estimate(player, risk.alpha, seed)
        figures |= {"held_out_episodes": held.episodes if held else 0, "test_data": data.later}
        if data.loose:
            note = "The log has no episodes, so there is no recorded return, and any of its rows counts as a start."
            return figures | asdict(replace(estimate, estimate_note=f"{note} {estimate.estimate_note}"))
        sample = Distribution.of(logged)
        figures |= {"logged_var": sample.var(risk.alpha), "logged_cvar": sample.cvar(risk.alpha)}
        figures |= {"logged_mean": float(logged.mean()), "logged_episodes": len(logged)}
        return figures | {"logged_cut": float(np.mean(missing > 0))} | asdict(estimate)

    def _estimate(self, player: Player, alpha: float, seed: int) -> Estimate:
        problem = self.problem
        estimator = self.recipe.play.estimator
        if not ((data := problem.data) and (held := data.held_out)):
            return Estimate("No episodes were held out.")
        if data.later:
            player = replace(player, values=LaterLogValues(player.values, problem.interface))
            estimator = estimator if estimator == "model" else None if held.probability is None else "weights"
        doubt = next(iter(data.doubts), None)
        worst = float(data.whole.reward.min())
        if estimator == "model":
            rng = Stream.MEASUREMENT.rng(seed)
            estimate = off_policy.estimate_by_model(
                held, problem.discounting, player, alpha, MIN_VISITS, rng, worst, data.width
            )
            refuted = find_hidden_state(data.whole, problem.discounting.gamma)
        elif estimator == "weights":
            refuted = find_false_probabilities(data.whole)
            estimate = (
                Estimate("", "weights")
                if refuted
                else off_policy.estimate_by_weights(held, problem.discounting, player, alpha, worst)
            )
        else:
            return Estimate(
                "An estimate needs the column action_probability, or discrete states that fix which actions are valid."
            )
        if refuted:
            warn(f"There is no bound. {refuted}", stacklevel=5)
        if refuted or (doubt and estimate.estimated_var is not None):
            return replace(
                estimate, estimated_var_lower_bound=None, estimate_note=f"There is no bound. {refuted or doubt}"
            )
        return estimate


def make_agent(problem: Problem, *parts: Any) -> Agent:
    return LogAgent(problem, *parts) if isinstance(problem, LogProblem) else Agent(problem, *parts)


agent_for = make_agent  # TEMP-ALIAS
