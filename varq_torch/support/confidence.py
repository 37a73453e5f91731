"""Lower confidence bounds from independent returns, which must not have been used to choose the policy.

SciPy is imported late, to keep start-up short.
"""

import math

import numpy as np

from varq_torch.support.returns import sample_var

CONFIDENCE = 0.95
_LEAST_IN_TAIL = 10
_LIGHT = 0.2  # a tail's shape
_AMPLE_IN_TAIL = 50
_LOW_LEVEL = 0.025
_LOWEST_LEVEL = 0.005


def rarity(alpha: float) -> float:
    """How many times as rare a miss is as at the usual level of 0.05; at least 1."""
    return max(1.0, 0.05 / alpha)


def enough_episodes(alpha: float) -> int:
    """For bounds on both VaR and CVaR, as far as 100,000 will do."""
    return min(math.ceil(_LEAST_IN_TAIL / alpha), 100_000)


def var_lower_bound(returns: np.ndarray, alpha: float) -> float | None:
    """The k-th smallest return, for the largest k with P(Binomial(n, alpha) ≥ k) ≥ 95%; None if there is no such k.

    It holds for any distribution.
    """
    from scipy.special import bdtrc  # P(Binomial > k)

    count = len(returns)
    rank = int(np.count_nonzero(bdtrc(np.arange(count), count, alpha) >= CONFIDENCE))
    return float(np.partition(returns, rank - 1)[rank - 1]) if rank else None


def chance_lower_bound(hits: int, count: int) -> float:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv

    return float(betaincinv(hits, count - hits + 1, 1 - CONFIDENCE)) if hits else 0.0


def cvar_lower_bound(returns: np.ndarray, alpha: float, floor: float | None, known_loss: float = 0.0) -> float | None:
    """Exact if no return can be below `floor`. With no floor there is no exact bound, and this one is approximate.

    For any z, CVaR ≥ z − E[(z − G)⁺]/α. A tenth of the returns pick z, and the rest bound that mean by Maurer and
    Pontil's empirical Bernstein inequality. With no floor, z is the VaR, and the tail's shape decides.

    A loss that a sample has missed weighs 1/α in CVaR. So at a low level, or with few returns in the tail, the bound
    allows for one that is large enough to double their variance. At the lowest levels no allowance would do.
    """
    if len(returns) * alpha < _LEAST_IN_TAIL:
        return None
    if floor is None:
        if alpha < _LOWEST_LEVEL:
            return None
        if alpha <= _LOW_LEVEL or len(returns) * alpha < _AMPLE_IN_TAIL:
            known_loss = max(known_loss, float(returns.std()) * math.sqrt(len(returns)))
        target = sample_var(returns, alpha)
        return float(target - most_shortfall(np.maximum(target - returns, 0), known_loss) / alpha)
    target = sample_var(returns[: len(returns) // 10], alpha)
    rest = returns[len(returns) // 10 :]
    short = np.maximum(target - rest, 0)
    doubt = math.log(2 / (1 - CONFIDENCE))
    margin = math.sqrt(2 * short.var(ddof=1) * doubt / len(rest))
    margin += 7 * max(target - floor, 0) * doubt / (3 * len(rest) - 3)
    return float(max(min(floor, returns.min()), target - (short.mean() + margin) / alpha))


def most_mean(sample: np.ndarray, most: float) -> float:
    """Gaffke's bound: a quantile of the mean under Dirichlet weights, with the `most` as one more observation.

    The quantile is that of a gamma distribution with the same first three moments.
    """
    from scipy.special import gammaincinv

    values = np.append(sample, most)
    count = len(values)
    centred = values - values.mean()
    deviation = centred.std()
    if not deviation:
        return float(values[0])
    skew = max(2 * ((centred / deviation) ** 3).mean() * math.sqrt(count + 1) / (count + 2), 1e-3)
    shape = 4 / skew**2
    errors = (gammaincinv(shape, CONFIDENCE) - shape) / math.sqrt(shape)
    return float(values.mean() + errors * deviation / math.sqrt(count + 1))


def most_shortfall(short: np.ndarray, known_loss: float) -> float:
    """A bound on the mean of shortfalls. Only in a tail that is clearly light is that mean taken to be nearly normal.

    Otherwise the sample may have missed one as large as the `known_loss`, thrice its worst, or far more.
    The shape is a generalised Pareto tail's, by Hosking and Wallis's weighted moments: 0 if it is exponential, and 1
    where there is no mean. A tail whose worst three are alike has an end.
    """
    ordered = np.sort(short[short > 0])
    count = np.count_nonzero(short)
    if count < 3:
        return most_mean(short, max(3 * short.max(), known_loss))
    mean = ordered.mean()
    weighted = (ordered * np.arange(count - 1, -1, -1) / (count - 1)).mean()
    shape = 2 - mean / max(mean - 2 * weighted, mean / 3) + 1 / math.sqrt(count)  # with a standard error to spare
    if shape < _LIGHT and count >= _AMPLE_IN_TAIL and known_loss <= 2 * ordered[-1]:
        normal, deviation, root = 1.75, short.std(ddof=1), math.sqrt(len(short))  # 1.645 if z were known
        skew = ((short - short.mean()) ** 3).mean() / deviation**3
        normal += max(skew, 0) * (2 * normal**2 + 1) / (5 * root)  # more than Johnson's: a sample hides skew
        return float(short.mean() + normal * deviation / root)
    return most_mean(short, max(3 * ordered[-1] + 30 * max(shape, 0) * (ordered[-1] - ordered[-3]), known_loss))
