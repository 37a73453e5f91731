"""The dynamic programme on a grid of levels, which brackets the optimal VaR."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Literal

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting, start_mixture
from varq_torch.tabular import merge
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, needed_layers

# What a solve keeps for a policy: nothing, only where the action changes, or every distinct value.
Keep = Literal["nothing", "actions", "values"]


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
    outcomes, offset = merge.Outcomes.of(mdp), threshold_offset(grid)
    winner = np.repeat(mdp.first_pair[:-1, None], grid.cells, axis=1).astype(np.int32)
    for _ in range(discounting.steps):
        previous, hint = value, winner
        value, winner = np.empty_like(value), np.empty_like(winner)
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
    """The lower and the upper programme, each on a thread of its own."""
    with ThreadPoolExecutor(1) as pool:
        upper = pool.submit(solve_grid, mdp, discounting, Grid(cells, "upper"), keep[1], stop := Event())
        try:
            return solve_grid(mdp, discounting, Grid(cells, "lower"), keep[0]), upper.result()
        finally:
            stop.set()  # Ctrl-C must not wait for the other thread to finish


def check_grid_memory(mdp: TabularMDP, discounting: Discounting, cells: int, keep: Keep) -> None:
    layers = 0 if keep == "nothing" else discounting.horizon or 1
    per_state = 100 * cells + layers * (12 * cells if keep == "values" else 32)
    check_memory(
        f"Solving {mdp.states:,} states"
        + f" with {cells:,} quantiles" * (cells > 1)
        + f" for {layers:,} steps" * (layers > 1),
        mdp.states * per_state + 500 * layers,
        "Lower --quantiles or --horizon.",
    )
