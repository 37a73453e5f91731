"""The dynamic programme on a grid of levels, which brackets the optimal VaR."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from threading import Event
from typing import TypeVar

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Grid
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting, start_mixture
from varq_torch.tabular import merge
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, needed_layers


# What a solve keeps for a policy: nothing, only where the action changes, or every distinct value.
class Keep(StrEnum):
    NOTHING = "nothing"
    ACTIONS = "actions"
    VALUES = "values"


Result = TypeVar("Result")


def threshold_offset(grid: Grid) -> float:
    """Cell j holds the first atom whose cumulative mass, in cells, exceeds j plus this.

    A mass that ties with the level passes it only for `upper`, which takes the lower quantile.
    """
    slack = PROBABILITY_TOLERANCE * grid.cells
    return grid.offset + (-slack if grid.form == "upper" else slack)


def backups(mdp: TabularMDP, discounting: Discounting, grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the best value and its action [states, J], for 1, 2, ... steps left.

    Stops early at a fixed point. With no horizon it starts from the worst or best possible return,
    so that every iterate is itself a bound.
    """
    value = np.zeros((mdp.states, grid.cells))
    if discounting.horizon is None:
        value += mdp.reward_range[grid.form == "upper"] * discounting.worth(None)
    outcomes = merge.Outcomes.of(mdp)
    offset = threshold_offset(grid)
    winner = np.repeat(mdp.first_pair[:-1, None], grid.cells, axis=1).astype(np.int32)
    for _ in range(discounting.steps):
        previous = value
        hint = winner
        value = np.empty_like(value)
        winner = np.empty_like(winner)
        merge.best_quantiles(outcomes, merge.discount(previous, discounting.gamma), offset, hint, value, winner)
        yield value, mdp.action_of(winner)
        if np.array_equal(value, previous):
            return


def solve_grid(
    mdp: TabularMDP, discounting: Discounting, grid: Grid, keep: Keep = "nothing", stop: Event | None = None
) -> Solved:
    check_grid_memory(mdp, discounting, grid.cells, keep)
    layers: list[StepFunctions] = []
    for value, action in backups(mdp, discounting, grid):
        if stop and stop.is_set():
            break
        if keep != "nothing":
            layers.append(StepFunctions.from_grid(value, action, every_value=keep == "values"))
            layers = needed_layers(layers, discounting)
    return Solved(start_mixture(value, mdp.start), layers)


def solve_bounds(
    mdp: TabularMDP, discounting: Discounting, cells: int, keep: tuple[Keep, Keep] = ("nothing", "nothing")
) -> tuple[Solved, Solved]:
    """The lower and the upper programme."""
    solve = partial(solve_grid, mdp, discounting)
    return on_two_threads(partial(solve, Grid(cells, "lower"), keep[0]), partial(solve, Grid(cells, "upper"), keep[1]))


def on_two_threads(first: Callable[[Event], Result], second: Callable[[Event], Result]) -> tuple[Result, Result]:
    """Each is given an event that tells it to give up, so that Ctrl-C does not wait for the other to finish."""
    stop = Event()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second, stop)
        try:
            return first(stop), other.result()
        finally:
            stop.set()


def check_grid_memory(mdp: TabularMDP, discounting: Discounting, cells: int, keep: Keep) -> None:
    layers = 0 if keep == "nothing" else discounting.horizon or 1
    per_state = 100 * cells + layers * (12 * cells if keep == "values" else 32)
    what = f"Solving {mdp.states:,} states"
    if cells > 1:
        what += f" with {cells:,} quantiles"
    if layers > 1:
        what += f" for {layers:,} steps"
    check_memory(what, mdp.states * per_state + 500 * layers, "Lower --quantiles or --horizon.")


@dataclass(frozen=True)
class Bracket:
    lower: Solved
    upper: Solved
    cells: int
    stopped: str | None = None  # why the tolerance was not met

    def width(self, alpha: float) -> float:
        return self.upper.start.var(alpha) - self.lower.start.var(alpha)


def refine_bracket(
    mdp: TabularMDP,
    discounting: Discounting,
    alpha: float,
    tolerance: float,
    cells: int,
    max_cells: int,
    keep: tuple[Keep, Keep],
) -> Bracket:
    """Away from a jump the width falls as 1/J, which says what J to try next."""
    bracket = Bracket(*solve_bounds(mdp, discounting, cells, keep), cells)
    stalled = False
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
        return replace(bracket, stopped=f"The bracket is {width:.3g} wide, not {tolerance:g}. {cause}{jump}")
    return bracket


refine = refine_bracket  # TEMP-ALIAS
