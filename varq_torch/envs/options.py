"""Two tasks of hedging options. docs/domains.md states and credits the models."""

import math

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State, Task
from varq_torch.support.errors import check_count, check_positive, check_range


def call(
    spot: np.ndarray, strike: np.ndarray | float, years: np.ndarray | float, sigma: float
) -> tuple[np.ndarray, ...]:
    """A call's price, delta and gamma, by Black and Scholes with no interest."""
    from scipy.special import ndtr

    width = sigma * np.sqrt(np.maximum(years, 1e-14))
    delta = ndtr(score := np.log(spot / strike) / width + width / 2)
    density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    return spot * delta - strike * ndtr(score - width), delta, density / (spot * width)


def _walk(spot: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    return spot * np.exp(deviation * rng.standard_normal(len(spot)) - deviation**2 / 2)


class Hedge(Task):
    """Short one call. Observes (price, shares, day), and chooses the shares to hold."""

    def __init__(self, sigma: float = 0.2, cost: float = 0.002, days: int = 30, strike: float = 100.0) -> None:
        check_positive("sigma", sigma)
        check_positive("strike", strike)
        check_range("cost", cost, 0, 1)
        check_count("days", days, 1)
        self.sigma, self.cost, self.horizon, self.strike, self.actions = sigma, cost, days, strike, Box(0, 1, (1,))

    def option(self, spot: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, ...]:
        return call(spot, self.strike, (self.horizon - day) / 365, self.sigma)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"spot": np.full(count, 100.0), "shares": np.zeros(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        before, shares, day = state["spot"], action[:, 0], state["step"]
        after, fee = _walk(before, self.sigma / 365**0.5, rng), self.cost * before * np.abs(shares - state["shares"])
        state.update(spot=after, shares=shares)
        return shares * (after - before) - (self.option(after, day + 1)[0] - self.option(before, day)[0]) - fee

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["spot"], state["shares"]]


class Gamma(Task):
    """A book of clients' calls. Observes (price, the book's gamma, the hedge's gamma, day), and cancels a share of it.

    Each day has two places in the book: the clients' options, and the hedge.
    """

    def __init__(self, cost: float = 0.01, sigma: float = 0.3, days: int = 30, clients: float = 1.0) -> None:
        check_positive("sigma", sigma)
        check_positive("clients", clients)
        check_range("cost", cost, 0, 1)
        check_count("days", days, 1)
        self.cost, self.sigma, self.horizon, self.clients, self.actions = cost, sigma, days, clients, Box(0, 1, (1,))
        self._expiry = (np.arange(days + 1)[:, None] + [60, 30]).ravel()
        self._premium, _, self._gamma = call(np.ones(1), 1.0, 30 / 252, sigma)  # of the hedge, at a price of 1

    def begin(self, count: int, rng: np.random.Generator) -> State:
        book = count, len(self._expiry)
        state = {"spot": np.full(count, 10.0), "strikes": np.ones(book), "sizes": np.zeros(book)}
        self._open_day(state, np.zeros(count, int), rng)
        return state

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        before, day = state["spot"], state["step"]
        bought = -action[:, 0] * state["gamma"] * before / self._gamma
        state["sizes"][np.arange(len(day)), 2 * day + 1] = bought
        premium = bought * self._premium * before
        value, delta = state["value"] + premium, state["delta"] + bought * (1 + self._premium) / 2
        state["spot"] = _walk(before, self.sigma / 252**0.5, rng)
        return (
            self._open_day(state, day + 1, rng) - value - delta * (state["spot"] - before) - self.cost * np.abs(premium)
        )

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["spot"], state["gamma"], self._gamma / state["spot"]]

    def _open_day(self, state: State, day: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Let the day's clients trade, and value the book. Gives its value before they came."""
        spot, rows, used = state["spot"], np.arange(len(day)), slice(2 * day.max(initial=0) + 2)
        state["strikes"][rows, 2 * day] = state["strikes"][rows, 2 * day + 1] = spot
        buying, selling = rng.poisson(self.clients / 2, (2, len(day)))
        state["sizes"][rows, 2 * day] = 100 * (selling - buying)
        years = (self._expiry[used] - day[:, None]) / 252
        each = state["sizes"][:, used] * np.array(call(spot[:, None], state["strikes"][:, used], years, self.sigma))
        state["value"], state["delta"], state["gamma"] = each.sum(axis=2)
        return state["value"] - each[0, rows, 2 * day]
