"""A hand rule for or-gym-inventory's Newsvendor, which acts on batches."""

import numpy as np
from scipy.stats import poisson


class NewsvendorRule:
    """This orders the critical fractile of a period's demand, until an order would come too late."""

    last_order = 34  # There are 40 periods, and an order takes five.

    def start(self, seen: np.ndarray) -> np.ndarray:
        price, cost, holding, penalty, demand = seen[:, :5].T
        self.amount = poisson.ppf((price - cost + penalty) / (price + penalty + holding), demand)
        self.period = -1
        return self.step(0.0, seen)

    def step(self, reward: float, seen: np.ndarray) -> np.ndarray:
        self.period += 1
        return (self.amount[:, None] * (self.period <= self.last_order)).astype(np.float32)
