"""What confidence bounds may rest on, where the returns of episodes may not be independent draws.

The tests are strict enough that independent draws practically never fail them.
"""

import math
from bisect import bisect_left

import numpy as np

from varq_torch.support.confidence import CONFIDENCE, most_mean, most_shortfall
from varq_torch.support.returns import sample_var

_SURPRISE = 25.0  # in nats: a chance of about 1e-11
_ERRORS = 6.0
_CLEARLY = 1e-5  # the chance that independent draws look so
_LIKELY_SHARED = 1e-3  # likewise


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
    # If some of its days are alike, each part of the sample still holds too nearly the same.
    parts = np.array([np.bincount(part, minlength=len(counts)) for part in np.array_split(kinds, 8)])
    expected = np.outer(parts.sum(axis=1), counts) / len(returns)
    if counts.min() >= 8 and chdtr(7 * (len(counts) - 1), ((parts - expected) ** 2 / expected).sum() + 1) < math.exp(
        -_SURPRISE
    ):
        return round(len(returns) / counts.min())
    return _echo(returns)


def _echo(returns: np.ndarray) -> int | None:
    """The period of a history with noise on top: the first lag at which the ranks' correlation comes back."""
    ranks = _ranks(returns)
    count = len(returns)
    sums = np.fft.irfft(np.abs(np.fft.rfft(ranks, 2 * count)) ** 2)[: count // 2 + 1]
    pairs = count - np.arange(len(sums))
    correlation = sums / pairs / (sums[0] / count)
    gone = int(np.argmax(correlation <= 0))  # before that, it is neighbours that are alike
    varied = (ranks**4).mean() < 4 * (ranks**2).mean() ** 2  # a few rare returns line up by chance
    if not (gone and varied and (correlation * np.sqrt(pairs))[gone:].max() > _ERRORS + 1):
        return None
    best = correlation[gone:].max()
    first = gone + int(np.argmax(correlation[gone:] > 0.9 * best))
    return first + int(np.argmax(correlation[first : first + gone])) if best > 0.8 or gone < 3 else None


def _ranks(returns: np.ndarray) -> np.ndarray:
    """Centred on 0, with ties sharing theirs. Importing scipy.stats for this would add a second to every run."""
    _, kinds, counts = np.unique(returns, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts + len(returns)) / 2)[kinds]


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
    ranks = _ranks(returns)
    squares = ranks**2
    if len(returns) < 20 or not squares.any():
        return False
    # Judged by its own terms, a sum stays honest where nearly all returns are equal.
    for lags in (1, 8):
        terms = np.concatenate([ranks[lag:] * ranks[:-lag] for lag in range(1, lags + 1)])
        if terms.sum() > _ERRORS * math.sqrt(max(terms @ terms, len(terms) * squares.mean() ** 2)):
            return True
    return False


def crowding(returns: np.ndarray, alpha: float) -> float | None:
    """How many episodes in a row are worth one independent one, at least 1; None if they clearly run together.

    It is the method of batch means: the variance between long stretches, over what independence would give.
    """
    from scipy.special import chdtrc, ndtri, stdtrit

    in_tail = (returns < sample_var(returns, alpha)).astype(float)
    most = 1.0
    for values in (in_tail, _ranks(returns)):
        for stretches in (32, 8, 3):
            # So few stretches say little, and are asked only once shorter ones have shown something.
            if (stretches > 3 or most > 2) and values.any() and len(values) >= 2 * stretches:
                means = np.array([part.mean() for part in np.array_split(values, stretches)])
                ratio = means.var(ddof=1) * len(values) / stretches / values.var()
                if values is not in_tail and chdtrc(stretches - 1, (stretches - 1) * ratio) < _CLEARLY:
                    return None
                most = max(most, ratio * (stdtrit(stretches - 1, CONFIDENCE) / ndtri(CONFIDENCE)) ** 2)
    return float(most)


def groups_differ(returns: np.ndarray, size: int) -> bool:
    """Return whether the means of groups of `size` returns in a row differ by more than chance, by Fisher's F test."""
    from scipy.special import fdtrc

    group = np.arange(len(returns)) // size
    sizes = np.bincount(group)
    centred = returns - returns.mean()
    means = np.bincount(group, centred) / sizes
    between = sizes @ means**2
    within = ((centred - means[group]) ** 2).sum()
    if not within or len(sizes) < 2:
        return bool(between)
    freedom = len(sizes) - 1, len(returns) - len(sizes)
    return bool(fdtrc(*freedom, between / freedom[0] / (within / freedom[1])) < _LIKELY_SHARED)


def bounds_by_group(
    returns: np.ndarray, size: int, alpha: float, threshold: float | None, known_loss: float
) -> dict[str, float | None]:
    """A report's bounds, if only groups of `size` returns in a row are independent, however those in one depend.

    Each group is one draw of the share of returns that fall short. The next could always be one in which all do.
    """
    group = np.arange(len(returns)) // size
    sizes = np.bincount(group)
    ordered = np.sort(returns)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values) / sizes

    safe = bisect_left(ordered.tolist(), True, key=lambda edge: most_mean(means(returns < edge), 1.0) > alpha)
    target = sample_var(returns, alpha)
    shortfall = most_shortfall(means(np.maximum(target - returns, 0)), known_loss)
    return {
        "var_lower_bound": float(ordered[safe - 1]) if safe else None,
        "cvar_lower_bound": target - shortfall / alpha,
        "chance_lower_bound": None if threshold is None else max(0.0, 1 - most_mean(means(returns <= threshold), 1.0)),
    }
