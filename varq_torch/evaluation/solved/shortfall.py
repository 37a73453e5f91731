"""`ShortfallSolver` gives the policy with the optimal static CVaR of a known model, at any level."""

import math
from typing import NamedTuple

import numpy as np

from varq_torch.config.settings import SolveSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.solved.result import SolverResult
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player, SolvedValues, StepFunctions
from varq_torch.support.errors import InputError
from varq_torch.support.shortfall import shortfall_slopes
from varq_torch.tabular.reference import Optimum
from varq_torch.tabular.shortfall import default_knots, solve_shortfall

_MAX_KNOTS = 2**20  # unless --max-quantiles is given
_FIRST_EFFORT = 1 / 8  # of the usual work, for the first solution if a tolerance may refine it
_MAX_GROWTH = 16  # of the knots, from one solution to the next
_GROWTH_MARGIN = 1.2  # so that the next solution seldom just misses the tolerance


class _Solution(NamedTuple):
    """A solution on one grid of targets has bounds, and a policy that is sure of the lower one."""

    optimum: Optimum
    layers: list[StepFunctions]
    knots: int
    stopped: str | None = None  # why the tolerance was not met


class ShortfallSolver:
    """This `Solver` minimises the expected shortfall. One solution serves every level, unless the mean has a weight."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._mdp = problem.known_model("solve")
        self._discounting = problem.discounting
        self._settings = settings
        self._solutions: dict[float, _Solution] = {}  # by the lower slope

    def player(self, objective: Objective, bound: str | None = None) -> tuple[Player, float]:
        """Return the policy, and the value that it is sure to earn. There is only one, so `bound` is ignored."""
        solution = self._solution(objective)
        steepness = shortfall_slopes(objective.alpha, objective.mean_weight).upper
        target, value = solution.optimum.lower.best_target(steepness)
        return Player(SolvedValues(solution.layers), self._discounting.gamma, target), value

    def result(self, objective: Objective) -> SolverResult:
        """Return the bounds on the optimum, the number of targets, and why the tolerance was not met."""
        solution = self._solution(objective)
        return SolverResult(solution.optimum, solution.knots, solution.stopped)

    def _solution(self, objective: Objective) -> _Solution:
        lower_slope = shortfall_slopes(objective.alpha, objective.mean_weight).lower
        if lower_slope not in self._solutions:
            self._solutions[lower_slope] = self._solve_to_tolerance(objective, lower_slope)
        return self._solutions[lower_slope]

    def _solve_to_tolerance(self, objective: Objective, lower_slope: float) -> _Solution:
        """Solve on ever finer grids, until the bounds are within the tolerance or no finer grid is possible."""
        tolerance = self._settings.tolerance
        max_knots = self._settings.max_quantiles or _MAX_KNOTS
        knots = self._settings.quantiles
        if not knots:
            knots = default_knots(self._mdp, self._discounting, _FIRST_EFFORT if tolerance else 1)
        solution = self._solve(lower_slope, min(max_knots, knots))
        if not tolerance:
            return solution

        while True:
            bounds = objective.optimum_bounds(solution.optimum)
            assert bounds is not None
            width = float(np.ptp(bounds))
            if not width > tolerance:
                return solution

            unmet = f"The bracket is {width:.3g} wide, not {tolerance:g}."
            if solution.knots >= max_knots:
                return solution._replace(stopped=f"{unmet} The targets reached --max-quantiles ({max_knots:,}).")

            growth = min(_MAX_GROWTH, _GROWTH_MARGIN * width / tolerance)  # The width falls as 1/knots.
            try:
                solution = self._solve(lower_slope, min(max_knots, math.ceil(solution.knots * growth)))
            except InputError as error:  # The finer grid does not fit into memory.
                return solution._replace(stopped=f"{unmet} {error}")

    def _solve(self, lower_slope: float, knots: int) -> _Solution:
        curves, layers = solve_shortfall(self._mdp, self._discounting, lower_slope, knots)
        return _Solution(Optimum(*curves), layers, knots)
