"""The task `wealth` is to invest towards a goal, after Das, Ostrov, Radhakrishnan and Srivastav (2020)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.support.errors import InputError, check_count

# These describe the yearly returns of the paper's three assets.
MEANS = (0.0493, 0.0770, 0.0886)
COVARIANCE = ((0.0017, -0.0017, -0.0021), (-0.0017, 0.0396, 0.0309), (-0.0021, 0.0309, 0.0392))

_FIRST_WEALTH = 100.0

# This is added to each weight, so that all zeros mean equal shares.
_WEIGHT_EPSILON = 1e-9

# A normal variable's 5% quantile lies this many standard deviations below its mean.
_NORMAL_5_PERCENT = 1.645

# The optimum is found among this many places on the frontier. Without short sales, it is found among the best
# portfolios for these risk tolerances.
_FRONTIER_POINTS = 57
_RISK_TOLERANCES = np.r_[0, np.geomspace(0.005, 30, 80)]

# A least-squares row of this weight makes a portfolio's weights sum to 1.
_SUM_PENALTY = 100.0

# The optimum's grid has this step in log wealth, and follows a year's return out to so many standard deviations.
_GRID_STEP = 0.001
_GRID_DEVIATIONS = 7


class Wealth(Task):
    """The agent observes (wealth, year), and chooses a portfolio. Only the final wealth is paid.

    Args:
        weights: If True, the action has a weight for each asset. Otherwise it is a place on the efficient frontier.
        years: The years in an episode.
        means: The assets' mean yearly returns.
        covariance: The covariance of those returns.
    """

    names = ("wealth", "year")

    def __init__(
        self,
        weights: bool = False,
        years: int = 10,
        means: Sequence[float] = MEANS,
        covariance: Sequence[Sequence[float]] = COVARIANCE,
    ) -> None:
        check_count("years", years, 1)
        self.horizon = years
        self.weights = weights
        self.means = np.array(means)
        self.covariance = np.array(covariance)

        assets = len(means)
        if self.covariance.shape != (assets, assets) or np.linalg.eigvalsh(self.covariance).min() <= 0:
            raise InputError("covariance must be positive definite, with a row for each of the means.")
        self.actions = Box(0, 1, (assets if weights else 1,))
        self._ends = _frontier_ends(self.means, self.covariance)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"wealth": np.full(count, _FIRST_WEALTH)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        drift, deviation = self.growth(action)
        state["wealth"] *= np.exp(drift + deviation * rng.standard_normal(len(action)))
        is_last_year = state["step"] == self.horizon - 1
        return state["wealth"] * is_last_year

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["wealth"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Hold the one portfolio with the best VaR at 0.05."""
        drift, deviation = self.growth(self.efficient)
        yearly_quantile = drift - _NORMAL_5_PERCENT * deviation / self.horizon**0.5
        best = self.efficient[np.argmax(yearly_quantile)]
        return np.tile(best.clip(0, 1), (len(seen), 1))

    def growth(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of a year's change in log wealth, for each action."""
        if self.weights:
            positive = action + _WEIGHT_EPSILON
            shares = positive / positive.sum(axis=1)[:, None]
        else:
            shares = np.c_[1 - action, action] @ self._ends
        variance = ((shares @ self.covariance) * shares).sum(axis=1)
        return shares @ self.means - variance / 2, np.sqrt(variance)

    @cached_property
    def efficient(self) -> np.ndarray:
        """These actions lie along the efficient frontier. With `weights`, each asset held alone comes after them."""
        from scipy.optimize import nnls

        if not self.weights:
            return np.linspace(0, 1, _FRONTIER_POINTS)[:, None]

        # The best weights for a risk tolerance k minimise w'Cw/2 − k·w'μ, which is a least-squares problem.
        assets = len(self.means)
        root = np.linalg.cholesky(self.covariance).T
        matrix = np.r_[root, np.full((1, assets), _SUM_PENALTY)]
        whitened_means = np.linalg.solve(root.T, self.means)
        portfolios = []
        for tolerance in _RISK_TOLERANCES:
            portfolio, _ = nnls(matrix, np.r_[tolerance * whitened_means, _SUM_PENALTY])
            portfolios.append(portfolio)
        return np.array([*portfolios, *np.eye(assets)])

    def optimum(self, alpha: float, grid: int | None = None) -> float:
        """Return the best VaR at `alpha`, by dynamic programming.

        Log wealth adds up, so the least probability of missing a goal depends only on the log return still needed.
        """
        from scipy.signal import fftconvolve
        from scipy.special import ndtr

        actions = np.linspace(0, 1, grid)[:, None] if grid else self.efficient
        drift, deviation = self.growth(actions)
        drift = drift[:, None]
        deviation = deviation[:, None]

        # For each action, find the probability that a year's log return falls in each cell within `reach` of 0.
        reach = int((np.abs(drift) + _GRID_DEVIATIONS * deviation).max() / _GRID_STEP)
        edges = (np.arange(-reach, reach + 2) - 0.5) * _GRID_STEP
        kernels = np.diff(ndtr((edges - drift) / deviation))

        # Work back from the end, where a goal is missed just if some log return is still needed.
        span = int(reach * max(self.horizon / 4, self.horizon**0.5))
        needed = np.arange(-span, span + 1) * _GRID_STEP
        miss_probability = (1 + np.sign(needed)) / 2
        for _ in range(self.horizon):
            padded = np.pad(miss_probability, reach, mode="edge")
            by_action = fftconvolve(padded[None], kernels, axes=1)
            miss_probability = by_action[:, 2 * reach : -2 * reach].min(axis=0)

        log_return = np.interp(alpha, np.maximum.accumulate(miss_probability), needed)
        return float(_FIRST_WEALTH * np.exp(log_return))


def _frontier_ends(means: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return [2, assets]: the efficient portfolio with the least variance, and the one with the best asset's mean.

    With short sales, all efficient portfolios lie on the line through those two.
    """
    ones_and_means = np.c_[np.ones_like(means), means]
    safest, tangency = np.linalg.solve(covariance, ones_and_means).T
    safest = safest / safest.sum()
    tangency = tangency / tangency.sum()

    direction = tangency - safest
    boldest = safest + direction * (means.max() - safest @ means) / (direction @ means)
    return np.array([safest, boldest])
