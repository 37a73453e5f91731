"""This module defines how rewards add up to a return, and the VaR and CVaR of returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.support.errors import InputError, check_count, check_range, warn_of_upper_tail

# An episode with no horizon is simulated until the discount has fallen this far.
_NEGLIGIBLE_DISCOUNT = 1e-10

# Rewards up to this size cannot make a return overflow.
LARGEST_REWARD = 1e100


@dataclass(frozen=True)
class Discounting:
    """The return is the sum of γ^k·r_k over k < horizon. A horizon of None has no end, and needs γ < 1."""

    gamma: float
    horizon: int | None

    def __post_init__(self) -> None:
        check_range("gamma", self.gamma, 0, 1)
        object.__setattr__(self, "gamma", float(self.gamma))  # An int would compile every kernel again.
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1)
        elif self.gamma == 1:
            raise InputError("With gamma = 1 the return needs an end. Give --horizon a number of steps.")

    @property
    def steps(self) -> int:
        """Return the most steps for which an episode is played."""
        if self.horizon is not None:
            return self.horizon
        if self.gamma == 0:
            return 1
        return math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, self.gamma))

    @property
    def effective_horizon(self) -> float:
        """This is the discounted number of steps in an episode, which is the return of a reward of 1 at every step."""
        return self.annuity(self.horizon)

    def annuity(self, steps: int | None) -> float:
        """Return the discounted sum of a reward of 1 at each of `steps` steps, or for ever if that is None."""
        if steps is None:
            return 1 / (1 - self.gamma)
        if self.gamma == 1:
            return float(steps)
        return (1 - self.gamma**steps) / (1 - self.gamma)


# Cumulative probabilities land exactly on a level all the time (0.2 + 0.05 against 0.25).
# Two that are this close count as equal, so that rounding never decides which atom is the quantile.
PROBABILITY_TOLERANCE = 1e-10

# The same return, summed forwards in an episode and backwards in a solver, differs by rounding.
RETURN_TOLERANCE = 1e-9

# Returns that differ by less than this share of their size are equal but for float64's rounding. A wider tolerance
# would hide real differences between returns that have a large offset.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Distribution:
    """A discrete distribution holds its atoms in ascending order, with the probability up to and including each."""

    values: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """Build a distribution from atoms in any order, which are equally likely unless `weights` are given."""
        if weights is None:
            return cls(np.sort(values, axis=None), np.arange(1, values.size + 1) / values.size)
        order = np.argsort(values, kind="stable")
        return cls(values[order], np.cumsum(weights[order]))

    @property
    def probabilities(self) -> np.ndarray:
        """These are the probabilities of the single atoms."""
        return np.diff(self.cumulative, prepend=0.0)

    def mean(self) -> float:
        """Return the mean, which is the CVaR of the whole distribution."""
        return self.cvar(1)

    def var(self, alpha: float) -> float:
        """Return the VaR, which is the upper quantile max{z : P(X < z) ≤ alpha}."""
        index = np.searchsorted(self.cumulative, alpha + PROBABILITY_TOLERANCE, side="right")
        return float(self.values[min(int(index), len(self.values) - 1)])

    def cvar(self, alpha: float) -> float:
        """Return the CVaR, which is the mean of the lowest share `alpha`. An atom on the boundary counts in part."""
        mass_in_tail = np.diff(np.minimum(self.cumulative, alpha), prepend=0.0)
        return float(self.values @ mass_in_tail / alpha)

    def mass_up_to(self, value: float) -> float:
        """Return P(X ≤ value)."""
        count = np.searchsorted(self.values, value, side="right")
        if count == 0:
            return 0.0
        return float(self.cumulative[count - 1])

    def distance(self, other: "Distribution") -> float:
        """Return the Wasserstein distance W1, which is the area between the two quantile functions."""
        edges = np.unique(np.concatenate([[0.0], self.cumulative, other.cumulative]))
        gaps = np.abs(self._lower_quantiles(edges[1:]) - other._lower_quantiles(edges[1:]))
        return float(gaps @ np.diff(edges))

    def _lower_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return for each level the first atom whose cumulative probability reaches it."""
        return self.values.take(np.searchsorted(self.cumulative, levels), mode="clip")


