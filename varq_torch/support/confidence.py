"""These are 95% confidence bounds from independent returns, which must not have been used to choose the policy.

SciPy is imported inside the functions, to keep start-up short.
"""

import math

import numpy as np

from varq_torch.support.returns import sample_var

CONFIDENCE = 0.95

# A bound on CVaR needs this many returns below the level.
_LEAST_IN_TAIL = 10

# With this many returns below the level, the shape of the tail can be estimated.
_AMPLE_IN_TAIL = 50

# A generalised Pareto tail counts as light if its shape parameter is below this.
_LIGHT_TAIL_SHAPE = 0.2

# Up to this level, an approximate bound on CVaR allows for a large loss that the sample has missed.
_LOW_LEVEL = 0.025

# Below this level no such allowance is enough, and there is no approximate bound.
_LOWEST_LEVEL = 0.005

# The one-sided normal quantile would be 1.645. This is wider, because the VaR is estimated from the same sample.
_NORMAL_QUANTILE = 1.75


def rarity(alpha: float) -> float:
    """Return how many times rarer a return below the level `alpha` is than one below 0.05, and at least 1."""
    return max(1.0, 0.05 / alpha)


def enough_episodes(alpha: float) -> int:
    """Return the number of episodes that bounds on both VaR and CVaR need, up to 100,000."""
    return min(math.ceil(_LEAST_IN_TAIL / alpha), 100_000)


def var_lower_bound(returns: np.ndarray, alpha: float) -> float | None:
    """Return a lower bound on VaR that holds for any distribution, or None if there are too few returns.

    The bound is the k-th smallest return, for the largest k with P(Binomial(n, alpha) ≥ k) ≥ 95%.
    """
    from scipy.special import bdtrc

    count = len(returns)
    survival = bdtrc(np.arange(count), count, alpha)  # Entry k is P(Binomial > k).
    rank = int(np.count_nonzero(survival >= CONFIDENCE))
    if rank == 0:
        return None
    return float(np.partition(returns, rank - 1)[rank - 1])


def chance_lower_bound(hits: int, count: int) -> float:
    """Return the Clopper–Pearson lower bound on a probability, from `hits` successes in `count` trials."""
    from scipy.special import betaincinv

    if hits == 0:
        return 0.0
    return float(betaincinv(hits, count - hits + 1, 1 - CONFIDENCE))


def cvar_lower_bound(
    returns: np.ndarray, alpha: float, least_return: float | None, known_loss: float = 0.0
) -> float | None:
    """Return a lower bound on CVaR, or None if the sample cannot support one.

    For any target z, CVaR ≥ z − E[(z − G)⁺]/α, so an upper bound on the mean shortfall gives a lower bound on CVaR.

    Args:
        returns: [N] independent returns.
        alpha: The level.
        least_return: The least return that is possible. With it the bound is exact, and without it approximate.
        known_loss: The size of a loss that is known to be possible, and that the sample may have missed.
    """
    if len(returns) * alpha < _LEAST_IN_TAIL:
        return None
    if least_return is not None:
        return _exact_cvar_bound(returns, alpha, least_return)
    if alpha < _LOWEST_LEVEL:
        return None
    return _approximate_cvar_bound(returns, alpha, known_loss)


def _exact_cvar_bound(returns: np.ndarray, alpha: float, least_return: float) -> float:
    """Bound CVaR by Maurer and Pontil's empirical Bernstein inequality.

    A tenth of the returns choose the target, and the rest bound the mean shortfall below it.
    """
    split = len(returns) // 10
    target = sample_var(returns[:split], alpha)
    shortfalls = np.maximum(target - returns[split:], 0)
    count = len(shortfalls)

    log_term = math.log(2 / (1 - CONFIDENCE))
    variance_margin = math.sqrt(2 * shortfalls.var(ddof=1) * log_term / count)
    range_margin = 7 * max(target - least_return, 0) * log_term / (3 * count - 3)
    margin = variance_margin + range_margin

    bound = target - (shortfalls.mean() + margin) / alpha
    trivial_bound = min(least_return, returns.min())
    return float(max(trivial_bound, bound))


