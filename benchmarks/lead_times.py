"""Hand rules for the two environments of or-gym-inventory that have lead times. Each counts its own steps."""

from typing import Any

import numpy as np
from scipy.stats import poisson


class NewsvendorRule:
    """This orders the critical fractile of a period's demand, until an order would come too late."""

    last_order = 34  # There are 40 periods, and an order takes five.

    def start(self, seen: np.ndarray) -> np.ndarray:
        price, cost, holding, penalty, demand = seen[:5]
        self.amount = poisson.ppf((price - cost + penalty) / (price + penalty + holding), demand)
        self.period = -1
        return self.step(0.0, seen)

    def step(self, reward: float, seen: np.ndarray) -> np.ndarray:
        self.period += 1
        return np.array([self.amount if self.period <= self.last_order else 0], np.float32)


class SupplyChainRule:
    """Each of three stages orders the mean demand just in time, in the periods when its first stock leaves a need."""

    demand = 20
    first_order = 2
    last_orders = np.array([26, 21, 11])

    def start(self, seen: np.ndarray) -> np.ndarray:
        self.period = -1
        return self.step(0.0, seen)

    def step(self, reward: float, seen: Any) -> np.ndarray:
        self.period += 1
        return self.demand * ((self.first_order <= self.period) & (self.period <= self.last_orders))
