"""95% intervals for the gain of one policy over another, from episodes that met the same random draws."""

from collections.abc import Iterator

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Distribution

MEASURES = ("var", "cvar", "mean")
_RESAMPLES, _NUMBERS_AT_ONCE = 1000, 2**21
_STRETCHES = 40
_NORMAL = 1.96


def figures_of(returns: np.ndarray, alpha: float) -> dict[str, float]:
    sample = Distribution.of(returns)
    return {"var": sample.var(alpha), "cvar": sample.cvar(alpha), "mean": float(returns.mean())}


def rows_together(problem: Problem, episodes: int, alpha: float) -> int:
    """So many of the measured episodes in a row may share their luck. Where one follows another, any stretch may."""
    if problem.model or not (copies := problem.copies):
        return 1
    return max(1, episodes // _STRETCHES) if copies.in_turn else copies.rows_together(episodes, alpha) or 1


def paired_intervals(
    returns: np.ndarray, against: np.ndarray | None, alpha: float, rng: np.random.Generator, together: int = 1
) -> dict[str, tuple[float, float]]:
    """For each measure, of `returns` less that of `against`, or of `returns` alone.

    Whole groups of so many episodes `together` are resampled, since those may share their luck. VaR gets the percentile
    interval. CVaR and the mean are means of one number for each episode, which may be very skewed, so they get the
    normal interval, widened to the studentised bootstrap's.
    """
    sides = [returns] if against is None else [returns, against]
    group = np.arange(len(returns)) // together
    sizes, signs = np.bincount(group), (1, -1)
    terms = sum(sign * _terms(each, alpha) for sign, each in zip(signs, sides, strict=False))
    centres = np.mean(terms, axis=1)
    sums = np.array([np.bincount(group, each - centre) for each, centre in zip(terms, centres, strict=True)])  # type: ignore[arg-type]
    errors = np.sqrt((sums**2).sum(axis=1)) / len(returns)

    orders, quantiles, scores = [np.argsort(each) for each in sides], [], []
    for counts in _resamples(len(sizes), len(returns), rng):
        own = (_quantiles(each, order, counts, group, sizes, alpha) for each, order in zip(sides, orders, strict=True))
        quantiles.append(sum(sign * each for sign, each in zip(signs, own, strict=False)))
        totals = counts @ sums.T
        spread = np.sqrt(np.maximum(counts @ (sums**2).T - totals**2 / len(sizes), 0))
        scores.append(np.divide(totals, spread, out=np.zeros_like(totals), where=spread > 1e-6 * len(returns) * errors))
    ranked, (low, high) = np.sort(np.hstack(quantiles)), np.quantile(np.vstack(scores), [0.025, 0.975], axis=0)
    lows, highs = centres - np.maximum(high, _NORMAL) * errors, centres - np.minimum(low, -_NORMAL) * errors
    edge = int(0.025 * len(ranked)) - 1
    ends = (ranked[edge], ranked[-1 - edge]), *zip(lows, highs, strict=True)
    return {name: (float(low), float(high)) for name, (low, high) in zip(MEASURES, ends, strict=True)}


def _terms(returns: np.ndarray, alpha: float) -> np.ndarray:
    """[2, episodes], whose means are the CVaR and the mean."""
    var = Distribution.of(returns).var(alpha)
    return np.array([var + np.minimum(returns - var, 0) / alpha, returns])


def _resamples(groups: int, episodes: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """[resamples, groups]: how often each group is drawn."""
    step = max(1, _NUMBERS_AT_ONCE // episodes)
    for first in range(0, _RESAMPLES, step):
        count = min(step, _RESAMPLES - first)
        drawn = rng.integers(groups, size=(count, groups)) + groups * np.arange(count)[:, None]
        yield np.bincount(drawn.ravel(), minlength=count * groups).reshape(count, groups).astype(float)


def _quantiles(
    returns: np.ndarray, order: np.ndarray, counts: np.ndarray, group: np.ndarray, sizes: np.ndarray, alpha: float
) -> np.ndarray:
    """Each resample's VaR."""
    below = counts[:, group[order]].cumsum(axis=1) <= (alpha + PROBABILITY_TOLERANCE) * (counts @ sizes)[:, None]
    return returns[order[np.minimum(below.sum(axis=1), len(order) - 1)]]
