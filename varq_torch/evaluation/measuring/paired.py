"""This module gives 95% intervals for the gain of one policy over another, from episodes with common random numbers."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from varq_torch.evaluation.measuring.blocks import block_length, independent_episodes
from varq_torch.evaluation.measuring.independence import groups_differ
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.measuring.withholding import judge_gain
from varq_torch.support.confidence import var_lower_bound
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Distribution, sample_var
from varq_torch.support.seeds import Stream

MEASURES = ("var", "cvar", "mean")

# The low and the high end of an interval, for each of the `MEASURES`.
Intervals: TypeAlias = dict[str, tuple[float, float]]

_RESAMPLES = 1000
_NUMBERS_AT_ONCE = 2**21  # Resamples are drawn in batches of this size, to bound their memory.
_NORMAL_QUANTILE = 1.96  # at 0.975
_HIGHER_LEVELS = (1.3, 2.6)  # in standard errors above α. The true VaR may be the sample's VaR at these levels.
_UNSEEN_COUNT = 3  # A sample that should hold so many of an outcome on average holds none once in twenty times.


def sample_statistics(returns: np.ndarray, alpha: float) -> dict[str, float]:
    """Return each of the `MEASURES` of a sample of returns."""
    sample = Distribution.of(returns)
    return {"var": sample.var(alpha), "cvar": sample.cvar(alpha), "mean": float(returns.mean())}


def confidence_intervals(measured: Measurement, against: Measurement | None, alpha: float, seed: int) -> Intervals:
    """Return intervals for the gains of `measured` over `against`, or for its own statistics if that is None.

    The result is empty if `withholding.py` allows no interval. A short backtest may have only that of the mean.
    """
    sides = [measured] if against is None else [measured, against]
    group_sizes = [side.group_size for side in sides if side.group_size]
    if len(group_sizes) < len(sides):
        return {}
    group_size = max(group_sizes)
    other_returns = None if against is None else against.returns

    if measured.shares_draws:
        reason = judge_gain(measured.returns, other_returns, group_size)
        if reason:
            reason.warn(measured.metrics["independent_draws"])
            return {}

    known_loss = max(side.known_loss for side in sides)
    rng = Stream.COMPARISON.rng(seed)
    if measured.backtest:
        return block_intervals(measured.returns, other_returns, alpha, rng, group_size, known_loss)
    return paired_intervals(measured.returns, other_returns, alpha, rng, group_size, known_loss)


def block_intervals(
    returns: np.ndarray,
    against: np.ndarray | None,
    alpha: float,
    rng: np.random.Generator,
    horizon: int,
    known_loss: float = 0.0,
) -> Intervals:
    """Return `paired_intervals` for a backtest, by resampling blocks of first days.

    A period with too few blocks gets none, and one that is too short for a bound on VaR gets only that of the mean.
    """
    sides = [returns] if against is None else [returns, against]
    length = block_length(sides, horizon, alpha)
    if length is None:
        return {}
    draws = min(independent_episodes(side, horizon, alpha) for side in sides)
    intervals = paired_intervals(returns, against, alpha, rng, length, known_loss, draws)
    if var_lower_bound(np.zeros(draws), alpha) is None:
        return {"mean": intervals["mean"]}

    # No resample is wilder or calmer than the period's own spells, so VaR also allows for a few unseen episodes.
    unseen_share = _UNSEEN_COUNT / draws
    levels = (alpha / (1 + unseen_share / alpha), min(alpha + unseen_share, 1.0))
    own = np.array([sample_var(returns, level) for level in levels])
    other = np.zeros(1) if against is None else np.array([sample_var(against, level) for level in levels])
    gains = [*intervals["var"], *(own - other[::-1])]
    return intervals | {"var": (float(min(gains)), float(max(gains)))}


def paired_intervals(
    returns: np.ndarray,
    against: np.ndarray | None,
    alpha: float,
    rng: np.random.Generator,
    group_size: int = 1,
    known_loss: float = 0.0,
    draws: int | None = None,
) -> Intervals:
    """Return a bootstrap interval for each measure of `returns`, less the same measure of `against` if it is given.

    VaR gets the percentile interval. CVaR and the mean are means of one term for each episode. Those terms may be very
    skewed, so they get the normal interval, widened to that of the studentised bootstrap.

    CVaR is the maximum over z of z − E[(z − G)⁺]/α, and the true VaR is the best z. At an atom the sample's VaR may lie
    far below the true one, so CVaR's interval also takes in the intervals that a higher z gives.

    Args:
        returns: [N], of one policy.
        against: [N], of another policy on the same random draws, or None.
        alpha: The level of VaR and CVaR.
        rng: Draws the resamples.
        group_size: So many episodes in a row may share their draws, and are resampled together.
        known_loss: A loss that the intervals must allow for, even if these episodes missed it.
        draws: The number of independent episodes that these are worth, if they overlap.
    """
    sides = [returns] if against is None else [returns, against]
    group = np.arange(len(returns)) // group_size
    level_error = np.sqrt(alpha * (1 - alpha) / (group[-1] + 1))
    levels = [alpha, *(min(1.0, alpha + errors * level_error) for errors in _HIGHER_LEVELS)]

    # Each row holds one term for each episode, and its mean is a gain. The rows are: the mean; CVaR; CVaR with this
    # policy's z at each higher level; and CVaR with the other policy's z at each higher level.
    cvar_terms = _cvar_terms(returns, levels, alpha)
    if against is None:
        other_terms = np.zeros_like(cvar_terms)
        gains = returns
    else:
        other_terms = _cvar_terms(against, levels, alpha)
        gains = returns - against
    terms = np.vstack([gains, cvar_terms - other_terms[0], cvar_terms[0] - other_terms[1:]])
    mean_row = 0
    cvar_row = 1
    first_other_row = cvar_row + len(levels)

    centres = terms.mean(axis=1)
    group_sums = np.array([np.bincount(group, row) for row in terms - centres[:, None]])
    standard_errors = np.sqrt((group_sums**2).sum(axis=1)) / len(returns)
    var_gains, t_scores = _bootstrap(sides, group_sums, group, alpha, rng)
    low_scores, high_scores = np.quantile(t_scores, [0.025, 0.975], axis=0)
    lows = centres - np.maximum(high_scores, _NORMAL_QUANTILE) * standard_errors
    highs = centres - np.minimum(low_scores, -_NORMAL_QUANTILE) * standard_errors

    # However alike the episodes were, one that is as bad as any seen may be a little too rare for this sample.
    unseen_share = _UNSEEN_COUNT / (draws or len(returns))
    widest_range = max(np.ptp(side) for side in sides)
    deepest_tail = max(sample_var(side, alpha) - side.min() for side in sides)
    mean_margin = unseen_share * max(known_loss, widest_range)
    cvar_margin = unseen_share * max(known_loss, deepest_tail) / alpha

    mean_low = min(lows[mean_row], centres[mean_row] - mean_margin)
    mean_high = max(highs[mean_row], centres[mean_row] + mean_margin)
    cvar_low = min(lows[cvar_row], *lows[first_other_row:], centres[cvar_row] - cvar_margin)
    cvar_high = max(*highs[cvar_row:first_other_row], centres[cvar_row] + cvar_margin)
    low_gains, high_gains = var_gains
    outside = int(0.025 * len(low_gains)) - 1
    return {
        "var": (float(low_gains[outside]), float(high_gains[-1 - outside])),
        "cvar": (float(cvar_low), float(cvar_high)),
        "mean": (float(mean_low), float(mean_high)),
    }


def _cvar_terms(returns: np.ndarray, levels: list[float], alpha: float) -> np.ndarray:
    """Return z − (z − return)⁺/α for the VaR z at each of the levels, as [levels, episodes]."""
    sample = Distribution.of(returns)
    targets = np.array([sample.var(level) for level in levels])[:, None]
    return targets + np.minimum(returns - targets, 0) / alpha


def _bootstrap(
    sides: list[np.ndarray], group_sums: np.ndarray, group: np.ndarray, alpha: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Resample whole groups of episodes.

    Args:
        sides: The returns [N] of one policy, or of two.
        group_sums: [terms, groups], the centred terms summed over each group.
        group: [N], the group of each episode.
        alpha: The level of VaR.
        rng: Draws the resamples.

    Returns:
        The low and the high gains in VaR [2, resamples], each ascending, and the terms' t-scores [resamples, terms].
    """
    sizes = np.bincount(group)
    groups = len(sizes)
    quantiles = [_ResampledVaR(side, group, sizes, alpha) for side in sides]
    squares = group_sums**2
    least_spread = 1e-6 * np.sqrt(squares.sum(axis=1))

    var_gains = []
    t_scores = []
    for counts in _draw_counts(groups, len(group), rng):
        # The low gain sets this policy's pessimistic VaR against the other's plain one, and the high gain the reverse.
        gains = quantiles[0].of(counts)[::-1]
        if len(quantiles) > 1:
            gains = gains - quantiles[1].of(counts)
        var_gains.append(gains)

        totals = counts @ group_sums.T
        spread = np.sqrt(np.maximum(counts @ squares.T - totals**2 / groups, 0))
        t_scores.append(np.divide(totals, spread, out=np.zeros_like(totals), where=spread > least_spread))
    return np.sort(np.hstack(var_gains)), np.vstack(t_scores)


