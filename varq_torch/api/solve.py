"""`varq solve`: solving a known model by any method, and measuring the policy that results."""

from dataclasses import dataclass
from typing import Any

from varq_torch.evaluation.methods import Method
from varq_torch.evaluation.optimum import Optimum, reference_cells
from varq_torch.evaluation.report import Report, measure
from varq_torch.policies.policy import Policy
from varq_torch.problems.base import Problem
from varq_torch.problems.make import make_problem
from varq_torch.recipes import rules
from varq_torch.recipes.defaults import MODEL_EPISODES
from varq_torch.settings.commands import SolveSettings
from varq_torch.support.errors import InputError, check_alpha


@dataclass(frozen=True, kw_only=True)
class SolveReport(Report):
    """For a baseline, `predicted` is the value of its own objective."""

    method: str
    quantiles: int | None  # the method's grid, if it has one
    stopped: str | None  # why `tolerance` was not met


class Solution:
    """A solved model: `report` holds the figures, and `policy` acts."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._problem, self._settings, self._method = problem, settings, Method(problem, settings)
        method, name, mdp = self._method, settings.method, problem.known_model("solve")
        episodes = MODEL_EPISODES if settings.episodes is None else settings.episodes
        (player, predicted), optima = method.player(settings.alpha, settings.bound or "lower"), [method.optimum]
        if episodes and name == "var" and method.bracket.cells < reference_cells(mdp, problem.discounting):
            optima.append(Optimum.find(mdp, problem.discounting))  # a coarse grid would flatter its own policy
        with problem.playing():
            figures, _ = measure(problem, player, settings.alpha, episodes, settings.seed, optima)
        cells = method.cells if rules.applies(rules.SOLVING, "quantiles", vars(settings)) else None
        cells, stopped = (method.bracket.cells, method.bracket.stopped) if name == "var" else (cells, None)
        self.report = SolveReport(**figures, predicted=predicted, method=name, quantiles=cells, stopped=stopped)

    def policy(self, alpha: float | None = None, bound: str | None = None) -> Policy:
        """The method's policy at any level. For `var`, `bound` is "lower" or "upper"."""
        alpha = self._settings.alpha if alpha is None else alpha
        check_alpha(alpha)
        if bound is not None and self._settings.method != "var":
            raise InputError("Only the method var has bounds to choose from.")
        return Policy(self._problem, self._method.player(alpha, bound or self._settings.bound or "lower")[0])


def solve(env: Any = "ruin", **settings: Any) -> Solution:
    """Solve a known model. The keywords are the flags of `varq solve`."""
    checked = SolveSettings.of(env=env, **settings)
    rules.check_solving(checked.given())
    solution = Solution(make_problem(checked), checked)
    if checked.export_policy:
        solution.policy().to_csv(checked.export_policy)
    return solution
