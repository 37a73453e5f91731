"""The task `execution` is to sell a block of shares against price impact, after Almgren and Chriss (2000)."""

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.support.errors import check_positive, check_range

# Rewards are in thousands of dollars.
_REWARD_UNIT = 1000


class Execution(Task):
    """The agent observes (the share of the block that is left, step), and sells a part of that.

    The last slice sells all that is left. Rewards are marked to market.

    Args:
        sigma: The deviation of a day's change in the price, in dollars.
        impact: The temporary impact: what each share costs for each share a day that is being sold.
    """

    horizon = 20
    names = ("share left", "slice")
    BLOCK = 1e6  # This many shares are to be sold.
    DAYS = 0.25  # A slice lasts this long.
    SPREAD = 0.0625  # Each share that is sold costs so many dollars.
    LASTING = 2.5e-7  # Each share that is sold lowers the price by so many dollars for good.

    def __init__(self, sigma: float = 0.95, impact: float = 2.5e-6) -> None:
        check_positive("sigma", sigma)
        check_range("impact", impact, 0, 1)
        self.sigma = sigma
        self.impact = impact
        self.actions = Box(0, 1, (1,))

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"left": np.ones(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sell a slice, and return the change in the value of the rest, less the cost of trading."""
        part = np.where(state["step"] + 1 < self.horizon, action[:, 0], 1.0)
        sold = self.BLOCK * state["left"] * part
        state["left"] = state["left"] * (1 - part)

        price_change = self.sigma * self.DAYS**0.5 * rng.standard_normal(len(part)) - self.LASTING * sold
        holding_gain = self.BLOCK * state["left"] * price_change
        trading_cost = sold * (self.SPREAD + self.impact * sold / self.DAYS)
        return (holding_gain - trading_cost) / _REWARD_UNIT

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["left"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Sell equal slices."""
        slices_left = (self.horizon - seen[:, 1]).clip(1)
        return 1 / slices_left
