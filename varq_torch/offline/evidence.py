"""Statistics for testing what a log is assumed to be. None needs the values to be normal."""

import numpy as np

SURE = 4.5  # standard errors: chance gives as many once in 150,000 times
BETS = np.geomspace(1e-3, 0.9, 12)  # shares of the stake, for a test by betting


def centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Less the mean of each one's group, which is a number from 0. A group of equal values gives exact zeros."""
    anchor = np.zeros(group.max() + 1)
    anchor[group] = values
    values = values - anchor[group]
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]


def ranks_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each value's rank in its group, from −½ to ½. Ties share theirs."""
    kind, sizes = np.unique(values, return_inverse=True)[1], np.bincount(group)
    _, place, counts = np.unique(group * (kind.max() + 1) + kind, return_inverse=True, return_counts=True)
    return ((counts.cumsum() - counts / 2)[place] - (sizes.cumsum() - sizes)[group]) / sizes[group] - 0.5


def shifts(values: np.ndarray, marked: np.ndarray, group: np.ndarray, pooled: bool = False) -> np.ndarray:
    """By how many standard errors the `marked` values lie above the others: in each group, or `pooled` over all.

    Pooled, the error is also judged by the marked values' own squares, so that one rare value proves nothing.
    """
    values, sizes = centred(values.astype(np.float64), group), np.maximum(np.bincount(group), 1)
    share = np.bincount(group, marked) / sizes
    total, variance = np.bincount(group, values * marked), np.bincount(group, values**2) * share * (1 - share)
    if pooled:
        own = ((values * (marked - share[group])) ** 2).sum()
        total, variance = total.sum(keepdims=True), np.maximum(variance.sum(keepdims=True), own)
    return total / np.sqrt(np.maximum(variance, 1e-300)) * (variance > 0)


def evidence_above(terms: np.ndarray, group: np.ndarray, sizes: np.ndarray, mean: float) -> np.ndarray:
    """For each group, the log of what betting against `mean` wins. If that is true, it passes x once in e^x times.

    Each group has `sizes` terms that are not negative, and those left out of `terms` are 0.
    """
    wealth = [
        sizes * np.log1p(-bet) + np.bincount(group, np.log1p(bet / (1 - bet) * terms / mean), len(sizes))
        for bet in BETS
    ]
    return np.logaddexp.reduce(wealth, axis=0) - np.log(len(BETS))
