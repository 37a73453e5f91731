"""The bounds on the optimum that a report sets a policy beside."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import solve_bounds
from varq_torch.tabular.model import TabularMDP

REFERENCE_QUANTILES = 4096
_REFERENCE_WORK = 2e10  # outcomes × steps × cells: under a minute
_REFERENCE_CELLS = 1e7  # states × cells: about a gigabyte

_solved: WeakKeyDictionary[TabularMDP, dict[Any, Any]] = WeakKeyDictionary()


class Optimum(NamedTuple):
    """Two curves at the start, from which the bounds at any level can be read. For VaR they are distributions."""

    lower: Any
    upper: Any


def solve_cached(mdp: TabularMDP, key: Any, solve: Callable[[], Any]) -> Any:
    known = _solved.setdefault(mdp, {})
    if key not in known:
        known[key] = solve()
    return known[key]


def reference_cells(mdp: TabularMDP, discounting: Discounting) -> int:
    """4096, or fewer for a model so large that those would take minutes."""
    cells = REFERENCE_QUANTILES
    work = len(mdp.reward) * discounting.steps
    while cells > 64 and (work * cells > _REFERENCE_WORK or mdp.states * cells > _REFERENCE_CELLS):
        cells //= 2
    return cells


def var_optimum(mdp: TabularMDP, discounting: Discounting) -> Optimum:
    def solve() -> Optimum:
        return Optimum(*(each.start for each in solve_bounds(mdp, discounting, reference_cells(mdp, discounting))))

    return solve_cached(mdp, discounting, solve)


solved_once = solve_cached  # TEMP-ALIAS
