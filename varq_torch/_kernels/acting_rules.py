"""This module mirrors `Chooser.decide` under the built-in acting rules for discrete actions.

B is the batch, A the number of actions, J that of cells, and K that of the targets for each observation.
"""

from functools import cache

import numpy as np

from varq_torch.policies.builtin_rules import NEAR_MISS, Fallback, Markov, Smooth, Target, Weighted
from varq_torch.policies.rules import ActingRule
from varq_torch.support.kernels import FAST, compiled
from varq_torch.support.levels import Grid

# The kernel takes the kind of rule as a plain integer, which Numba dispatches faster than an enum.
_TARGET = 0
_FALLBACK = 1
_SMOOTH = 2
_MARKOV = 3
_KINDS: dict[type, int] = {Target: _TARGET, Fallback: _FALLBACK, Smooth: _SMOOTH, Weighted: _SMOOTH, Markov: _MARKOV}

# An empty array stands for None, so that one compiled version serves every case.
_NO_NUMBERS = np.zeros(0)
_NO_CELLS = np.zeros(0, np.int64)

# The kernel ignores the parameters of `Smooth` under any other rule.
_NO_SMOOTHING = (_NO_NUMBERS, 1.0, 0.0, 1.0)


def is_mirrored(rule: ActingRule) -> bool:
    """Return whether `decide` mirrors a rule: it is of a built-in class, and has no method set on the instance."""
    return type(rule) in _KINDS and not any(map(callable, vars(rule).values()))