def _approximate_cvar_bound(returns: np.ndarray, alpha: float, known_loss: float) -> float:
    """Bound CVaR with the sample's VaR as the target, and a margin that follows the shape of the tail.

    A loss that the sample has missed weighs 1/α in CVaR. So at a low level, or with few returns in the tail, the bound
    allows for one that is large enough to double the variance of the returns.
    """
    if alpha <= _LOW_LEVEL or len(returns) * alpha < _AMPLE_IN_TAIL:
        doubling_loss = float(returns.std()) * math.sqrt(len(returns))
        known_loss = max(known_loss, doubling_loss)
    target = sample_var(returns, alpha)
    shortfalls = np.maximum(target - returns, 0)
    return float(target - shortfall_upper_bound(shortfalls, known_loss) / alpha)


def mean_upper_bound(sample: np.ndarray, largest: float) -> float:
    """Return Gaffke's upper bound on the mean of values that never exceed `largest`.

    It is a quantile of the mean under Dirichlet weights, with `largest` as one more observation. The quantile is taken
    from the gamma distribution that has the same first three moments.
    """
    from scipy.special import gammaincinv

    values = np.append(sample, largest)
    count = len(values)
    centred = values - values.mean()
    deviation = centred.std()
    if deviation == 0:
        return float(values[0])

    sample_skew = ((centred / deviation) ** 3).mean()
    skew_of_mean = max(2 * sample_skew * math.sqrt(count + 1) / (count + 2), 1e-3)
    shape = 4 / skew_of_mean**2
    standard_errors = (gammaincinv(shape, CONFIDENCE) - shape) / math.sqrt(shape)
    return float(values.mean() + standard_errors * deviation / math.sqrt(count + 1))


def shortfall_upper_bound(shortfalls: np.ndarray, known_loss: float) -> float:
    """Return an upper bound on the mean of `shortfalls`, most of which are zero.

    The mean is taken to be nearly normal only if the tail is clearly light. Otherwise the bound allows for an unseen
    shortfall as large as `known_loss`, or three times the worst one seen, or far more if the tail is heavy.
    """
    count = int(np.count_nonzero(shortfalls))
    if count < 3:
        return mean_upper_bound(shortfalls, max(3 * shortfalls.max(), known_loss))

    tail = np.sort(shortfalls[shortfalls > 0])
    worst = tail[-1]
    shape = _pareto_shape(tail, count)
    if shape < _LIGHT_TAIL_SHAPE and count >= _AMPLE_IN_TAIL and known_loss <= 2 * worst:
        return _skewed_normal_bound(shortfalls)

    # A tail whose worst three values are alike has an end, whatever its shape.
    unseen = 3 * worst + 30 * max(shape, 0) * (worst - tail[-3])
    return mean_upper_bound(shortfalls, max(unseen, known_loss))


def _pareto_shape(tail: np.ndarray, count: int) -> float:
    """Estimate the shape of a generalised Pareto distribution from a sorted `tail`, and add a standard error.

    This uses Hosking and Wallis's probability-weighted moments. The shape is 0 for an exponential tail, and 1 for one
    that has no mean.
    """
    mean = tail.mean()
    weighted_mean = (tail * np.arange(count - 1, -1, -1) / (count - 1)).mean()
    shape = 2 - mean / max(mean - 2 * weighted_mean, mean / 3)
    return shape + 1 / math.sqrt(count)


def _skewed_normal_bound(sample: np.ndarray) -> float:
    """Return a normal upper bound on the mean, corrected for skew.

    The correction is a little larger than Johnson's, because a sample tends to understate its skew.
    """
    deviation = sample.std(ddof=1)
    root_count = math.sqrt(len(sample))
    skew = ((sample - sample.mean()) ** 3).mean() / deviation**3
    correction = max(skew, 0) * (2 * _NORMAL_QUANTILE**2 + 1) / (5 * root_count)
    return float(sample.mean() + (_NORMAL_QUANTILE + correction) * deviation / root_count)
