"""The fixed point of the κ-soft operator, which the convergence theorem says Algorithm 2 reaches."""

from collections.abc import Iterator

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.loss_kernels import quantile_loss_rows
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import Discounting, start_mixture
from varq_torch.tabular.bounds import check_grid_memory
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, best_pairs, needed_layers

_BISECTIONS = 48


def solve_soft(mdp: TabularMDP, discounting: Discounting, grid: Grid, kappa: float) -> Solved:
    """As in training, `kappa` is a share of the reward range, and `lower` pins cell 0 to the worst return."""
    check_grid_memory(mdp, discounting, grid.cells, "values")
    check_memory("The soft operator", 48 * len(mdp.reward) * grid.cells, "Lower --quantiles.")
    layers: list[StepFunctions] = []
    for value, action in backups(mdp, discounting, grid, kappa):
        layers = needed_layers([*layers, StepFunctions.from_grid(value * mdp.reward_unit, action)], discounting)
    return Solved(start_mixture(value * mdp.reward_unit, mdp.start), layers)


def backups(
    mdp: TabularMDP, discounting: Discounting, grid: Grid, kappa: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the best value [states, J], in reward ranges, and its action, for 1, 2, ... steps left."""
    value = np.zeros((mdp.states, grid.cells))
    for steps_left in range(1, discounting.steps + 1):
        targets = _targets(mdp, discounting, value)
        minimisers = _minimisers(mdp, targets, grid, kappa, np.ones(mdp.pairs, bool), only_best=True)
        value, pairs = best_pairs(mdp, minimisers)
        if grid.form == "lower":
            value[~mdp.terminal, 0] = _worst_return(mdp, discounting, steps_left) / mdp.reward_unit
        value = np.maximum.accumulate(value, axis=1)  # it ascends already, but for the bisection's last bit
        yield value, mdp.action_of(pairs)


def pair_values(
    mdp: TabularMDP,
    discounting: Discounting,
    grid: Grid,
    kappa: float,
    following: np.ndarray,
    steps_left: int,
    pairs: np.ndarray,
) -> np.ndarray:
    """Return the values [pairs, J] in the rewards' units. `following` is what `backups` gives for one step fewer."""
    wanted = np.isin(np.arange(mdp.pairs), pairs)
    minimisers = _minimisers(mdp, _targets(mdp, discounting, following), grid, kappa, wanted, only_best=False)
    values = minimisers[pairs] * mdp.reward_unit
    if grid.form == "lower":
        values[:, 0] = _worst_return(mdp, discounting, steps_left)
    return np.maximum.accumulate(values, axis=1)


def _worst_return(mdp: TabularMDP, discounting: Discounting, steps_left: int) -> float:
    return mdp.reward_range[0] * discounting.worth(None if discounting.horizon is None else steps_left)


def _targets(mdp: TabularMDP, discounting: Discounting, value: np.ndarray) -> np.ndarray:
    following = np.vstack([value, np.zeros(value.shape[1])])[mdp.successor]
    return mdp.reward[:, None] / mdp.reward_unit + discounting.gamma * following


def _minimisers(
    mdp: TabularMDP, targets: np.ndarray, grid: Grid, kappa: float, contending: np.ndarray, only_best: bool
) -> np.ndarray:
    """Bisect on the slope of the expected loss of each pair that is `contending`, and return the minimisers [pairs, J].

    With `only_best`, a pair is dropped once it cannot be its state's best, and keeps a value that is too low.
    """
    firsts = mdp.first_outcome[:-1]
    levels = grid.levels[None]
    low = np.repeat(np.minimum.reduceat(targets[:, 0], firsts)[:, None], grid.cells, axis=1)
    high = np.repeat(np.maximum.reduceat(targets[:, -1], firsts)[:, None], grid.cells, axis=1)
    for _ in range(_BISECTIONS):
        rows = contending[mdp.outcome_pair]
        counts = np.diff(mdp.first_outcome)[contending]
        middle = (low[contending] + high[contending]) / 2
        guess = np.repeat(middle, counts, axis=0)
        loss = np.empty_like(guess)
        slope = np.empty_like(guess)
        quantile_loss_rows(guess, targets[rows], levels, kappa, kappa, loss, slope)
        rising = np.add.reduceat(slope * mdp.probability[rows, None], np.cumsum(counts) - counts) > 0
        low[contending] = np.where(rising, low[contending], middle)
        high[contending] = np.where(rising, middle, high[contending])
        if only_best:
            best = best_pairs(mdp, low)[0]
            contending = contending & (high >= best[mdp.pair_state])[:, levels[0] > 0].any(axis=1)
    return low