def decide(
    rule: ActingRule,
    grid: Grid,
    offsets: np.ndarray | None,
    values: np.ndarray,
    valid: np.ndarray,
    targets: np.ndarray,
    cells: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of a `Decision`: the actions, the targets, the reset targets and the regrets.

    Args:
        rule: A rule for which `is_mirrored` holds.
        grid: The grid of the cells.
        offsets: [J], if the cells are shortfalls and not levels. The values include them.
        values: [B, A, J], in float64 and the rewards' units, and ascending in J.
        valid: [B, A], True where an action is allowed.
        targets: [B, K], the returns that are still needed.
        cells: [B]. With them, a target that is NaN becomes the best value in that cell.
    """
    kind = _KINDS[type(rule)]
    cell_weights = _cell_weights(grid)

    # These are the scores of `ActingRule.worth`, which do not depend on the target.
    if kind == _MARKOV and isinstance(rule, Markov) and rule.weights is not None:
        overall_scores = (values * rule.weights).sum(axis=2)
    elif offsets is None:
        overall_scores = _means(values, cell_weights)
    else:
        overall_scores = values[:, :, -1] - offsets[-1]

    smoothing = _NO_SMOOTHING
    if kind == _SMOOTH and isinstance(rule, Smooth):
        smoothing = (rule.knot_offsets, rule.band, rule.mean_weight, rule.price)

    return _decide(
        kind,
        values,
        np.ascontiguousarray(valid),
        overall_scores,
        np.array(targets, float, order="C"),  # It is a copy, since the kernel fills in the NaNs.
        _NO_CELLS if cells is None else cells,
        _NO_NUMBERS if offsets is None else offsets,
        cell_weights,
        *grid.eighths,
        *smoothing,
    )


@cache
def _cell_weights(grid: Grid) -> np.ndarray:
    """Return the cells' widths [J], scaled to average 1."""
    return np.ones(grid.cells) if grid.masses is None else grid.cells * grid.masses


@compiled(fastmath=FAST)
def _means(values: np.ndarray, cell_weights: np.ndarray) -> np.ndarray:
    """Return each action's mean [B, A], as `Quantiles.average` does."""
    means = np.empty(values.shape[:2])
    for i in range(len(values)):
        for action in range(values.shape[1]):
            total = 0.0
            for j in range(values.shape[2]):
                total += values[i, action, j] * cell_weights[j]
            means[i, action] = total / values.shape[2]
    return means


@compiled(error_model="numpy")
def _decide(
    kind: int,
    values: np.ndarray,
    valid: np.ndarray,
    overall_scores: np.ndarray,
    targets: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    cell_weights: np.ndarray,
    low_cell: int,
    high_cell: int,
    knot_offsets: np.ndarray,
    smoothing_width: float,
    mean_weight: float,
    price: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Score the actions as the rule's `scores` does, and pick the first valid one that has the best score."""
    actions = np.zeros(targets.shape, np.int64)
    reset_targets = targets.copy()
    best = np.empty(values.shape[2])
    regret = np.empty_like(overall_scores)
    for i in range(len(values)):
        _fill_best_and_regret(values, valid, overall_scores, i, best, regret)
        spread = _spread(best, offsets, low_cell, high_cell)

        for k in range(targets.shape[1]):
            if len(cells) and np.isnan(targets[i, k]):
                targets[i, k] = best[cells[i]]
            target = targets[i, k]

            # Algorithm 1 plays the lowest cell that reaches the target, and `Smooth` the lowest knot that does.
            cell = 0
            while best[cell] < min(target, best[-1]):
                cell += 1
            knot = 0
            while knot < len(knot_offsets) - 1 and best[0] + spread * knot_offsets[knot] < target:
                knot += 1
            reset_targets[i, k] = best[cell] if kind in (_TARGET, _FALLBACK) else target

            best_score = -np.inf
            for action in range(values.shape[1]):
                if kind == _SMOOTH:
                    rounded_target = best[0] + spread * knot_offsets[knot]
                    width = smoothing_width * spread
                    mean_factor = mean_weight / spread + 2 / price
                    score = _smooth_score(values[i, action], cell_weights, rounded_target, width, mean_factor)
                elif kind == _MARKOV or (kind == _FALLBACK and target > best[-1] + NEAR_MISS * spread):
                    score = overall_scores[i, action]
                elif kind == _FALLBACK and target <= best[0]:  # The target is safe, and must stay so.
                    score = overall_scores[i, action] if values[i, action, 0] >= target else -np.inf
                else:
                    score = values[i, action, cell]

                if valid[i, action] and score > best_score:
                    best_score = score
                    actions[i, k] = action
    return actions, targets, reset_targets, regret


@compiled(error_model="numpy", inline="always")
def _fill_best_and_regret(
    values: np.ndarray, valid: np.ndarray, overall_scores: np.ndarray, i: int, best: np.ndarray, regret: np.ndarray
) -> None:
    """Fill `best` [J] with `Quantiles.best` of row `i`, and that row of `regret` with each score's gap to the best."""
    best[:] = -np.inf
    best_score = -np.inf
    for action in range(values.shape[1]):
        if valid[i, action]:
            best_score = max(best_score, overall_scores[i, action])
            for j in range(len(best)):
                best[j] = values[i, action, j] if values[i, action, j] > best[j] else best[j]
    for action in range(values.shape[1]):
        regret[i, action] = best_score - overall_scores[i, action]


@compiled(error_model="numpy", inline="always")
def _spread(best: np.ndarray, offsets: np.ndarray, low_cell: int, high_cell: int) -> float:
    """Return `Quantiles.spread` of one row's `best` values [J]. The two cells are those of the levels 1/8 and 7/8."""
    ordered = np.sort(best - offsets) if len(offsets) else best
    inner_range = ordered[high_cell] - ordered[low_cell]
    whole_range = ordered[-1] - ordered[0]
    return max(inner_range, whole_range / 4, 1e-6 * abs(ordered[0]) + 1e-30)


@compiled(fastmath=FAST, error_model="numpy")
def _smooth_score(
    values: np.ndarray, cell_weights: np.ndarray, target: float, width: float, mean_factor: float
) -> float:
    """Return J times the score that `Smooth.scores` gives one action's `values` [J]."""
    score = 0.0
    inverse_width = 1 / width
    for j in range(len(values)):
        above = values[j] - target
        x = min(max(above * inverse_width + 1, -2.0), 2.0)
        score += (x - x * abs(x) / 4 + mean_factor * above) * cell_weights[j]
    return score
