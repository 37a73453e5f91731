"""These statistical tests look for dependence among the returns of episodes, and `withholding.py` acts on them.

They are strict enough that independent draws practically never fail them. SciPy is imported late, since that is slow.
"""

import math
from bisect import bisect_left

import numpy as np

from varq_torch.support.confidence import CONFIDENCE, mean_upper_bound, shortfall_upper_bound
from varq_torch.support.returns import sample_var

# A repetition must be so surprising, in nats, to count. That is a probability of about 1e-11.
_MIN_SURPRISE = 25.0
# A correlation must be so many standard errors above 0 to count.
_MIN_Z_SCORE = 6.0
# Independent draws fail the test of batch means, and the F test between groups, with these probabilities.
_BATCH_MEANS_P_VALUE = 1e-5
_GROUP_P_VALUE = 1e-3

_PARTS = 8  # The sample is cut into so many parts, to see whether they all hold the same returns.
_MIN_RETURNS_FOR_CORRELATION = 20


def history_length(returns: np.ndarray) -> int | None:
    """Return the number of episodes in a finite history that the returns go through repeatedly, or None."""
    from scipy.special import chdtr

    _, labels, counts = np.unique(returns, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return None
    p_value = math.exp(-_MIN_SURPRISE)

    # The history may repeat in order. The repeated stretch must be hard to guess, or a long calm would count.
    period = len(returns) - _longest_border(labels.tolist())
    surprise = -np.log(counts[labels[period:]] / len(returns)).sum()
    if surprise > _MIN_SURPRISE + math.log(len(returns)):
        return period

    # It may be shuffled for each pass. Then all returns come equally often, more equally than chance would allow.
    chi_squared = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    if len(counts) > 10 and counts.mean() >= 2 and chdtr(len(counts) - 1, chi_squared + 1) < p_value:
        return len(counts)

    # If some of its episodes have equal returns, the parts of the sample still hold too nearly the same.
    observed = np.array([np.bincount(part, minlength=len(counts)) for part in np.array_split(labels, _PARTS)])
    expected = np.outer(observed.sum(axis=1), counts) / len(returns)
    if counts.min() >= _PARTS:
        chi_squared = ((observed - expected) ** 2 / expected).sum()
        if chdtr((_PARTS - 1) * (len(counts) - 1), chi_squared + 1) < p_value:
            return round(len(returns) / counts.min())

    return _noisy_period(returns)


def _noisy_period(returns: np.ndarray) -> int | None:
    """Return the period of a history with noise on top: the first lag at which the ranks' autocorrelation returns."""
    ranks = _ranks(returns)
    count = len(returns)
    power = np.abs(np.fft.rfft(ranks, 2 * count)) ** 2
    lagged_sums = np.fft.irfft(power)[: count // 2 + 1]
    pairs = count - np.arange(len(lagged_sums))
    correlation = lagged_sums / pairs / (lagged_sums[0] / count)

    # Before the correlation first falls to 0, it only shows that neighbours are alike.
    first_zero = int(np.argmax(correlation <= 0))
    # A few rare returns among many equal ones can line up by chance. Such ranks have a high kurtosis.
    is_varied = (ranks**4).mean() < 4 * (ranks**2).mean() ** 2
    if not (first_zero and is_varied):
        return None
    z_scores = correlation * np.sqrt(pairs)
    if not z_scores[first_zero:].max() > _MIN_Z_SCORE + 1:  # The extra error allows for trying every lag.
        return None

    # Where neighbours are alike, a moderate peak may be a slow regime's, so only a high one counts.
    peak = correlation[first_zero:].max()
    if not (peak > 0.8 or first_zero < 3):
        return None
    near_first_peak = first_zero + int(np.argmax(correlation[first_zero:] > 0.9 * peak))
    return near_first_peak + int(np.argmax(correlation[near_first_peak : near_first_peak + first_zero]))


def _ranks(returns: np.ndarray) -> np.ndarray:
    """Return the ranks centred on 0, with ties sharing theirs. Importing scipy.stats for it would take a second."""
    _, labels, counts = np.unique(returns, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts + len(returns)) / 2)[labels]


def _longest_border(items: list[int]) -> int:
    """Return the length of the longest proper prefix that is also a suffix, by Knuth, Morris and Pratt's method."""
    lengths = [0] * len(items)
    for index in range(1, len(items)):
        length = lengths[index - 1]
        while length and items[index] != items[length]:
            length = lengths[length - 1]
        if items[index] == items[length]:
            length += 1
        lengths[index] = length
    return lengths[-1]


def are_serially_correlated(returns: np.ndarray) -> bool:
    """Return whether an episode's rank is like that of the next few, as with clones or overlapping windows of data."""
    ranks = _ranks(returns)
    squares = ranks**2
    if len(returns) < _MIN_RETURNS_FOR_CORRELATION or not squares.any():
        return False
    for max_lag in (1, 8):
        products = np.concatenate([ranks[lag:] * ranks[:-lag] for lag in range(1, max_lag + 1)])
        # Where nearly all returns are equal, the variance in theory is too small, so the products' own also counts.
        variance = max(products @ products, len(products) * squares.mean() ** 2)
        if products.sum() > _MIN_Z_SCORE * math.sqrt(variance):
            return True
    return False


def variance_inflation(returns: np.ndarray, alpha: float) -> float | None:
    """Return how many episodes in a row are worth one independent one, or None if they clearly depend on each other.

    This is the method of batch means: the variance between long stretches, over what independence would give. It is
    applied to the ranks and to the indicator of the tail, and the result is the largest ratio, or at least 1.
    """
    from scipy.special import chdtrc, ndtri, stdtrit

    in_tail = (returns < sample_var(returns, alpha)).astype(float)
    ranks = _ranks(returns)
    inflation = 1.0
    for series in (in_tail, ranks):
        for batches in (32, 8, 3):
            if not series.any() or len(series) < 2 * batches:
                continue
            if batches == 3 and not inflation > 2:  # So few say little, unless shorter ones have shown something.
                continue
            means = np.array([batch.mean() for batch in np.array_split(series, batches)])
            ratio = means.var(ddof=1) * len(series) / batches / series.var()
            if series is ranks and chdtrc(batches - 1, (batches - 1) * ratio) < _BATCH_MEANS_P_VALUE:
                return None
            # The ratio is itself an estimate, so Student's quantile replaces the normal one.
            inflation = max(inflation, ratio * (stdtrit(batches - 1, CONFIDENCE) / ndtri(CONFIDENCE)) ** 2)
    return float(inflation)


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

    between_freedom = len(sizes) - 1
    within_freedom = len(returns) - len(sizes)
    f_statistic = between / between_freedom / (within / within_freedom)
    return bool(fdtrc(between_freedom, within_freedom, f_statistic) < _GROUP_P_VALUE)


def bounds_by_group(
    returns: np.ndarray, size: int, alpha: float, threshold: float | None, known_loss: float
) -> dict[str, float | None]:
    """Return a report's lower bounds if groups of episodes are independent, however those within a group depend.

    Each group is one draw of the share of its returns that fall short. The bounds allow that in the next group all do.

    Args:
        returns: [N], in the order in which they were played.
        size: So many returns in a row form a group.
        alpha: The level of VaR and CVaR.
        threshold: The return whose chance is bounded, if there is one.
        known_loss: A loss that the bound on CVaR must allow for, even if these episodes missed it.
    """
    group = np.arange(len(returns)) // size
    sizes = np.bincount(group)

    def group_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values) / sizes

    def may_exceed_var(value: float) -> bool:
        return mean_upper_bound(group_means(returns < value), 1.0) > alpha

    ordered = np.sort(returns)
    safe_count = bisect_left(ordered.tolist(), True, key=may_exceed_var)
    var_bound = float(ordered[safe_count - 1]) if safe_count else None

    var = sample_var(returns, alpha)
    shortfall = shortfall_upper_bound(group_means(np.maximum(var - returns, 0)), known_loss)

    chance_bound = None
    if threshold is not None:
        chance_bound = max(0.0, 1 - mean_upper_bound(group_means(returns <= threshold), 1.0))
    return {
        "var_lower_bound": var_bound,
        "cvar_lower_bound": var - shortfall / alpha,
        "chance_lower_bound": chance_bound,
    }


def typical_indices(returns: np.ndarray, count: int) -> np.ndarray:
    """Return the ascending indices of `count` returns at evenly spaced ranks, which stand for the whole sample."""
    ranks = ((np.arange(count) + 0.5) * len(returns) / count).astype(int)
    return np.sort(np.argsort(returns)[ranks])
