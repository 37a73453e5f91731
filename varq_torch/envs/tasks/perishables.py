"""The task `perishables` is to order three products that spoil, and that share one truck."""

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.support.errors import check_count, check_positive, check_range

# Each of these has an entry for each product.
_PRODUCTS = ("milk", "salad", "fish")
_USUAL_DEMAND = np.array([40.0, 25.0, 15.0])
_PRICES = np.array([3.0, 5.0, 9.0])
_COSTS = np.array([1.8, 2.8, 5.5])
_LARGEST_ORDERS = np.array([100, 70, 45], np.float32)

# Demand is multiplied by these on the days of a week.
_WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.5, 0.7])

# Each product's log level of demand reverts to 0, with a shock of its own and one that all share.
_PERSISTENCE = 0.8
_LEVEL_SHOCK = 0.08

# At first the shelf holds these multiples of the usual demand, with one, two and three days left.
_FIRST_STOCK = np.array([0.0, 0.3, 0.8])

# A unit that spoils costs this, and so does a sale that is lost. The last stock is worth this share of its cost.
_DISPOSAL_COST = 0.3
_LOST_SALE_COST = 0.5
_CLOSING_SHARE = 0.7

# The hand rule orders this multiple of tomorrow's forecast and this one of the usual demand, less this share of the
# stock that today should leave. They were tuned for the VaR at 0.05.
_RULE_COVER = 1.01
_RULE_RESERVE = 0.45
_RULE_TRUST = 0.74


class Perishables(Task):
    """A shop orders milk, salad and fish each morning. An order comes the next morning, and keeps for three days.

    The agent observes each product's stock by the days that it has left, each one's level of demand, the weekly factors
    of today and tomorrow, and the day. The oldest stock sells first.

    Args:
        noise: The standard deviation of the logarithm of a day's demand, around its forecast.
        truck: The most that the three orders may add up to. Larger ones are all cut in the same proportion.
        days: The days in an episode.
    """

    names = (
        *(f"{product}, {days} left" for product in _PRODUCTS for days in ("1 day", "2 days", "3 days")),
        *(f"{product}'s level" for product in _PRODUCTS),
        "today's factor",
        "tomorrow's factor",
        "day",
    )
    amounts = _PRODUCTS

    def __init__(self, noise: float = 0.4, truck: float = 100.0, days: int = 28) -> None:
        check_range("noise", noise, 0, 10)
        check_positive("truck", truck)
        check_count("days", days, 1)
        self.noise = noise
        self.truck = truck
        self.horizon = days
        self.actions = Box(0, _LARGEST_ORDERS, (len(_PRODUCTS),))

    def begin(self, count: int, rng: np.random.Generator) -> State:
        shelf = np.outer(_USUAL_DEMAND, _FIRST_STOCK)  # [products, days left − 1]
        return {"shelf": np.tile(shelf, (count, 1, 1)), "level": np.zeros((count, len(_PRODUCTS)))}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Place the orders, sell for a day, throw away what has spoiled, and return the day's profit."""
        day = state["step"]
        load = action.sum(axis=1, keepdims=True) / self.truck
        order = action / np.maximum(load, 1)

        surprise = rng.lognormal(-(self.noise**2) / 2, self.noise, action.shape)
        demand = _WEEK[day % 7, None] * _USUAL_DEMAND * np.exp(state["level"]) * surprise
        unsold = _after_sales(state["shelf"], demand)
        sold = (state["shelf"] - unsold).sum(axis=2)

        profit = _PRICES * sold - _COSTS * order
        profit -= _DISPOSAL_COST * unsold[:, :, 0] + _LOST_SALE_COST * (demand - sold)
        self.record(waste=unsold[:, :, 0].sum(axis=1), lost_sales=(demand - sold).sum(axis=1))

        state["shelf"] = np.concatenate([unsold[:, :, 1:], order[:, :, None]], axis=2)
        shock = rng.standard_normal(action.shape) + rng.standard_normal((len(action), 1))
        state["level"] = _PERSISTENCE * state["level"] + _LEVEL_SHOCK * shock

        closing_value = _CLOSING_SHARE * state["shelf"].sum(axis=2) @ _COSTS
        return profit.sum(axis=1) + closing_value * (day == self.horizon - 1)

    def observe(self, state: State) -> list[np.ndarray]:
        day = state["step"]
        shelf = state["shelf"].reshape(len(day), -1)
        return [*shelf.T, *state["level"].T, _WEEK[day % 7], _WEEK[(day + 1) % 7], day]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Order up to a level that follows tomorrow's forecast."""
        return order_up_to(seen, _RULE_COVER, _RULE_RESERVE, _RULE_TRUST)


def order_up_to(seen: np.ndarray, cover: float, reserve: float, trust: float) -> np.ndarray:
    """Return the orders of the hand rule that has these three numbers, for a batch of observations."""
    shelf = seen[:, :9].reshape(-1, len(_PRODUCTS), 3)
    level = seen[:, 9:12]
    forecast_today = seen[:, 12, None] * _USUAL_DEMAND * np.exp(level)
    forecast_tomorrow = seen[:, 13, None] * _USUAL_DEMAND * np.exp(_PERSISTENCE * level)

    carried_over = _after_sales(shelf, forecast_today)[:, :, 1:].sum(axis=2)
    wanted = cover * forecast_tomorrow + reserve * _USUAL_DEMAND - trust * carried_over
    return wanted.clip(0, _LARGEST_ORDERS)


def _after_sales(shelf: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Return what is left of a `shelf` [episodes, products, ages] once the `demand` has taken the oldest first."""
    return (shelf.cumsum(axis=2) - demand[:, :, None]).clip(0, shelf)
