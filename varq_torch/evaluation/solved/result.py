"""Every solver reports the same three facts."""

from typing import NamedTuple

from varq_torch.tabular.reference import Optimum


class SolverResult(NamedTuple):
    """A solver's result is what a report says of the solution itself, before any episode is played.

    Attributes:
        optimum: The curves that bound the optimum.
        grid_size: The number of levels or of targets, if the method has a grid.
        stopped: Why the tolerance was not met, or None if it was met or none was asked for.
    """

    optimum: Optimum
    grid_size: int | None
    stopped: str | None = None
