"""From a solver's method to its policy at any level."""

from dataclasses import replace
from functools import cached_property

from varq_torch.config import rules
from varq_torch.config.settings import SolveSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.risks import Chance, Risk
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.support.errors import check_choice
from varq_torch.support.levels import Grid
from varq_torch.tabular import baselines, exact
from varq_torch.tabular.bounds import Bracket, Keep, refine, solve_bounds, solve_grid
from varq_torch.tabular.q_values import QValues
from varq_torch.tabular.reference import REFERENCE_QUANTILES, Optimum, var_optimum
from varq_torch.tabular.soft import solve_soft
from varq_torch.tabular.values import Solved

_SOFT_QUANTILES = 256
_MAX_QUANTILES = 2**18
_POLICY_CELLS = 5e7  # beyond this, about 600 MB, a policy keeps only where its action changes


class Method:
    """Solves only what is asked for, and each thing once."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._problem = problem
        self._settings = settings
        self._mdp = problem.known_model("solve")
        default = _SOFT_QUANTILES if settings.method == "soft" else REFERENCE_QUANTILES
        self.cells = settings.quantiles or default
        self._markov: dict[float, baselines.MarkovSolved] = {}
        self._other_bound: Solved | None = None

    @property
    def optimum(self) -> Optimum:
        if self._settings.method == "var":
            return Optimum(self.bracket.lower.start, self.bracket.upper.start)
        if self._settings.method in ("exact", "bmax"):
            return Optimum(self._solved.start, self._solved.start)
        return var_optimum(self._mdp, self._problem.discounting)

    def result(self, risk: Risk) -> tuple[Optimum, int | None, str | None]:
        """The bounds, the method's grid if it has one, and why the tolerance was not met."""
        if self._settings.method == "var":
            return self.optimum, self.bracket.cells, self.bracket.stopped
        return (
            self.optimum,
            self.cells if rules.applies(rules.SOLVING, "quantiles", vars(self._settings)) else None,
            None,
        )

    def player(self, risk: Risk, bound: str | None = None) -> tuple[Player, float]:
        """The policy, and the value that the method expects of it."""
        alpha = risk.alpha
        bound = bound or self._settings.bound or "lower"
        method = self._settings.method
        gamma = self._problem.discounting.gamma
        if rules.applies(rules.SOLVING, "quantiles", vars(self._settings)) and not isinstance(risk, Chance):
            Grid(self.bracket.cells if method == "var" else self.cells).check_level(alpha, "Raise --quantiles.")
        if method in ("mean", "nested-var", "markov-var", "evar"):
            if alpha not in self._markov:
                self._markov[alpha] = self._solve_markov(alpha)
            rule = self._markov[alpha]
            q_values = QValues(self._mdp, self._problem.discounting, Grid(self.cells), "markov", policy=rule.layers)
            return Player(SolvedValues(rule.layers, q_values), gamma), rule.value
        solved = self._bound(bound) if method == "var" else self._solved
        mid = method == "soft" and self._soft_grid.form == "mid"
        target = solved.start.var(self._soft_grid.start_level(alpha) if mid else alpha)
        reset = self._keep == "values" if method == "var" else not mid
        player = Player(SolvedValues(solved.layers, self._q_values(bound)), gamma, target, reset, solved.error)
        if isinstance(risk, Chance):
            return replace(player, first_target=risk.least), risk.within(solved.start)
        return player, solved.start.cvar(alpha) if method == "cvar" else target

    def _q_values(self, bound: str) -> QValues | None:
        """Return the Q-values behind a policy that tracks its target. The heuristic for CVaR has none."""
        model = self._mdp, self._problem.discounting
        match self._settings.method:
            case "var":
                return QValues(*model, Grid(self.bracket.cells, "lower" if bound == "lower" else "upper"), "grid")
            case "soft":
                return QValues(*model, self._soft_grid, "soft", self._kappa)
            case "exact" | "bmax":
                return QValues(*model, Grid(self.cells, "lower"), "exact")
        return None

    @property
    def _kappa(self) -> float:
        return 1e-4 if self._settings.kappa is None else float(self._settings.kappa)

    def _solve_markov(self, alpha: float) -> baselines.MarkovSolved:
        model = self._mdp, self._problem.discounting
        match self._settings.method:
            case "mean":
                return baselines.solve_mean(*model)
            case "nested-var":
                return baselines.solve_nested_var(*model, alpha)
            case "markov-var":
                return baselines.solve_markov_var(*model, alpha, self.cells)
        return baselines.solve_evar(*model, alpha)

    @cached_property
    def _solved(self) -> Solved:
        """The methods whose one solution serves every level."""
        model = self._mdp, self._problem.discounting
        match self._settings.method:
            case "soft":
                return solve_soft(*model, self._soft_grid, self._kappa)
            case "cvar":
                return baselines.solve_cvar(*model, self.cells)
            case "bmax":
                return exact.solve_exact(*model, exact.allocate)
        return exact.solve_exact(*model)

    @property
    def _soft_grid(self) -> Grid:
        return Grid(self.cells, self._settings.levels or "mid")

    @property
    def _keep(self) -> Keep:
        size = self._mdp.states * self.cells * (self._problem.discounting.horizon or 1)
        return (
            "actions" if self._settings.tolerance or self._settings.export_policy or size > _POLICY_CELLS else "values"
        )

    @cached_property
    def bracket(self) -> Bracket:
        settings = self._settings
        model = (self._mdp, self._problem.discounting)
        keep: tuple[Keep, Keep] = ("nothing", self._keep) if settings.bound == "upper" else (self._keep, "nothing")
        if settings.tolerance is None:
            return Bracket(*solve_bounds(*model, self.cells, keep), self.cells)
        most = settings.max_quantiles or _MAX_QUANTILES
        return refine(*model, settings.alpha, settings.tolerance, min(self.cells, most), most, keep)

    def _bound(self, bound: str) -> Solved:
        """One bound's policy was kept; the other's is solved for when asked."""
        check_choice("bound", bound, ("lower", "upper"))
        solved = self.bracket.lower if bound == "lower" else self.bracket.upper
        if solved.layers:
            return solved
        if self._other_bound is None:
            grid = Grid(self.bracket.cells, "lower" if bound == "lower" else "upper")
            self._other_bound = solve_grid(self._mdp, self._problem.discounting, grid, self._keep)
        return self._other_bound
