"""Solving a known model by any method, and measuring the policy that results."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from varq_torch.envs.problem import Problem, make_problem
from varq_torch.errors import InputError, check_alpha, check_choice
from varq_torch.evaluation.optimum import REFERENCE_QUANTILES, Optimum, reference_cells
from varq_torch.evaluation.report import MODEL_EPISODES, Report, measure
from varq_torch.levels import Grid
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.policies.solved import SolvedValues
from varq_torch.settings import SolveSettings
from varq_torch.solvers import baselines, exact
from varq_torch.solvers.bounds import Keep, solve_bounds, solve_grid
from varq_torch.solvers.refine import Bracket, refine
from varq_torch.solvers.soft import solve_soft
from varq_torch.solvers.values import Solved

_SOFT_QUANTILES = 256
_MAX_QUANTILES = 2**18
_POLICY_CELLS = 5e7  # beyond this, about 600 MB, a policy keeps only where its action changes


@dataclass(frozen=True, kw_only=True)
class SolveReport(Report):
    """For a baseline, `predicted` is the value of its own objective."""

    method: str
    quantiles: int | None  # the method's grid, if it has one
    stopped: str | None  # why `tolerance` was not met


class Solution:
    """A solved model: `report` holds the figures, and `policy` acts."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._problem, self._settings, self._mdp = problem, settings, problem.known_model("solve")
        default = _SOFT_QUANTILES if settings.method == "soft" else REFERENCE_QUANTILES
        self._cells = settings.quantiles or default
        self._markov: dict[float, baselines.MarkovSolved] = {}
        self._other_bound: Solved | None = None

    @cached_property
    def report(self) -> SolveReport:
        settings, method = self._settings, self._settings.method
        episodes = MODEL_EPISODES if settings.episodes is None else settings.episodes
        player, predicted = self._player(settings.alpha, settings.bound or "lower")
        optima, model = [self._optimum], (self._mdp, self._problem.objective)
        if episodes and method == "var" and self._bracket.cells < reference_cells(*model):
            optima.append(Optimum.find(*model))  # a coarse grid would flatter its own policy
        with self._problem.playing():
            figures, _ = measure(self._problem, player, settings.alpha, episodes, settings.seed, optima)
        return SolveReport(
            **figures,
            predicted=predicted,
            method=method,
            quantiles=self._bracket.cells if method == "var" else self._cells if settings.has_grid else None,
            stopped=self._bracket.stopped if method == "var" else None,
        )

    def policy(self, alpha: float | None = None, bound: str | None = None) -> Policy:
        """The method's policy at any level. For `var`, `bound` is "lower" or "upper"."""
        alpha = self._settings.alpha if alpha is None else alpha
        check_alpha(alpha)
        if bound is not None and self._settings.method != "var":
            raise InputError("Only the method var has bounds to choose from.")
        return Policy(self._problem, self._player(alpha, bound or self._settings.bound or "lower")[0])

    @property
    def _optimum(self) -> Optimum:
        if self._settings.method == "var":
            return Optimum(self._bracket.lower.start, self._bracket.upper.start)
        if self._settings.method in ("exact", "bmax"):
            return Optimum(self._solved.start, self._solved.start)
        return Optimum.find(self._mdp, self._problem.objective)

    def _player(self, alpha: float, bound: str) -> tuple[Player, float]:
        """The policy, and the value that the method expects of it."""
        method, gamma = self._settings.method, self._problem.objective.gamma
        if method in ("mean", "nested-var", "markov-var", "evar"):
            if alpha not in self._markov:
                self._markov[alpha] = self._solve_markov(alpha)
            rule = self._markov[alpha]
            return Player(SolvedValues(rule.layers), gamma), rule.value
        solved = self._bound(bound) if method == "var" else self._solved
        mid = method == "soft" and self._soft_grid.form == "mid"
        target = solved.start.var(self._soft_grid.start_level(alpha) if mid else alpha)
        reset = self._keep == "values" if method == "var" else not mid
        player = Player(SolvedValues(solved.layers), gamma, target, reset, solved.error)
        return player, solved.start.cvar(alpha) if method == "cvar" else target

    def _solve_markov(self, alpha: float) -> baselines.MarkovSolved:
        model = self._mdp, self._problem.objective
        match self._settings.method:
            case "mean":
                return baselines.solve_mean(*model)
            case "nested-var":
                return baselines.solve_nested_var(*model, alpha)
            case "markov-var":
                return baselines.solve_markov_var(*model, alpha, self._cells)
        return baselines.solve_evar(*model, alpha)

    @cached_property
    def _solved(self) -> Solved:
        """The methods whose one solution serves every level."""
        model, kappa = (self._mdp, self._problem.objective), self._settings.kappa
        match self._settings.method:
            case "soft":
                return solve_soft(*model, self._soft_grid, 1e-4 if kappa is None else float(kappa))
            case "cvar":
                return baselines.solve_cvar(*model, self._cells)
            case "bmax":
                return exact.solve_exact(*model, exact.allocate)
        return exact.solve_exact(*model)

    @property
    def _soft_grid(self) -> Grid:
        return Grid(self._cells, self._settings.levels or "mid")

    @property
    def _keep(self) -> Keep:
        size = self._mdp.states * self._cells * (self._problem.objective.horizon or 1)
        return (
            "actions" if self._settings.tolerance or self._settings.export_policy or size > _POLICY_CELLS else "values"
        )

    @cached_property
    def _bracket(self) -> Bracket:
        settings, model = self._settings, (self._mdp, self._problem.objective)
        keep: tuple[Keep, Keep] = ("nothing", self._keep) if settings.bound == "upper" else (self._keep, "nothing")
        if settings.tolerance is None:
            return Bracket(*solve_bounds(*model, self._cells, keep), self._cells)
        most = settings.max_quantiles or _MAX_QUANTILES
        return refine(*model, settings.alpha, settings.tolerance, min(self._cells, most), most, keep)

    def _bound(self, bound: str) -> Solved:
        """One bound's policy was kept; the other's is solved for when asked."""
        check_choice("bound", bound, ("lower", "upper"))
        solved = self._bracket.lower if bound == "lower" else self._bracket.upper
        if solved.layers:
            return solved
        if self._other_bound is None:
            grid = Grid(self._bracket.cells, "lower" if bound == "lower" else "upper")
            self._other_bound = solve_grid(self._mdp, self._problem.objective, grid, self._keep)
        return self._other_bound


def solve(env: Any = "ruin", **settings: Any) -> Solution:
    """Solve a known model. The keywords are the flags of `varq solve`."""
    checked = SolveSettings.of(env=env, **settings)
    solution = Solution(make_problem(checked), checked)
    _ = solution.report  # do the work now, so that any error comes from this call
    if checked.export_policy:
        solution.policy().to_csv(checked.export_policy)
    return solution
