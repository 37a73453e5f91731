"""The task `gamma` is to hedge the gamma of a book of clients' calls, after Cao et al. (2023)."""

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.envs.tasks.black_scholes import next_spot, price_call
from varq_torch.support.errors import check_count, check_positive, check_range

_DAYS_IN_YEAR = 252
_FIRST_SPOT = 10.0

# All calls are at the money when they are traded, and have so many days to run.
_CLIENT_CALL_DAYS = 60
_HEDGE_CALL_DAYS = 30

# A client trades a call on this many shares.
_CONTRACT_SHARES = 100

# The hand rule cancels this share of the book's gamma.
_RULE_SHARE = 0.6


class Gamma(Task):
    """The agent observes (price, the book's gamma, the hedge's gamma, day), and cancels a share of the book's gamma.

    The book has two columns for each day: the clients' calls at 2·day, and the hedge at 2·day + 1. Delta is hedged for
    free.

    Args:
        cost: The fee, as a share of the hedge's premium.
        sigma: The yearly volatility.
        days: The days in an episode.
        clients: The mean number of clients who trade in a day.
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

        trade_days = np.arange(days + 1)[:, None]
        self._expiry = (trade_days + np.array([_CLIENT_CALL_DAYS, _HEDGE_CALL_DAYS])).ravel()

        # These hold at a spot of 1. The premium grows in proportion to the spot, and gamma shrinks so.
        hedge = price_call(np.ones(1), 1.0, _HEDGE_CALL_DAYS / _DAYS_IN_YEAR, sigma)
        self._premium = hedge.price
        self._gamma = hedge.gamma

    def begin(self, count: int, rng: np.random.Generator) -> State:
        book_shape = (count, len(self._expiry))
        state = {"spot": np.full(count, _FIRST_SPOT), "strikes": np.ones(book_shape), "sizes": np.zeros(book_shape)}
        self._open_day(state, np.zeros(count, int), rng)
        return state

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Trade the hedge, let a day pass, and return the delta-hedged change in the book's value, less the fee."""
        spot = state["spot"]
        day = state["step"]

        bought = -action[:, 0] * state["gamma"] * spot / self._gamma
        state["sizes"][np.arange(len(day)), 2 * day + 1] = bought
        premium = bought * self._premium * spot
        value = state["value"] + premium
        delta = state["delta"] + bought * (1 + self._premium) / 2  # At the money, delta is (1 + price / spot) / 2.

        state["spot"] = next_spot(spot, self.sigma / _DAYS_IN_YEAR**0.5, rng)
        book_gain = self._open_day(state, day + 1, rng) - value
        delta_hedge_loss = delta * (state["spot"] - spot)
        fee = self.cost * np.abs(premium)
        return book_gain - delta_hedge_loss - fee

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["spot"], state["gamma"], self._gamma / state["spot"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Always cancel the same share."""
        return np.full(len(seen), _RULE_SHARE)

    def _open_day(self, state: State, day: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Let the day's clients trade, and store the book's value, delta and gamma. Return its value without them."""
        spot = state["spot"]
        rows = np.arange(len(day))
        client_column = 2 * day
        state["strikes"][rows, client_column] = spot
        state["strikes"][rows, client_column + 1] = spot
        buyers, sellers = rng.poisson(self.clients / 2, (2, len(day)))
        state["sizes"][rows, client_column] = _CONTRACT_SHARES * (sellers - buyers)

        used = slice(client_column.max(initial=0) + 2)
        years = (self._expiry[used] - day[:, None]) / _DAYS_IN_YEAR
        calls = price_call(spot[:, None], state["strikes"][:, used], years, self.sigma)
        positions = state["sizes"][:, used] * np.array(calls)  # It is [value, delta or gamma; rows; columns].
        state["value"], state["delta"], state["gamma"] = positions.sum(axis=2)
        return state["value"] - positions[0, rows, client_column]
