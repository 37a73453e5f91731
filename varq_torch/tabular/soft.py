"""This module finds the fixed point of the κ-soft operator, which the paper proves that Algorithm 2 converges to.

The operator replaces each quantile by the minimiser of the expected soft quantile loss ℓ at the cell's level τ_j:

    v_{t+1}(s, j) = max_a argmin_x E[ℓ_{τ_j}(r + γ·v_t(s', j') − x)],   with j' uniform over the cells.

As in training, κ is a share of the reward range, so the iteration measures values in that unit. On the "lower" grid
cell 0 has the level 0, where the loss has no minimiser, and it is pinned to the worst possible return.
"""

from collections.abc import Iterator

import numpy as np

from varq_torch._kernels.losses import quantile_loss_rows
from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import Discounting, start_mixture
from varq_torch.tabular.bounds import Keep, check_grid_memory
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, best_pairs, needed_layers

# This many halvings find a minimiser almost to the precision of float64.
_BISECTIONS = 48


def solve_soft(mdp: TabularMDP, discounting: Discounting, grid: Grid, kappa: float) -> Solved:
    """Return the soft operator's quantile function at the start, in the rewards' units, and its greedy policy."""
    check_grid_memory(mdp, discounting, grid.cells, Keep.VALUES)
    check_memory("The soft operator", 48 * len(mdp.reward) * grid.cells, "Lower --quantiles.")
    layers: list[StepFunctions] = []
    for scaled_value, action in backups(mdp, discounting, grid, kappa):
        value = scaled_value * mdp.reward_unit
        layers.append(StepFunctions.from_grid(value, action))
        layers = needed_layers(layers, discounting)
    return Solved(start_mixture(value, mdp.start), layers)


def backups(
    mdp: TabularMDP, discounting: Discounting, grid: Grid, kappa: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the values [states, J], in units of the reward range, and their actions, for 1, 2, ... steps left."""
    value = np.zeros((mdp.states, grid.cells))
    all_pairs = np.ones(mdp.pairs, bool)
    for steps_left in range(1, discounting.steps + 1):
        targets = _bellman_targets(mdp, discounting, value)
        minimisers = _minimise_loss(mdp, targets, grid, kappa, all_pairs, only_best=True)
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
    next_value: np.ndarray,
    steps_left: int,
    pairs: np.ndarray,
) -> np.ndarray:
    """Return Q-values [pairs, J] in the rewards' units. `next_value` is what `backups` yields for one step fewer."""
    wanted = np.isin(np.arange(mdp.pairs), pairs)
    targets = _bellman_targets(mdp, discounting, next_value)
    minimisers = _minimise_loss(mdp, targets, grid, kappa, wanted, only_best=False)
    values = minimisers[pairs] * mdp.reward_unit
    if grid.form == "lower":
        values[:, 0] = _worst_return(mdp, discounting, steps_left)
    return np.maximum.accumulate(values, axis=1)


def _worst_return(mdp: TabularMDP, discounting: Discounting, steps_left: int) -> float:
    """Return what the least reward at every remaining step would add up to."""
    steps = None if discounting.horizon is None else steps_left
    return mdp.reward_range[0] * discounting.annuity(steps)


def _bellman_targets(mdp: TabularMDP, discounting: Discounting, value: np.ndarray) -> np.ndarray:
    """Return r + γ·v(s', j') [outcomes, J] for the values [states, J]. Both are in units of the reward range."""
    next_value = np.vstack([value, np.zeros(value.shape[1])])[mdp.successor]
    return mdp.reward[:, None] / mdp.reward_unit + discounting.gamma * next_value


def _minimise_loss(
    mdp: TabularMDP, targets: np.ndarray, grid: Grid, kappa: float, active: np.ndarray, only_best: bool
) -> np.ndarray:
    """Return the minimisers [pairs, J] of the expected soft loss, by bisection on its slope.

    Args:
        mdp: The model.
        targets: [outcomes, J], with ascending rows.
        grid: The grid that gives the levels.
        kappa: The half-width of the loss's quadratic part.
        active: [pairs], True for the pairs to solve for.
        only_best: If true, a pair is dropped once it cannot be its state's best, and keeps a value that is too low.
    """
    first_outcomes = mdp.first_outcome[:-1]
    levels = grid.levels[None]
    low = np.repeat(np.minimum.reduceat(targets[:, 0], first_outcomes)[:, None], grid.cells, axis=1)
    high = np.repeat(np.maximum.reduceat(targets[:, -1], first_outcomes)[:, None], grid.cells, axis=1)
    for _ in range(_BISECTIONS):
        rows = active[mdp.outcome_pair]
        outcome_counts = np.diff(mdp.first_outcome)[active]
        middle = (low[active] + high[active]) / 2

        prediction = np.repeat(middle, outcome_counts, axis=0)
        loss = np.empty_like(prediction)
        slope = np.empty_like(prediction)
        quantile_loss_rows(prediction, targets[rows], levels, kappa, kappa, loss, slope)

        first_rows = np.cumsum(outcome_counts) - outcome_counts
        rising = np.add.reduceat(slope * mdp.probability[rows, None], first_rows) > 0
        low[active] = np.where(rising, low[active], middle)
        high[active] = np.where(rising, middle, high[active])

        if only_best:
            best_low, _ = best_pairs(mdp, low)
            may_be_best = high >= best_low[mdp.pair_state]
            active = active & may_be_best[:, levels[0] > 0].any(axis=1)
    return low
