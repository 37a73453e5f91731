"""`QuantileSolver` runs each `--method` of `varq solve`: the solvers for VaR, and the baselines beside them."""

from functools import cached_property
from typing import Literal

from varq_torch.config import rules
from varq_torch.config.settings import SolveSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.solved.result import SolverResult
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.support.errors import check_choice
from varq_torch.support.levels import Grid
from varq_torch.tabular import baselines, exact
from varq_torch.tabular.bounds import Bracket, Keep, refine_bracket, solve_bounds, solve_grid
from varq_torch.tabular.q_values import Backup, QValues
from varq_torch.tabular.reference import REFERENCE_QUANTILES, Optimum, var_optimum
from varq_torch.tabular.soft import solve_soft
from varq_torch.tabular.values import Solved

_MARKOV_METHODS = ("mean", "nested-var", "markov-var", "evar")  # Their policies have no target.

# These defaults apply unless --quantiles, --kappa or --max-quantiles is given.
_SOFT_QUANTILES = 256
_SOFT_KAPPA = 1e-4
_MAX_QUANTILES = 2**18

_MAX_POLICY_CELLS = 5e7  # Beyond this, about 600 MB, a policy keeps only the values at which its action changes.


class QuantileSolver:
    """This `Solver` runs the method that the settings name. It solves only what is asked for, and each thing once."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._mdp = problem.known_model("solve")
        self._discounting = problem.discounting
        self._settings = settings
        self._method = settings.method

        default_cells = _SOFT_QUANTILES if settings.method == "soft" else REFERENCE_QUANTILES
        self.cells = settings.quantiles or default_cells
        self._markov_solutions: dict[float, baselines.MarkovSolved] = {}  # by the level
        self._other_bound: Solved | None = None

    @property
    def optimum(self) -> Optimum:
        """The bounds on the optimal VaR are the method's own if it has any, and otherwise the reference solver's."""
        if self._method == "var":
            return Optimum(self.bracket.lower.start, self.bracket.upper.start)
        if self._method in ("exact", "bmax"):
            return Optimum(self._solution.start, self._solution.start)
        return var_optimum(self._mdp, self._discounting)

    @cached_property
    def bracket(self) -> Bracket:
        """The method `var` solves for a lower and an upper bound, and keeps the policy of the one that is asked for."""
        settings = self._settings
        keep = (self._keep, Keep.NOTHING)
        if settings.bound == "upper":
            keep = (Keep.NOTHING, self._keep)

        if settings.tolerance is None:
            lower, upper = solve_bounds(self._mdp, self._discounting, self.cells, keep)
            return Bracket(lower, upper, self.cells)
        max_cells = settings.max_quantiles or _MAX_QUANTILES
        first_cells = min(self.cells, max_cells)
        return refine_bracket(
            self._mdp, self._discounting, settings.alpha, settings.tolerance, first_cells, max_cells, keep
        )

    def result(self, objective: Objective) -> SolverResult:
        """Return the bounds on the optimum, the size of the method's grid, and why the tolerance was not met."""
        stopped = self.bracket.stopped if self._method == "var" else None
        return SolverResult(self.optimum, self._grid_size, stopped)

    def player(self, objective: Objective, bound: str | None = None) -> tuple[Player, float]:
        """Return the method's policy, and the value that the method predicts for it.

        For the method `var`, `bound` chooses the policy of the "lower" or of the "upper" bound.
        """
        alpha = objective.alpha
        if not objective.is_probability and self._grid_size is not None:
            Grid(self._grid_size).check_level(alpha, "Raise --quantiles.")
        if self._method in _MARKOV_METHODS:
            return self._markov_player(alpha)

        bound = bound or self._settings.bound or "lower"
        if self._method == "var":
            solution = self._bound_solution(bound)
            level = alpha
            reset = self._keep == Keep.VALUES
        elif self._method == "soft" and self._soft_grid.form == "mid":
            solution = self._solution
            level = self._soft_grid.start_level(alpha)
            reset = False
        else:
            solution = self._solution
            level = alpha
            reset = True

        target, predicted = objective.solved_forecast(solution.start, solution.start.var(level))
        if self._method == "cvar":  # This baseline predicts its own objective.
            predicted = solution.start.cvar(alpha)
        values = SolvedValues(solution.layers, self._q_values(bound))
        return Player(values, self._discounting.gamma, target, reset, solution.error), predicted

    @property
    def _grid_size(self) -> int | None:
        """The method's grid has so many levels, if it has a grid."""
        if self._method == "var":
            return self.bracket.cells
        if rules.applies(rules.SOLVING_NEEDS, "quantiles", vars(self._settings)):
            return self.cells
        return None

    @property
    def _soft_grid(self) -> Grid:
        return Grid(self.cells, self._settings.levels or "mid")

    @property
    def _kappa(self) -> float:
        return _SOFT_KAPPA if self._settings.kappa is None else float(self._settings.kappa)

    @property
    def _keep(self) -> Keep:
        """A policy keeps all its values, unless it is exported, or may be too large for that."""
        size = self._mdp.states * self.cells * (self._discounting.horizon or 1)
        if self._settings.tolerance or self._settings.export_policy or size > _MAX_POLICY_CELLS:
            return Keep.ACTIONS
        return Keep.VALUES

    @cached_property
    def _solution(self) -> Solved:
        """The methods `soft`, `cvar`, `bmax` and `exact` have one solution, which serves every level."""
        match self._method:
            case "soft":
                return solve_soft(self._mdp, self._discounting, self._soft_grid, self._kappa)
            case "cvar":
                return baselines.solve_cvar(self._mdp, self._discounting, self.cells)
            case "bmax":
                return exact.solve_exact(self._mdp, self._discounting, exact.allocate)
        return exact.solve_exact(self._mdp, self._discounting)

    def _bound_solution(self, bound: str) -> Solved:
        """Return one bound's solution with its policy. `bracket` kept one policy, and the other is solved for here."""
        check_choice("bound", bound, ("lower", "upper"))
        solution = self.bracket.lower if bound == "lower" else self.bracket.upper
        if solution.layers:
            return solution
        if self._other_bound is None:
            self._other_bound = solve_grid(self._mdp, self._discounting, self._bound_grid(bound), self._keep)
        return self._other_bound

    def _bound_grid(self, bound: str) -> Grid:
        form: Literal["lower", "upper"] = "lower" if bound == "lower" else "upper"
        return Grid(self.bracket.cells, form)

    def _q_values(self, bound: str) -> QValues | None:
        """Return the Q-values behind a policy that tracks its target. The heuristic for CVaR has none."""
        match self._method:
            case "var":
                return QValues(self._mdp, self._discounting, self._bound_grid(bound), Backup.GRID)
            case "soft":
                return QValues(self._mdp, self._discounting, self._soft_grid, Backup.SOFT, self._kappa)
            case "exact" | "bmax":
                return QValues(self._mdp, self._discounting, Grid(self.cells, "lower"), Backup.EXACT)
        return None

    def _markov_player(self, alpha: float) -> tuple[Player, float]:
        """Return a Markov baseline's policy at this level, and the value of the baseline's own objective."""
        if alpha not in self._markov_solutions:
            self._markov_solutions[alpha] = self._solve_markov(alpha)
        solution = self._markov_solutions[alpha]
        q_values = QValues(self._mdp, self._discounting, Grid(self.cells), Backup.MARKOV, policy=solution.layers)
        return Player(SolvedValues(solution.layers, q_values), self._discounting.gamma), solution.value

    def _solve_markov(self, alpha: float) -> baselines.MarkovSolved:
        """Solve for the Markov policy of the baseline that the setting `method` names."""
        match self._method:
            case "mean":
                return baselines.solve_mean(self._mdp, self._discounting)
            case "nested-var":
                return baselines.solve_nested_var(self._mdp, self._discounting, alpha)
            case "markov-var":
                return baselines.solve_markov_var(self._mdp, self._discounting, alpha, self.cells)
        return baselines.solve_evar(self._mdp, self._discounting, alpha)
