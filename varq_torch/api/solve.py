"""`varq solve`: solving a known model by any method, and measuring the policy that results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from varq_torch.config import rules
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import Env, SolveSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import MODEL_EPISODES, Problem
from varq_torch.evaluation.methods import Method
from varq_torch.evaluation.report import Report, measure
from varq_torch.evaluation.risks import make_risk
from varq_torch.evaluation.shortfall_method import ShortfallMethod
from varq_torch.policies.policy import Policy, check_export, export
from varq_torch.support.errors import InputError
from varq_torch.tabular.reference import reference_cells, var_optimum


@dataclass(frozen=True, kw_only=True)
class SolveReport(Report):
    """For a baseline, `predicted` is the value of its own objective."""

    method: str
    quantiles: int | None  # the method's grid, if it has one
    stopped: str | None  # why `tolerance` was not met


class Solution:
    """A solved model: `report` holds the figures, and `policy` acts."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._problem, self._settings, model = problem, settings, (problem.known_model("solve"), problem.discounting)
        kind: Any = ShortfallMethod if settings.risk == "cvar" else Method
        self._method = kind(problem, settings)
        risk = make_risk(settings.risk, settings.alpha, settings.mean_weight, settings.threshold)
        episodes = MODEL_EPISODES if settings.episodes is None else settings.episodes
        (player, predicted), (optimum, cells, stopped) = self._method.player(risk), self._method.result(risk)
        optima = [optimum]
        if episodes and (settings.risk, settings.method) == ("var", "var") and cells < reference_cells(*model):
            optima.append(var_optimum(*model))  # a coarse grid would flatter its own policy
        with problem.playing():
            figures, _ = measure(problem, player, risk, predicted, episodes, settings.seed, optima)
        method = "shortfall" if settings.risk == "cvar" else settings.method
        self.report = SolveReport(**figures, method=method, quantiles=cells, stopped=stopped)

    def policy(self, alpha: float | None = None, bound: str | None = None, *, threshold: float | None = None) -> Policy:
        """The method's policy at any level, or the one most likely to earn at least a `threshold`.

        For `var`, `bound` is "lower" or "upper".
        """
        own = self._settings
        asked = SolveSettings(alpha=own.alpha if alpha is None else alpha, threshold=threshold)
        if bound is not None and (own.risk, own.method) != ("var", "var"):
            raise InputError("Only the method var has bounds to choose from.")
        rules.check_aim(alpha, threshold)
        rules.check_solving(own.given() | ({} if threshold is None else {"threshold": threshold}))
        threshold = own.threshold if alpha is None and threshold is None else asked.threshold
        risk = make_risk(own.risk, asked.alpha, own.mean_weight, threshold)
        return Policy(self._problem.info, self._method.player(risk, *([bound] if bound else []))[0], risk.goal())


@keywords_of(SolveSettings)
def solve(env: Env = "ruin", **settings: Any) -> Solution:
    """Solve a known model. The keywords are the flags of `varq solve`."""
    checked = SolveSettings.of(env=env, **settings)
    rules.check_solving(checked.given())
    problem, file = make_problem(checked), Path(checked.export_policy) if checked.export_policy else None
    check_export(file, problem.info)
    solution = Solution(problem, checked)
    if file:
        export(solution.policy(), file)
    return solution
