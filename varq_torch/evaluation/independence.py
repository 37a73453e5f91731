"""Whether the returns of episodes, in the order in which they began, look like independent draws.

A confidence bound needs that. The tests are strict enough that independent draws practically never fail them.
"""

import math

import numpy as np

_SURPRISE = 25.0  # in nats: a chance of about 1e-11
_ERRORS = 6.0


def history_length(returns: np.ndarray) -> int | None:
    """How many episodes there are, if the returns go through a finite history again and again."""
    from scipy.special import chdtr

    _, kinds, counts = np.unique(returns, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return None
    repeated = _longest_repeat(kinds.tolist())
    period = len(returns) - repeated
    # The repeated stretch must be hard to guess from the returns before it, or a long calm would count.
    if -np.log(counts[kinds[period:]] / len(returns)).sum() > _SURPRISE + math.log(len(returns)):
        return period
    # Dealt like a deck that is shuffled for each round, all returns come equally often: too equally for chance.
    unevenness = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    if len(counts) > 10 and counts.mean() >= 2 and chdtr(len(counts) - 1, unevenness + 1) < math.exp(-_SURPRISE):
        return len(counts)
    return None


def _longest_repeat(items: list[int]) -> int:
    """The length of the longest beginning that is also an ending, short of the whole (Knuth, Morris and Pratt)."""
    lengths = [0] * len(items)
    for place in range(1, len(items)):
        length = lengths[place - 1]
        while length and items[place] != items[length]:
            length = lengths[length - 1]
        lengths[place] = length + (items[place] == items[length])
    return lengths[-1]


def run_together(returns: np.ndarray) -> bool:
    """Whether an episode's rank is like that of the next few, as with clones or overlapping windows of a history."""
    from scipy.stats import rankdata

    ranks = rankdata(returns) - (len(returns) + 1) / 2
    squares = ranks**2
    if len(returns) < 20 or not squares.any():
        return False
    # Judged by its own terms, a sum stays honest where nearly all returns are equal.
    for lags in (1, 8):
        terms = np.concatenate([ranks[lag:] * ranks[:-lag] for lag in range(1, lags + 1)])
        if terms.sum() > _ERRORS * math.sqrt(max(terms @ terms, len(terms) * squares.mean() ** 2)):
            return True
    return False
