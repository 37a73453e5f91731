"""Refining the grid until the bracket at one level is narrow enough."""

import math
from dataclasses import dataclass

from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import Keep, solve_bounds
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved


@dataclass(frozen=True)
class Bracket:
    lower: Solved
    upper: Solved
    cells: int
    stopped: str | None = None  # why the tolerance was not met

    def width(self, alpha: float) -> float:
        return self.upper.start.var(alpha) - self.lower.start.var(alpha)


def refine(
    mdp: TabularMDP,
    discounting: Discounting,
    alpha: float,
    tolerance: float,
    cells: int,
    max_cells: int,
    keep: tuple[Keep, Keep],
) -> Bracket:
    """Away from a jump the width falls as 1/J, which says what J to try next."""
    bracket, stalled = Bracket(*solve_bounds(mdp, discounting, cells, keep), cells), False
    while (width := bracket.width(alpha)) > tolerance:
        cause = f"J reached --max-quantiles ({max_cells:,})."
        if bracket.cells < max_cells:
            growth = min(16.0, max(4.0 if stalled else 1.25, 1.1 * width / tolerance))
            cells = min(max_cells, 100 * math.ceil(bracket.cells * growth / 100))
            try:
                bracket = Bracket(*solve_bounds(mdp, discounting, cells, keep), cells)
                stalled = bracket.width(alpha) > 0.9 * width
                continue
            except InputError as error:
                cause = str(error)
        jump = " It has stopped narrowing: α seems to sit on a jump of the quantile function." if stalled else ""
        stopped = f"The bracket is {width:.3g} wide, not {tolerance:g}. {cause}{jump}"
        return Bracket(bracket.lower, bracket.upper, bracket.cells, stopped)
    return bracket
