"""`varq solve`: solving a known model by any method, and measuring the policy that results."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from varq_torch.config import rules
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import Env, SolveSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import MODEL_EPISODES, Problem
from varq_torch.evaluation.calibration.limits import solved_within, warn_if_unmet
from varq_torch.evaluation.measuring.measurer import measure
from varq_torch.evaluation.report import Report, noted
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.evaluation.solved.methods import Method
from varq_torch.evaluation.solved.shortfall import ShortfallMethod
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy, check_export, export
from varq_torch.policies.provenance import Provenance
from varq_torch.support.errors import InputError, warn, warn_of_upper_tail
from varq_torch.support.numbers import beside, in_full
from varq_torch.tabular.reference import reference_cells, var_optimum


@dataclass(frozen=True, kw_only=True)
class SolveReport(Report):
    """The `Report` of a solution. For a baseline, `predicted` is the value of its own objective.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.solve("ruin", horizon=5, quantiles=64, episodes=0).report
        >>> report.method, report.quantiles
        ('var', 64)
    """

    method: str
    """The method that solved it."""
    quantiles: int | None
    """The size of the method's grid, if it has one."""
    stopped: str | None
    """Why the `tolerance` was not met."""


class Solution:
    """A solved model, from `solve`. Its `policy` acts.

    Attributes:
        report: The `SolveReport`, with the optimum and the measured figures.

    Examples:
        >>> import varq_torch
        >>> solution = varq_torch.solve("ruin", horizon=5, quantiles=64, episodes=0)
        >>> round(solution.policy(alpha=0.6).first_target, 2)  # another level, without solving again
        2.2
    """

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._problem = problem
        self._settings = settings
        model = (problem.known_model("solve"), problem.discounting)
        kind: Any = ShortfallMethod if settings.risk == "cvar" else Method
        self._method = kind(problem, settings)
        risk = make_risk(settings.risk, settings.alpha, settings.mean_weight, settings.threshold, settings.limit)
        episodes = MODEL_EPISODES if settings.episodes is None else settings.episodes
        self._limited: dict[Risk, tuple[Player, bool]] = {}
        (player, predicted) = self._method.player(risk)
        (optimum, cells, stopped) = self._method.result(risk)
        player, met = (player, None) if risk.limit is None else self._within(risk)
        optima = [optimum]
        if episodes and (settings.risk, settings.method) == ("var", "var") and cells < reference_cells(*model):
            optima.append(var_optimum(*model))  # a coarse grid would flatter its own policy
        with problem.playing():
            figures = measure(problem, player, risk, predicted, episodes, settings.seed, optima).figures
        method = "shortfall" if settings.risk == "cvar" else settings.method
        self.report = SolveReport(**figures, method=method, quantiles=cells, stopped=stopped, limit_met=met)
        self._risk = risk
        warn_if_unmet(self.report)

    def policy(
        self,
        alpha: float | None = None,
        bound: str | None = None,
        *,
        threshold: float | None = None,
        limit: float | None = None,
    ) -> Policy:
        """The method's policy.

        Args:
            alpha: Any level; by default the one that was solved for.
            bound: For the method `var`, "lower" or "upper".
            threshold: Gives the policy most likely to earn at least this.
            limit: Gives the policy with the best mean whose VaR, or CVaR, is at least this.
        """
        own = self._settings
        asked = SolveSettings(alpha=own.alpha if alpha is None else alpha, threshold=threshold, limit=limit)
        if bound is not None and (own.risk, own.method) != ("var", "var"):
            raise InputError("Only the method var has bounds to choose from.")
        rules.check_aim(alpha, threshold)
        warn_of_upper_tail(alpha)
        aims = {name: asked.given()[name] for name in ("threshold", "limit") if name in asked.given()}
        if alpha is None and not aims:
            aims = {name: own.given()[name] for name in ("threshold", "limit") if name in own.given()}
        rules.check_solving(
            replace(own, threshold=None, limit=None, bound=None).given() | aims | ({"bound": bound} if bound else {})
        )
        risk = make_risk(own.risk, asked.alpha, own.mean_weight, **aims)
        if risk.limit is None:
            player = self._method.player(risk, *([bound] if bound else []))[0]
        else:
            player, met = self._within(risk)
            if not met and risk != self._risk:
                best = self._method.player(risk)[1]
                warn(
                    f"The limit of {in_full(risk.limit)} cannot be met. This policy has the best {risk.label}, "
                    f"{beside(best, risk.limit)}."
                )
        measured = noted(self.report) if risk == self._risk and not bound else None
        provenance = Provenance(independent=own.independent, max_envs=own.max_envs, home=self._problem)
        goal = replace(risk.goal(), notes={"measured": measured}, provenance=provenance)
        return Policy(self._problem.info, player, goal)

    def _within(self, risk: Risk) -> tuple[Player, bool]:
        if risk not in self._limited:
            safest, promised = self._method.player(risk)
            self._limited[risk] = solved_within(self._problem, risk, safest, promised, self._settings.seed)
        return self._limited[risk]


@keywords_of(SolveSettings)
def solve(env: Env = "ruin", **settings: Any) -> Solution:
    """Solve a known model. The keywords are the flags of `varq solve`.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.solve("ruin", alpha=0.4, horizon=5, episodes=1000).report
        >>> round(report.lower, 2), round(report.upper, 2)  # the best VaR lies between them
        (1.39, 1.39)
    """
    checked = SolveSettings.of(env=env, **settings)
    rules.check_solving(checked.given())
    problem = make_problem(checked)
    file = Path(checked.export_policy) if checked.export_policy else None
    check_export(file, problem.info)
    solution = Solution(problem, checked)
    if file:
        export(solution.policy(), file)
    return solution
