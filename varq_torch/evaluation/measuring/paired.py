"""95% intervals for the gain of one policy over another, from episodes that met the same random draws."""

from collections.abc import Iterator

import numpy as np

from varq_torch.evaluation.measuring.independence import groups_differ
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.support.errors import warn
from varq_torch.support.returns import PROBABILITY_TOLERANCE, ROUNDING, Distribution
from varq_torch.support.seeds import Stream

MEASURES = ("var", "cvar", "mean")
Intervals = dict[str, tuple[float, float]]  # by the measure

_RESAMPLES = 1000
_NUMBERS_AT_ONCE = 2**21
_NORMAL = 1.96
_HIGHER_VARS = (1.3, 2.6)  # in standard errors of the level
_UNSEEN = 3  # a sample misses an outcome once in twenty times, if it holds so many on average


def sample_statistics(returns: np.ndarray, alpha: float) -> dict[str, float]:
    sample = Distribution.of(returns)
    return {"var": sample.var(alpha), "cvar": sample.cvar(alpha), "mean": float(returns.mean())}


def confidence_intervals(measured: Measurement, against: Measurement | None, alpha: float, seed: int) -> Intervals:
    """Return the intervals of the gains over `against`, or of the figures themselves; none if they might be false."""
    sides = [measured] if against is None else [measured, against]
    groups = [each.group for each in sides if each.group]
    if len(groups) < len(sides):
        return {}
    other = None if against is None else against.returns
    if measured.shares_draws and _leaves_no_trace(measured.returns, other, max(groups)):
        warn(
            "The rows of the environment share a random draw, and none of the "
            f"{measured.figures['independent_draws']:,} resets shows what it does to the gain. It may be a shock that "
            "is too rare for them, so there is no interval. A lower --max-envs gives more resets, and 1 gives each "
            "episode its own."
        )
        return {}
    known_loss = max(each.known_loss for each in sides)
    return paired_intervals(measured.returns, other, alpha, Stream.COMPARISON.rng(seed), max(groups), known_loss)


def _leaves_no_trace(returns: np.ndarray, against: np.ndarray | None, together: int) -> bool:
    """Return whether all groups gain alike, as they do if a shared crash never came. Equal policies are exempt."""
    gains = returns if against is None else returns - against
    is_constant = np.ptp(gains) <= ROUNDING * np.abs(returns).max()
    return bool(gains.any() and (is_constant or not groups_differ(gains, together)))


def paired_intervals(
    returns: np.ndarray,
    against: np.ndarray | None,
    alpha: float,
    rng: np.random.Generator,
    together: int = 1,
    known_loss: float = 0.0,
) -> Intervals:
    """Return an interval for each measure, of `returns` less that of `against`, or of `returns` alone.

    Whole groups of so many episodes `together` are resampled, since those may share their draws. VaR gets the
    percentile interval. CVaR and the mean are means of one number for each episode, which may be very skewed, so they
    get the normal interval, widened to the studentised bootstrap's.

    CVaR is the most, over z, of z less the mean shortfall below z over α, and the true VaR is the best z. At an atom
    the sample's VaR may lie far below the true one, so the interval also takes in those that a higher z gives.
    """
    sides = [returns] if against is None else [returns, against]
    group = np.arange(len(returns)) // together
    sizes = np.bincount(group)
    level_error = np.sqrt(alpha * (1 - alpha) / len(sizes))
    levels = [alpha, *(min(1.0, alpha + each * level_error) for each in _HIGHER_VARS)]
    own, *others = (_cvar_terms(each, alpha, levels) for each in sides)
    other = others[0] if others else np.zeros_like(own)
    gains = returns if against is None else returns - against
    terms = np.vstack([gains, own - other[0], own[0] - other[1:]])

    centres = terms.mean(axis=1)
    sums = np.array([np.bincount(group, each) for each in terms - centres[:, None]])
    errors = np.sqrt((sums**2).sum(axis=1)) / len(returns)
    var_gains, scores = _resampled(sides, sums, group, alpha, rng)
    low_scores, high_scores = np.quantile(scores, [0.025, 0.975], axis=0)
    lows = centres - np.maximum(high_scores, _NORMAL) * errors
    highs = centres - np.minimum(low_scores, -_NORMAL) * errors

    # However alike the episodes were, one that is as bad as any seen may be a little too rare for this sample.
    unseen = _UNSEEN / len(returns)
    mean_reach = unseen * max(known_loss, *map(np.ptp, sides))
    cvar_reach = unseen * max(known_loss, *(Distribution.of(each).var(alpha) - each.min() for each in sides)) / alpha
    cvar_low = min(lows[1], *lows[1 + len(levels) :], centres[1] - cvar_reach)
    cvar_high = max(*highs[1 : 1 + len(levels)], centres[1] + cvar_reach)
    edge = int(0.025 * var_gains.shape[1]) - 1
    return {
        "var": (float(var_gains[0, edge]), float(var_gains[1, -1 - edge])),
        "cvar": (float(cvar_low), float(cvar_high)),
        "mean": (float(min(lows[0], centres[0] - mean_reach)), float(max(highs[0], centres[0] + mean_reach))),
    }