def _draw_counts(groups: int, episodes: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield how often each group is drawn in each resample, in batches of [resamples, groups]."""
    batch_size = max(1, _NUMBERS_AT_ONCE // episodes)
    for first in range(0, _RESAMPLES, batch_size):
        count = min(batch_size, _RESAMPLES - first)
        # Each resample's draws are offset into their own range, so that one `bincount` counts them all.
        drawn = rng.integers(groups, size=(count, groups)) + groups * np.arange(count)[:, None]
        yield np.bincount(drawn.ravel(), minlength=count * groups).reshape(count, groups).astype(float)


class _ResampledVaR:
    """This computes one policy's VaR in many resamples at once, both plainly and pessimistically.

    Resampling a few shocks understates their rate. So if the policy's groups share shocks, its pessimistic VaR is that
    of a sample with one more bad group. Otherwise the two are the same.
    """

    def __init__(self, returns: np.ndarray, group: np.ndarray, sizes: np.ndarray, alpha: float) -> None:
        order = np.argsort(returns)
        self._sorted_returns = returns[order]
        self._sorted_groups = group[order]
        self._sizes = sizes

        shares_shocks = sizes[0] > 1 and groups_differ(returns, sizes[0])
        self._levels = (alpha, alpha - 1 / len(sizes) if shares_shocks else alpha)

    def of(self, counts: np.ndarray) -> np.ndarray:
        """Return the plain and the pessimistic VaR [2, resamples], given each group's `counts` [resamples, groups]."""
        cumulative = counts[:, self._sorted_groups].cumsum(axis=1)
        totals = (counts @ self._sizes)[:, None]
        ranks = {
            level: (cumulative <= (level + PROBABILITY_TOLERANCE) * totals).sum(axis=1) for level in set(self._levels)
        }
        last = len(self._sorted_returns) - 1
        return self._sorted_returns[np.minimum([ranks[level] for level in self._levels], last)]
