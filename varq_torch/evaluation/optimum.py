"""These functions connect an objective to the layers that it cannot import: a run's recipe, and the exact solvers."""

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.policies.objectives import Objective, ValueKind, make_objective
from varq_torch.support.returns import Distribution
from varq_torch.support.shortfall import ShortfallCurve, shortfall_slopes
from varq_torch.tabular.reference import Optimum, solve_cached, var_optimum
from varq_torch.tabular.shortfall import default_knots, solve_shortfall

_REFERENCE_EFFORT = 0.25  # of the work of `varq solve --risk cvar`, since this optimum only stands beside a report


def objective_of(recipe: Recipe, alpha: float | None = None) -> Objective:
    """Return a run's objective. Given an `alpha`, return its risk measure at that level, with no threshold or limit."""
    if alpha:
        return make_objective(recipe.risk, alpha, recipe.mean_weight)
    return make_objective(recipe.risk, recipe.alpha, recipe.mean_weight, recipe.threshold, recipe.limit)


def solve_optimum(objective: Objective, problem: Problem) -> Optimum:
    """Return the curves that bound the objective's optimum on a known model. Each model is solved only once."""
    mdp = problem.known_model("solve")
    discounting = problem.discounting
    if objective.value_kind is ValueKind.QUANTILES:
        return var_optimum(mdp, discounting)

    lower_slope = shortfall_slopes(objective.alpha, objective.mean_weight).lower

    def solve() -> Optimum:
        knots = default_knots(mdp, discounting, effort=_REFERENCE_EFFORT)
        curves, _ = solve_shortfall(mdp, discounting, lower_slope, knots, False)
        return Optimum(*curves)

    return solve_cached(mdp, ("cvar", discounting, lower_slope), solve)


def curve_type(objective: Objective) -> type[Distribution] | type[ShortfallCurve]:
    """Return the class of the two curves that `solve_optimum` gives, for reading them from a run's folder."""
    if objective.value_kind is ValueKind.QUANTILES:
        return Distribution
    return ShortfallCurve
