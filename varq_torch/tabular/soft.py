"""The fixed point of the κ-soft operator, which the convergence theorem says Algorithm 2 reaches."""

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
    unit = mdp.reward_unit
    value = np.zeros((mdp.states, grid.cells))
    layers: list[StepFunctions] = []
    for steps_left in range(1, discounting.steps + 1):
        following = np.vstack([value, np.zeros(grid.cells)])[mdp.successor]
        targets = mdp.reward[:, None] / unit + discounting.gamma * following
        value, pairs = _best_minimisers(mdp, targets, grid, kappa)
        if grid.form == "lower":
            worth = discounting.worth(None if discounting.horizon is None else steps_left)
            value[~mdp.terminal, 0] = mdp.reward_range[0] * worth / unit
        value = np.maximum.accumulate(value, axis=1)  # it ascends already, but for the bisection's last bit
        layers = needed_layers([*layers, StepFunctions.from_grid(value * unit, mdp.action_of(pairs))], discounting)
    return Solved(start_mixture(value * unit, mdp.start), layers)


def _best_minimisers(mdp: TabularMDP, targets: np.ndarray, grid: Grid, kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """Bisect on the slope of each pair's expected loss, dropping pairs once they cannot be the best."""
    firsts, levels = mdp.first_outcome[:-1], grid.levels[None]
    low = np.repeat(np.minimum.reduceat(targets[:, 0], firsts)[:, None], grid.cells, axis=1)
    high = np.repeat(np.maximum.reduceat(targets[:, -1], firsts)[:, None], grid.cells, axis=1)
    contending = np.ones(mdp.pairs, bool)
    for _ in range(_BISECTIONS):
        rows, counts = contending[mdp.outcome_pair], np.diff(mdp.first_outcome)[contending]
        middle = (low[contending] + high[contending]) / 2
        guess = np.repeat(middle, counts, axis=0)
        loss, slope = np.empty_like(guess), np.empty_like(guess)
        quantile_loss_rows(guess, targets[rows], levels, kappa, kappa, loss, slope)
        rising = np.add.reduceat(slope * mdp.probability[rows, None], np.cumsum(counts) - counts) > 0
        low[contending] = np.where(rising, low[contending], middle)
        high[contending] = np.where(rising, middle, high[contending])
        value, pairs = best_pairs(mdp, low)
        contending &= (high >= value[mdp.pair_state])[:, levels[0] > 0].any(axis=1)
    return value, pairs