def sample_var(returns: np.ndarray, alpha: float) -> float:
    """Return the VaR of our own returns. `value_at_risk` is for a user's, and checks them."""
    return Distribution.of(returns).var(alpha)


def value_at_risk(returns: ArrayLike, alpha: float) -> float:
    """Return the VaR of a sample of returns: the largest z that at most a share `alpha` of them fall below.

    Args:
        returns: [N]. Gaps (NaN, None, or masked entries) are left out. A table of several columns is refused.
        alpha: The level, as a fraction. 0.05 is what finance calls 95% VaR.

    Examples:
        >>> import varq_torch
        >>> varq_torch.value_at_risk([4, 1, None, 3, 2], alpha=0.25)
        2.0
    """
    check_range("alpha, a fraction,", alpha, 0, 1)
    columns = len(getattr(returns, "columns", ()))
    if hasattr(returns, "to_numpy") and hasattr(returns, "isna"):  # pandas has a missing value of its own.
        returns = returns.to_numpy(np.float64, na_value=np.nan)
    sample = np.ma.filled(np.ma.asarray(returns, dtype=np.float64), np.nan)
    if sample.squeeze().ndim > 1 or columns > 1:
        raise InputError(
            f"The returns have the shape {sample.shape}, and a VaR is that of one series. Pass one column at a time, "
            "or np.ravel(returns) to pool them."
        )
    sample = sample[~np.isnan(sample)]
    if not sample.size:
        raise InputError("There are no returns to take a VaR of.")
    warn_of_upper_tail(alpha)
    return sample_var(sample, alpha)


# A target is lowered by this share of its terms, so that rounding never makes it unreachable.
_TARGET_ROUNDING = 1e-13

# Targets are clipped to these sizes, so that dividing by γ at every step never overflows.
_LARGEST_TARGET = 1e200
_LARGEST_FLOAT32_TARGET = 1e30


def next_target(target: Any, reward: Any, gamma: float, number: Callable[[float], Any] = float) -> Any:
    """Return Algorithm 1's next target, (z − r)/γ, less an allowance for rounding.

    The allowance is relative to |z| + |r|, since z − r itself may cancel to 0.

    Args:
        target: The return z that is still needed, as an array or a tensor. The result has its shape.
        reward: The reward r, of the same shape, or one number.
        gamma: The discount. With 0, the next target is 0.
        number: Makes the constants, which ONNX would otherwise round to float32.

    Examples:
        >>> import torch
        >>> from varq_torch.functional import next_target
        >>> next_target(torch.tensor([5.0]), reward=1.0, gamma=0.5)
        tensor([8.])
    """
    needed = target - reward - number(_TARGET_ROUNDING) * (abs(target) + abs(reward))
    if gamma == 0:
        return abs(0 * needed)
    is_float64 = getattr(needed, "itemsize", 8) >= 8
    largest = _LARGEST_TARGET if is_float64 else _LARGEST_FLOAT32_TARGET
    return (needed / number(gamma)).clip(number(-largest), number(largest))


def start_mixture(values: np.ndarray, start: np.ndarray, masses: np.ndarray | None = None) -> Distribution:
    """Return the distribution of the return from a random start state.

    Args:
        values: [states, J] quantiles of the return from each state.
        start: [states] probabilities of starting in each.
        masses: [J] widths of the cells, or None if they are equal.
    """
    states = np.flatnonzero(start)
    cells = values.shape[1]
    atoms = values[states].ravel().astype(np.float64)
    if masses is None:
        weights = np.repeat(start[states] / cells, cells)
    else:
        weights = np.outer(start[states], masses).ravel()
    return Distribution.of(atoms, weights)
