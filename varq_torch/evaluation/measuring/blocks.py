"""The episodes of a backtest overlap, and markets have calm and wild spells. This module says how much they are worth.

A series here has a number for each first day, in order. Its *inflation* is how many times the variance of its mean
exceeds that of as many independent numbers. So that many of its entries are worth one independent draw.
"""

import math

import numpy as np

from varq_torch.support.confidence import CONFIDENCE
from varq_torch.support.returns import sample_var

# A block lasts at least this many times as long as the dependence does, and an interval needs this many blocks.
_BLOCK_FACTOR = 2
_LEAST_BLOCKS = 8

# Few episodes lie beyond α, so the clustering of the tail is also judged at a level this many times as high.
_WIDER_TAIL = 3

# A period that happens to be calm shows less clustering than there is, and it is the one that would mislead. So the
# inflation of the volatility counts this many times. Overlap alone makes that inflation half the horizon.
_VOLATILITY_FACTOR = 2

# A series is constant if it varies by less than this share of its size.
_ROUNDING = 1e-9


def independent_episodes(returns: np.ndarray, horizon: int, alpha: float) -> int:
    """Return about how many independent episodes the `returns` of a backtest are worth, for a statistic at `alpha`.

    It is never more than the number of episodes that do not overlap.
    """
    count = len(returns) / _days_per_draw(returns, horizon, alpha)
    cautious_count = len(returns) / (_VOLATILITY_FACTOR * _volatility_inflation(returns, horizon))

    # Caution makes the bounds wider, but does not by itself cost the bound on VaR.
    least_for_a_bound = math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - alpha))
    return max(1, int(min(count, max(cautious_count, least_for_a_bound))))


def block_length(sides: list[np.ndarray], horizon: int, alpha: float) -> int | None:
    """Return the days in a block, for resampling the returns of one policy or the pairs of two.

    It is None if the period holds too few blocks of the length that the dependence calls for.
    """
    lengths = [_days_per_draw(returns, horizon, alpha) for returns in sides]
    lengths += [_volatility_inflation(returns, horizon) for returns in sides]
    if len(sides) > 1 and np.ptp(sides[0] - sides[1]) > _ROUNDING * np.abs(sides[0]).max():
        lengths.append(_inflation(sides[0] - sides[1], horizon))

    count = len(sides[0])
    blocks = int(count / (_BLOCK_FACTOR * max(lengths)))
    if blocks < _LEAST_BLOCKS:
        return None
    return math.ceil(count / blocks)


def _days_per_draw(returns: np.ndarray, horizon: int, alpha: float) -> float:
    """Return the `horizon`, or more if the returns or their tail have a larger inflation than that."""
    levels = (alpha, min(_WIDER_TAIL * alpha, max(alpha, 0.5)))
    in_tail = [(returns <= sample_var(returns, level)).astype(float) for level in levels]
    return max(horizon, *(_inflation(series, horizon) for series in (returns, *in_tail)))


def _volatility_inflation(returns: np.ndarray, horizon: int) -> float:
    """Return the inflation of the returns' distances from their median, which show calm and wild spells best."""
    return _inflation(np.abs(returns - np.median(returns)), horizon)


def _inflation(series: np.ndarray, horizon: int) -> float:
    """Estimate the inflation by overlapping batch means. Of several lengths of batch, the worst result counts."""
    count = len(series)
    centred = series - series.mean()
    variance = centred.var()
    if np.ptp(series) <= _ROUNDING * np.abs(series).max():
        return 1.0

    totals = np.concatenate([[0.0], centred.cumsum()])
    inflation = 1.0
    length = _BLOCK_FACTOR * horizon
    while length <= count / _LEAST_BLOCKS:
        batch_sums = totals[length:] - totals[:-length]
        long_run_variance = np.mean(batch_sums**2) / length * count / (count - length)
        inflation = max(inflation, long_run_variance / variance)
        length = math.ceil(1.5 * length)
    return inflation