def _cvar_terms(returns: np.ndarray, alpha: float, levels: list[float]) -> np.ndarray:
    """Return z − (z − return)⁺/α for the VaR z at each of the levels, as [levels, episodes]."""
    sample = Distribution.of(returns)
    targets = np.array([sample.var(level) for level in levels])[:, None]
    return targets + np.minimum(returns - targets, 0) / alpha


def _resampled(
    sides: list[np.ndarray], sums: np.ndarray, group: np.ndarray, alpha: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the resamples' low and high gains in VaR, each ascending, and the t-scores of the `sums` [terms, groups].

    Resampling a few shocks understates their rate. So a side whose groups share one is given one more bad group.
    """
    sizes = np.bincount(group)
    shocked = [sizes[0] > 1 and groups_differ(each, sizes[0]) for each in sides]
    levels = [(alpha, alpha - each / len(sizes)) for each in shocked]
    orders = [np.argsort(each) for each in sides]
    squares = sums**2
    least_spread = 1e-6 * np.sqrt(squares.sum(axis=1))
    var_gains = []
    scores = []
    for counts in _resamples(len(sizes), len(group), rng):
        own, *others = (_quantiles(*side, counts, group, sizes) for side in zip(sides, orders, levels, strict=True))
        var_gains.append(own[::-1] - sum(others))
        totals = counts @ sums.T
        spread = np.sqrt(np.maximum(counts @ squares.T - totals**2 / len(sizes), 0))
        scores.append(np.divide(totals, spread, out=np.zeros_like(totals), where=spread > least_spread))
    return np.sort(np.hstack(var_gains)), np.vstack(scores)


def _resamples(groups: int, episodes: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """[resamples, groups]: how often each group is drawn."""
    step = max(1, _NUMBERS_AT_ONCE // episodes)
    for first in range(0, _RESAMPLES, step):
        count = min(step, _RESAMPLES - first)
        drawn = rng.integers(groups, size=(count, groups)) + groups * np.arange(count)[:, None]
        yield np.bincount(drawn.ravel(), minlength=count * groups).reshape(count, groups).astype(float)


def _quantiles(
    returns: np.ndarray,
    order: np.ndarray,
    levels: tuple[float, float],
    counts: np.ndarray,
    group: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Return each resample's VaR at the levels, as [levels, resamples]."""
    running = counts[:, group[order]].cumsum(axis=1)
    totals = (counts @ sizes)[:, None]
    places = {level: (running <= (level + PROBABILITY_TOLERANCE) * totals).sum(axis=1) for level in set(levels)}
    return returns[order[np.minimum([places[level] for level in levels], len(order) - 1)]]


figures_of = sample_statistics  # TEMP-ALIAS
intervals_of = confidence_intervals  # TEMP-ALIAS
