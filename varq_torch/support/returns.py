"""How rewards add up to a return, and its Value-at-Risk, defined once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.support.errors import InputError, check_count, check_range, warn_of_upper_tail

# An episode with no horizon is simulated until the discount has fallen this far.
_NEGLIGIBLE_DISCOUNT = 1e-10
LARGEST_REWARD = 1e100  # so that no return overflows


@dataclass(frozen=True)
class Discounting:
    """The return is the sum of γ^k·r_k over k < horizon. A horizon of None has no end, and needs γ < 1."""

    gamma: float
    horizon: int | None

    def __post_init__(self) -> None:
        check_range("gamma", self.gamma, 0, 1)
        object.__setattr__(self, "gamma", float(self.gamma))  # an int would compile every kernel again
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1)
        elif self.gamma == 1:
            raise InputError("With gamma = 1 the return needs an end. Give --horizon a number of steps.")

    @property
    def steps(self) -> int:
        """The most steps that an episode is played for."""
        if self.horizon is not None:
            return self.horizon
        return math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, self.gamma)) if self.gamma else 1

    def worth(self, steps: int | None) -> float:
        """The return from a reward of 1 at each of `steps` steps; None is for ever."""
        if steps is None:
            return 1 / (1 - self.gamma)
        return float(steps) if self.gamma == 1 else (1 - self.gamma**steps) / (1 - self.gamma)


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
    """Finitely many atoms: `values` ascending, and the probability up to and including each."""

    values: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """From atoms in any order, equally likely unless `weights` are given."""
        if weights is None:
            return cls(np.sort(values, axis=None), np.arange(1, values.size + 1) / values.size)
        order = np.argsort(values, kind="stable")
        return cls(values[order], np.cumsum(weights[order]))

    def var(self, alpha: float) -> float:
        """The upper quantile, max{z : P(X < z) ≤ alpha}."""
        index = np.searchsorted(self.cumulative, alpha + PROBABILITY_TOLERANCE, side="right")
        return float(self.values[min(int(index), len(self.values) - 1)])

    def cvar(self, alpha: float) -> float:
        """The mean of the lowest share `alpha`. An atom that straddles it counts in part."""
        return float(self.values @ np.diff(np.minimum(self.cumulative, alpha), prepend=0.0) / alpha)

    def mass_up_to(self, value: float) -> float:
        """P(X ≤ value)."""
        count = np.searchsorted(self.values, value, side="right")
        return float(self.cumulative[count - 1]) if count else 0.0

    def distance(self, other: "Distribution") -> float:
        """W1: the area between the two quantile functions."""
        edges = np.unique(np.concatenate([[0.0], self.cumulative, other.cumulative]))
        mine, theirs = (
            side.values.take(np.searchsorted(side.cumulative, edges[1:]), mode="clip") for side in (self, other)
        )
        return float(np.abs(mine - theirs) @ np.diff(edges))


def sample_var(returns: np.ndarray, alpha: float) -> float:
    """Return the VaR of our own returns. `value_at_risk` is for a user's, and checks them."""
    return Distribution.of(returns).var(alpha)


def value_at_risk(returns: ArrayLike, alpha: float) -> float:
    """VaR of a sample of returns: the largest z that at most a share `alpha` of them fall below.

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
    if hasattr(returns, "to_numpy") and hasattr(returns, "isna"):  # pandas has a gap of its own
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


_TARGET_ROUNDING = 1e-13
_FAR, _FAR_IN_FLOAT32 = 1e200, 1e30  # dividing by γ at every step must not overflow


def next_target(target: Any, reward: Any, gamma: float, number: Callable[[float], Any] = float) -> Any:
    """Algorithm 1's next target, (z − r)/γ, less an allowance for rounding.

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
    far = _FAR if getattr(needed, "itemsize", 8) >= 8 else _FAR_IN_FLOAT32
    return (needed / number(gamma)).clip(number(-far), number(far)) if gamma else abs(0 * needed)


def start_mixture(values: np.ndarray, start: np.ndarray, masses: np.ndarray | None = None) -> Distribution:
    """The mixture of the quantile functions `values` [states, J] under the start distribution."""
    states = np.flatnonzero(start)
    cells = values.shape[1]
    atoms = values[states].ravel().astype(np.float64)
    return Distribution.of(
        atoms, np.repeat(start[states] / cells, cells) if masses is None else np.outer(start[states], masses).ravel()
    )
