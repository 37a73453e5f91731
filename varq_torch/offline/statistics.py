"""These are the statistics by which a log's assumptions are tested. None of them needs normal values.

A `group` is an array [N] that gives each value's group as a number from 0.
"""

import numpy as np

# A difference counts as real beyond this many standard errors, which coincidence gives once in 150,000 times.
SIGNIFICANT_Z = 4.5
# A test by betting stakes these shares of its wealth, and averages the results.
BETS = np.geomspace(1e-3, 0.9, 12)


def dense_index(values: np.ndarray) -> np.ndarray:
    """Return each value's position [N] among the sorted distinct values."""
    return np.unique(values, return_inverse=True)[1]


def centre_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the values [N] less the mean of each one's group. A group of equal values gives exact zeros."""
    # Taking off one member of the group first is what makes those zeros exact.
    member = np.zeros(group.max() + 1)
    member[group] = values
    values = values - member[group]
    means = np.bincount(group, values) / np.maximum(np.bincount(group), 1)
    return values - means[group]


def ranks_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return each value's rank [N] in its group, scaled to lie between −½ and ½. Ties share their mean rank."""
    value_index = dense_index(values)
    keys = group * (value_index.max() + 1) + value_index
    _, tie_index, tie_sizes = np.unique(keys, return_inverse=True, return_counts=True)
    overall_ranks = tie_sizes.cumsum() - tie_sizes / 2

    group_sizes = np.bincount(group)
    group_starts = group_sizes.cumsum() - group_sizes
    return (overall_ranks[tie_index] - group_starts[group]) / group_sizes[group] - 0.5


def z_scores(values: np.ndarray, selected: np.ndarray, group: np.ndarray, pooled: bool = False) -> np.ndarray:
    """Return by how many standard errors the selected values lie above the others of their group.

    Args:
        values: [N].
        selected: [N], a mask.
        group: [N].
        pooled: If true, the result is one score [1] over all groups, and otherwise one for each [groups]. The pooled
            error is also judged by the selected values' own squares, so that one rare value proves nothing.
    """
    values = centre_within(values.astype(np.float64), group)
    group_sizes = np.maximum(np.bincount(group), 1)
    selected_share = np.bincount(group, selected) / group_sizes
    total = np.bincount(group, values * selected)
    variance = np.bincount(group, values**2) * selected_share * (1 - selected_share)
    if pooled:
        observed_variance = ((values * (selected - selected_share[group])) ** 2).sum()
        total = total.sum(keepdims=True)
        variance = np.maximum(variance.sum(keepdims=True), observed_variance)
    return total / np.sqrt(np.maximum(variance, 1e-300)) * (variance > 0)


def log_evidence_above(terms: np.ndarray, group: np.ndarray, sizes: np.ndarray, mean: float) -> np.ndarray:
    """Return the log of the evidence [groups] that each group's true mean exceeds `mean`.

    The evidence is the wealth from betting on every term. If the true mean is at most `mean`, its log exceeds x with
    a probability of at most e^−x.

    Args:
        terms: [N], which are not negative.
        group: [N].
        sizes: [groups], the number of terms in each group. Those that `terms` leaves out are 0.
        mean: The mean under the null hypothesis.
    """
    log_wealth = []
    for bet in BETS:
        gains = np.bincount(group, np.log1p(bet / (1 - bet) * terms / mean), len(sizes))
        log_wealth.append(sizes * np.log1p(-bet) + gains)
    return np.logaddexp.reduce(log_wealth, axis=0) - np.log(len(BETS))
