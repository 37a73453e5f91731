"""Solving a known model, and measuring the policy that results."""

from dataclasses import dataclass
from typing import Any

from varq_torch.envs.problem import Problem, make_problem
from varq_torch.errors import check_alpha
from varq_torch.evaluation.report import (
    MODEL_EPISODES,
    REFERENCE_QUANTILES,
    Optimum,
    Report,
    fresh_returns,
    measures,
)
from varq_torch.policies.base import Policy
from varq_torch.policies.solved import SolvedValues
from varq_torch.policies.target import TargetPolicy
from varq_torch.settings import SolveSettings
from varq_torch.solvers.bounds import Solved, solve_bounds


@dataclass(frozen=True, kw_only=True)
class SolveReport(Report):
    quantiles: int


class Solution:
    """A solved model: `report` holds the figures, and `policy` acts."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._problem, self._alpha = problem, settings.alpha
        cells = settings.quantiles or REFERENCE_QUANTILES
        self._solved, upper = solve_bounds(problem.mdp, problem.objective, cells, ("values", "nothing"))
        episodes = MODEL_EPISODES if settings.episodes is None else settings.episodes
        returns = fresh_returns(problem, self.policy(), episodes, settings.seed)
        optimum = Optimum(self._solved.start, upper.start)
        self.report = SolveReport(**measures(problem, settings.alpha, returns, optimum), quantiles=cells)

    def policy(self, alpha: float | None = None) -> Policy:
        alpha = self._alpha if alpha is None else alpha
        check_alpha(alpha)
        solved: Solved = self._solved
        return TargetPolicy(self._problem, SolvedValues(solved.layers), solved.start.var(alpha), reset=True)


def solve(env: Any = "ruin", **settings: Any) -> Solution:
    """Solve a known model. The keywords are the flags of `varq solve`."""
    checked = SolveSettings.of(env=env, **settings)
    return Solution(make_problem(checked), checked)
