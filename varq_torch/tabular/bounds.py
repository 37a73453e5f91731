"""This module brackets the optimal VaR by dynamic programming on a grid of J levels.

Let v_t(s, α) be the best α-quantile of the return from state s with t steps left. The paper's nested operator is

    v_{t+1}(s, α) = max_a VaR_α[r + γ·v_t(s', u)],   with u uniform on [0, 1].

The grid keeps one value for each cell [j/J, (j+1)/J). Keeping the quantile at the bottom of each cell gives a lower
bound on v, which its policy is sure to earn. Keeping the quantile at the top gives an upper bound.
"""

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

Result = TypeVar("Result")

# One round of refinement multiplies J by a factor in this range, or by at least the third if the last round stalled.
_MIN_GROWTH = 1.25
_MAX_GROWTH = 16.0
_MIN_GROWTH_IF_STALLED = 4.0
# A round has stalled if the bracket keeps more than this share of its width.
_STALLED_SHARE = 0.9


class Keep(StrEnum):
    """This says how much of its policy a solver keeps."""

    NOTHING = "nothing"
    ACTIONS = "actions"  # only the values at which the action changes
    VALUES = "values"  # every distinct value, which a policy needs to reset its target


@dataclass(frozen=True)
class Bracket:
    """A bracket holds the lower and the upper solution on a grid of `cells` levels."""

    lower: Solved
    upper: Solved
    cells: int
    stopped: str | None = None  # why the tolerance was not met

    def width(self, alpha: float) -> float:
        """Return the gap between the two bounds at the level `alpha`."""
        return self.upper.start.var(alpha) - self.lower.start.var(alpha)


def threshold_offset(grid: Grid) -> float:
    """Return the offset by which cell j holds the first atom whose cumulative mass, in cells, exceeds j + offset.

    A mass that ties with the level counts as exceeding it only on the "upper" grid, which takes the lower quantile.
    """
    tolerance = PROBABILITY_TOLERANCE * grid.cells
    if grid.form == "upper":
        return grid.offset - tolerance
    return grid.offset + tolerance


