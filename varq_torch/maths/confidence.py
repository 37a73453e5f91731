"""Lower confidence bounds from independent returns, which must not have been used to choose the policy.

SciPy is imported late, to keep start-up short.
"""

import math

import numpy as np

from varq_torch.maths.distribution import value_at_risk

CONFIDENCE = 0.95
_LEAST_IN_TAIL = 10  # for a normal approximation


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


def cvar_lower_bound(returns: np.ndarray, alpha: float, floor: float | None) -> float | None:
    """Exact if no return can be below `floor`. With no floor there is no exact bound, and this one is approximate.

    For any z, CVaR ≥ z − E[(z − G)⁺]/α. A tenth of the returns pick z, and the rest bound that mean by Maurer and
    Pontil's empirical Bernstein inequality. With no floor, z is the VaR, and the mean is taken to be nearly normal.
    """
    from scipy.special import ndtri

    if len(returns) * alpha < _LEAST_IN_TAIL:
        return None
    if floor is None:
        short = np.maximum((target := value_at_risk(returns, alpha)) - returns, 0)
        normal, count, deviation = float(ndtri(CONFIDENCE)), len(short), short.std(ddof=1)
        skew = ((short - short.mean()) ** 3).mean() / deviation**3 if deviation else 0.0
        normal += max(skew, 0) * (2 * normal**2 + 1) / (3 * math.sqrt(count))  # twice Johnson's: a sample hides skew
        return float(target - (short.mean() + normal * deviation / math.sqrt(count)) / alpha)
    target, rest = value_at_risk(returns[: len(returns) // 10], alpha), returns[len(returns) // 10 :]
    short, doubt = np.maximum(target - rest, 0), math.log(2 / (1 - CONFIDENCE))
    margin = math.sqrt(2 * short.var(ddof=1) * doubt / len(rest)) + 7 * max(target - floor, 0) * doubt / (
        3 * len(rest) - 3
    )
    return float(max(min(floor, returns.min()), target - (short.mean() + margin) / alpha))
