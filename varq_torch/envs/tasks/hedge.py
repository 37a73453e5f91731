"""The task `hedge` is to hedge a short call with shares, under transaction costs."""

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.envs.tasks.black_scholes import Call, next_spot, price_call
from varq_torch.support.errors import check_count, check_positive, check_range

_DAYS_IN_YEAR = 365
_FIRST_SPOT = 100.0

# The hand rule lets the shares stray this far from delta.
_RULE_TOLERANCE = 0.05


class Hedge(Task):
    """The agent is short one call. It observes (price, shares, day), and chooses the shares to hold.

    Args:
        sigma: The yearly volatility.
        cost: The fee, as a share of the value traded.
        days: The days until the call expires.
        strike: The call's strike.
    """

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

    def option(self, spot: np.ndarray, day: np.ndarray) -> Call:
        """Return the call's price, delta and gamma on a day."""
        years = (self.horizon - day) / _DAYS_IN_YEAR
        return price_call(spot, self.strike, years, self.sigma)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"spot": np.full(count, _FIRST_SPOT), "shares": np.zeros(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Trade the shares, let a day pass, and return the change in the position's value, less the fee."""
        day = state["step"]
        shares = action[:, 0]
        spot = state["spot"]
        new_spot = next_spot(spot, self.sigma / _DAYS_IN_YEAR**0.5, rng)

        fee = self.cost * spot * np.abs(shares - state["shares"])
        shares_gain = shares * (new_spot - spot)
        call_gain = self.option(new_spot, day + 1).price - self.option(spot, day).price

        state["spot"] = new_spot
        state["shares"] = shares
        return shares_gain - call_gain - fee

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["spot"], state["shares"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Trade only to the edge of a band round delta."""
        spot, shares, day = seen[:, :3].T
        delta = self.option(spot, day).delta
        return shares.clip(delta - _RULE_TOLERANCE, delta + _RULE_TOLERANCE)