def backups(mdp: TabularMDP, discounting: Discounting, grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the values v_t [states, J] and their greedy actions [states, J], for t = 1, 2, ... steps left.

    The iteration stops early at a fixed point. With no horizon it starts from the worst or the best possible return,
    so that every iterate is itself a bound.
    """
    value = np.zeros((mdp.states, grid.cells))
    if discounting.horizon is None:
        min_reward, max_reward = mdp.reward_range
        extreme_reward = max_reward if grid.form == "upper" else min_reward
        value += extreme_reward * discounting.annuity(None)

    outcomes = merge.Outcomes.of(mdp)
    offset = threshold_offset(grid)
    best_pair = np.repeat(mdp.first_pair[:-1, None], grid.cells, axis=1).astype(np.int32)
    for _ in range(discounting.steps):
        previous_value = value
        previous_best_pair = best_pair
        value = np.empty_like(value)
        best_pair = np.empty_like(best_pair)

        atoms = merge.discount(previous_value, discounting.gamma)
        merge.best_quantiles(outcomes, atoms, offset, previous_best_pair, value, best_pair)
        yield value, mdp.action_of(best_pair)
        if np.array_equal(value, previous_value):
            return


def solve_grid(
    mdp: TabularMDP, discounting: Discounting, grid: Grid, keep: Keep = Keep.NOTHING, stop: Event | None = None
) -> Solved:
    """Run the dynamic programme on one grid. If `stop` is set it gives up, and its result means nothing."""
    check_grid_memory(mdp, discounting, grid.cells, keep)
    layers: list[StepFunctions] = []
    for value, action in backups(mdp, discounting, grid):
        if stop is not None and stop.is_set():
            break
        if keep != Keep.NOTHING:
            layers.append(StepFunctions.from_grid(value, action, every_value=keep == Keep.VALUES))
            layers = needed_layers(layers, discounting)
    return Solved(start_mixture(value, mdp.start), layers)


def solve_bounds(
    mdp: TabularMDP, discounting: Discounting, cells: int, keep: tuple[Keep, Keep] = (Keep.NOTHING, Keep.NOTHING)
) -> tuple[Solved, Solved]:
    """Return the lower and the upper solution, each found on a thread of its own. `keep` has an entry for each."""
    keep_lower, keep_upper = keep
    solve_lower = partial(solve_grid, mdp, discounting, Grid(cells, "lower"), keep_lower)
    solve_upper = partial(solve_grid, mdp, discounting, Grid(cells, "upper"), keep_upper)
    return on_two_threads(solve_lower, solve_upper)


def refine_bracket(
    mdp: TabularMDP,
    discounting: Discounting,
    alpha: float,
    tolerance: float,
    cells: int,
    max_cells: int,
    keep: tuple[Keep, Keep],
) -> Bracket:
    """Solve on ever finer grids, from `cells` levels up, until the bracket at `alpha` is within `tolerance`.

    If `max_cells` or the memory runs out first, the last bracket is returned, and its `stopped` says why.
    """
    lower, upper = solve_bounds(mdp, discounting, cells, keep)
    bracket = Bracket(lower, upper, cells)
    stalled = False
    while bracket.width(alpha) > tolerance:
        width = bracket.width(alpha)
        if bracket.cells >= max_cells:
            return _give_up(bracket, width, tolerance, stalled, f"J reached --max-quantiles ({max_cells:,}).")

        cells = min(max_cells, _next_grid_size(bracket.cells, width, tolerance, stalled))
        try:
            lower, upper = solve_bounds(mdp, discounting, cells, keep)
        except InputError as error:
            return _give_up(bracket, width, tolerance, stalled, str(error))
        bracket = Bracket(lower, upper, cells)
        stalled = bracket.width(alpha) > _STALLED_SHARE * width
    return bracket


def _next_grid_size(cells: int, width: float, tolerance: float, stalled: bool) -> int:
    """Return the J to try next, in whole hundreds. Away from a jump the width falls as 1/J, and a tenth is added."""
    min_growth = _MIN_GROWTH_IF_STALLED if stalled else _MIN_GROWTH
    growth = min(_MAX_GROWTH, max(min_growth, 1.1 * width / tolerance))
    return 100 * math.ceil(cells * growth / 100)


def _give_up(bracket: Bracket, width: float, tolerance: float, stalled: bool, cause: str) -> Bracket:
    """Return the bracket with a message that says why it is wider than the tolerance."""
    message = f"The bracket is {width:.3g} wide, not {tolerance:g}. {cause}"
    if stalled:
        message += " It has stopped narrowing: α seems to sit on a jump of the quantile function."
    return replace(bracket, stopped=message)


def on_two_threads(first: Callable[[Event], Result], second: Callable[[Event], Result]) -> tuple[Result, Result]:
    """Run two functions at once, and return both results.

    Each is given an event that tells it to give up, so that Ctrl-C does not wait for the other thread to finish.
    """
    stop = Event()
    with ThreadPoolExecutor(1) as executor:
        second_result = executor.submit(second, stop)
        try:
            return first(stop), second_result.result()
        finally:
            stop.set()


def check_grid_memory(mdp: TabularMDP, discounting: Discounting, cells: int, keep: Keep) -> None:
    """Raise an `InputError` if a solve on `cells` levels, with the policy that it keeps, would not fit in memory."""
    layers = 0
    if keep != Keep.NOTHING:
        layers = 1 if discounting.horizon is None else discounting.horizon

    # A layer holds a float64 and an int32 for each cell, or just a few entries if it keeps only changes of action.
    bytes_per_layer = 12 * cells if keep == Keep.VALUES else 32
    bytes_per_state = 100 * cells + layers * bytes_per_layer

    task = f"Solving {mdp.states:,} states"
    if cells > 1:
        task += f" with {cells:,} quantiles"
    if layers > 1:
        task += f" for {layers:,} steps"
    check_memory(task, mdp.states * bytes_per_state + 500 * layers, "Lower --quantiles or --horizon.")
