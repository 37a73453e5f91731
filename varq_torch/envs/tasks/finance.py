"""Hedging options, and saving for a goal. docs/reference/tasks.md states and credits the models."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State, Task
from varq_torch.support.errors import InputError, check_count, check_positive, check_range

MEANS = (0.0493, 0.0770, 0.0886)
COVARIANCE = ((0.0017, -0.0017, -0.0021), (-0.0017, 0.0396, 0.0309), (-0.0021, 0.0309, 0.0392))
_STEP = 0.001  # of the optimum's grid, in log wealth


def call(
    spot: np.ndarray, strike: np.ndarray | float, years: np.ndarray | float, sigma: float
) -> tuple[np.ndarray, ...]:
    """A call's price, delta and gamma, by Black and Scholes with no interest."""
    from scipy.special import ndtr

    width = sigma * np.sqrt(np.maximum(years, 1e-14))
    score = np.log(spot / strike) / width + width / 2
    delta = ndtr(score)
    density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    return spot * delta - strike * ndtr(score - width), delta, density / (spot * width)


def _walk(spot: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    return spot * np.exp(deviation * rng.standard_normal(len(spot)) - deviation**2 / 2)


class Hedge(Task):
    """Short one call. Observes (price, shares, day), and chooses the shares to hold."""

    names = ("price", "shares held", "day")

    def __init__(self, sigma: float = 0.2, cost: float = 0.002, days: int = 30, strike: float = 100.0) -> None:
        check_positive("sigma", sigma)
        check_positive("strike", strike)
        check_range("cost", cost, 0, 1)
        check_count("days", days, 1)
        self.sigma = sigma
        self.cost = cost
        self.horizon = days
        self.strike = strike
        self.actions = Box(0, 1, (1,))

    def option(self, spot: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, ...]:
        return call(spot, self.strike, (self.horizon - day) / 365, self.sigma)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"spot": np.full(count, 100.0), "shares": np.zeros(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        before = state["spot"]
        shares = action[:, 0]
        day = state["step"]
        after = _walk(before, self.sigma / 365**0.5, rng)
        fee = self.cost * before * np.abs(shares - state["shares"])
        state.update(spot=after, shares=shares)
        return shares * (after - before) - (self.option(after, day + 1)[0] - self.option(before, day)[0]) - fee

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["spot"], state["shares"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Trade only to the edge of a band round delta."""
        delta = self.option(seen[:, 0], seen[:, 2])[1]
        return seen[:, 1].clip(delta - 0.05, delta + 0.05)


class Gamma(Task):
    """A book of clients' calls. Observes (price, the book's gamma, the hedge's gamma, day), and cancels a share of it.

    Each day has two places in the book: the clients' options, and the hedge.
    """

    names = ("price", "the book's gamma", "the hedge's gamma", "day")

    def __init__(self, cost: float = 0.01, sigma: float = 0.3, days: int = 30, clients: float = 1.0) -> None:
        check_positive("sigma", sigma)
        check_positive("clients", clients)
        check_range("cost", cost, 0, 1)
        check_count("days", days, 1)
        self.cost = cost
        self.sigma = sigma
        self.horizon = days
        self.clients = clients
        self.actions = Box(0, 1, (1,))
        self._expiry = (np.arange(days + 1)[:, None] + [60, 30]).ravel()
        self._premium, _, self._gamma = call(np.ones(1), 1.0, 30 / 252, sigma)  # of the hedge, at a price of 1

    def begin(self, count: int, rng: np.random.Generator) -> State:
        book = count, len(self._expiry)
        state = {"spot": np.full(count, 10.0), "strikes": np.ones(book), "sizes": np.zeros(book)}
        self._open_day(state, np.zeros(count, int), rng)
        return state

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        before = state["spot"]
        day = state["step"]
        bought = -action[:, 0] * state["gamma"] * before / self._gamma
        state["sizes"][np.arange(len(day)), 2 * day + 1] = bought
        premium = bought * self._premium * before
        value = state["value"] + premium
        delta = state["delta"] + bought * (1 + self._premium) / 2
        state["spot"] = _walk(before, self.sigma / 252**0.5, rng)
        gain = self._open_day(state, day + 1, rng) - value
        return gain - delta * (state["spot"] - before) - self.cost * np.abs(premium)

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["spot"], state["gamma"], self._gamma / state["spot"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Always cancel the same share."""
        return np.full(len(seen), 0.6)

    def _open_day(self, state: State, day: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Let the day's clients trade, and value the book. Gives its value before they came."""
        spot = state["spot"]
        rows = np.arange(len(day))
        used = slice(2 * day.max(initial=0) + 2)
        state["strikes"][rows, 2 * day] = state["strikes"][rows, 2 * day + 1] = spot
        buying, selling = rng.poisson(self.clients / 2, (2, len(day)))
        state["sizes"][rows, 2 * day] = 100 * (selling - buying)
        years = (self._expiry[used] - day[:, None]) / 252
        each = state["sizes"][:, used] * np.array(call(spot[:, None], state["strikes"][:, used], years, self.sigma))
        state["value"], state["delta"], state["gamma"] = each.sum(axis=2)
        return state["value"] - each[0, rows, 2 * day]


class Wealth(Task):
    """Observes (wealth, year). The action is a place on the efficient frontier, or `weights` for the assets."""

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
        if self.covariance.shape != (len(means),) * 2 or np.linalg.eigvalsh(self.covariance).min() <= 0:
            raise InputError("covariance must be positive definite, with a row for each of the means.")
        self.actions = Box(0, 1, (len(means) if weights else 1,))
        # With short sales, the frontier's portfolios lie on a line: from the least variance to the best asset's mean.
        directions = np.linalg.solve(self.covariance, np.c_[self.means**0, self.means]).T
        safe, keen = (each / each.sum() for each in directions)
        boldest = safe + (keen - safe) * (self.means.max() - safe @ self.means) / ((keen - safe) @ self.means)
        self._ends = np.array([safe, boldest])

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"wealth": np.full(count, 100.0)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        drift, deviation = self.growth(action)
        state["wealth"] *= np.exp(drift + deviation * rng.standard_normal(len(action)))
        return state["wealth"] * (state["step"] == self.horizon - 1)

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["wealth"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Hold the one portfolio with the best VaR at 0.05."""
        drift, deviation = self.growth(self.efficient)
        best = self.efficient[np.argmax(drift - 1.645 * deviation / self.horizon**0.5)]
        return np.tile(best.clip(0, 1), (len(seen), 1))

    def growth(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of a year's change in log wealth."""
        if self.weights:
            shares = (action + 1e-9) / (action + 1e-9).sum(axis=1)[:, None]
        else:
            shares = np.c_[1 - action, action] @ self._ends
        variance = ((shares @ self.covariance) * shares).sum(axis=1)
        return shares @ self.means - variance / 2, np.sqrt(variance)

    @cached_property
    def efficient(self) -> np.ndarray:
        """Actions along the frontier. Without short sales, the riskiest assets alone come after it."""
        from scipy.optimize import nnls

        if not self.weights:
            return np.linspace(0, 1, 57)[:, None]
        # The best weights for an appetite k minimise w'Cw/2 − k·w'μ. A heavy extra row makes them sum to 1.
        root = np.linalg.cholesky(self.covariance).T
        count = len(self.means)
        rows = np.r_[root, np.full((1, count), 100.0)]
        pull = np.linalg.solve(root.T, self.means)
        appetites = np.r_[0, np.geomspace(0.005, 30, 80)]
        return np.array([*(nnls(rows, np.r_[k * pull, 100])[0] for k in appetites), *np.eye(count)])

    def optimum(self, alpha: float, grid: int | None = None) -> float:
        """Log wealth adds up, so the least chance of a miss depends only on the log return that is still needed."""
        from scipy.signal import fftconvolve
        from scipy.special import ndtr

        actions = np.linspace(0, 1, grid)[:, None] if grid else self.efficient
        drift, deviation = (each[:, None] for each in self.growth(actions))
        reach = int((np.abs(drift) + 7 * deviation).max() / _STEP)
        kernels = np.diff(ndtr(((np.arange(-reach, reach + 2) - 0.5) * _STEP - drift) / deviation))
        span = int(reach * max(self.horizon / 4, self.horizon**0.5))
        needed = np.arange(-span, span + 1) * _STEP
        missed = (1 + np.sign(needed)) / 2
        for _ in range(self.horizon):
            by_action = fftconvolve(np.pad(missed, reach, mode="edge")[None], kernels, axes=1)
            missed = by_action[:, 2 * reach : -2 * reach].min(axis=0)
        return float(100 * np.exp(np.interp(alpha, np.maximum.accumulate(missed), needed)))
