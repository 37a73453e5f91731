"""This module finds and caches the bounds on the optimum that a report compares a policy with."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from varq_torch.support.returns import Discounting, Distribution
from varq_torch.tabular.bounds import solve_bounds
from varq_torch.tabular.model import TabularMDP

Curve = TypeVar("Curve")
Result = TypeVar("Result")

# The reference grid has this many cells, unless one of the two limits below calls for fewer.
REFERENCE_QUANTILES = 4096
_MIN_QUANTILES = 64
_MAX_WORK = 2e10  # outcomes × steps × cells: under a minute
_MAX_TABLE_SIZE = 1e7  # states × cells: about a gigabyte

# Each model's results, by the key that `solve_cached` was given. They are freed with the model.
_results: WeakKeyDictionary[TabularMDP, dict[Hashable, Any]] = WeakKeyDictionary()


class Optimum(NamedTuple, Generic[Curve]):
    """An optimum holds two curves for the start, from which a lower and an upper bound at any level can be read.

    For VaR each curve is a `Distribution`, and for CVaR a `ShortfallCurve`.
    """

    lower: Curve
    upper: Curve


def solve_cached(mdp: TabularMDP, key: Hashable, solve: Callable[[], Result]) -> Result:
    """Return what `solve` returns, calling it only the first time that this model is asked for this `key`."""
    results = _results.setdefault(mdp, {})
    if key not in results:
        results[key] = solve()
    return results[key]


def reference_cells(mdp: TabularMDP, discounting: Discounting) -> int:
    """Return the size of the reference grid: 4096, or fewer for a model so large that those would take minutes."""
    cells = REFERENCE_QUANTILES
    work_per_cell = len(mdp.reward) * discounting.steps
    while cells > _MIN_QUANTILES and (work_per_cell * cells > _MAX_WORK or mdp.states * cells > _MAX_TABLE_SIZE):
        cells //= 2
    return cells


def var_optimum(mdp: TabularMDP, discounting: Discounting) -> Optimum[Distribution]:
    """Return the lower and the upper bound on the optimal quantile function, from the reference grid."""

    def solve() -> Optimum[Distribution]:
        lower, upper = solve_bounds(mdp, discounting, reference_cells(mdp, discounting))
        return Optimum(lower.start, upper.start)

    return solve_cached(mdp, discounting, solve)
