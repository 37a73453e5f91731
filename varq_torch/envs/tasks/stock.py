"""The task `stock` is to order inventory with lost sales and a lead time, after Zipkin (2008)."""

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.support.errors import check_count, check_positive

# The hand rule orders at most this multiple of the mean demand at a time.
_RULE_ORDER_CAP = 1.4


class Stock(Task):
    """The agent observes the shelf, each order under way, and the period, and chooses how much to order.

    Args:
        demand: The mean of a period's Poisson demand.
        lead: The periods until an order arrives.
        penalty: The cost of a lost sale. A unit that is left over costs 1.
        periods: The periods in an episode.
        most: The largest order.
    """

    def __init__(self, demand: float = 5, lead: int = 2, penalty: float = 9, periods: int = 30, most: int = 12) -> None:
        check_positive("demand", demand)
        check_positive("penalty", penalty)
        check_count("lead", lead, 1)
        check_count("periods", periods, 1)
        check_count("most", most, 1)
        self.demand = demand
        self.lead = lead
        self.penalty = penalty
        self.horizon = periods
        under_way = [f"due in {steps}" for steps in range(1, lead)]
        self.names = ["on the shelf", *under_way, "period"]
        self.actions = Discrete(most + 1)
        self._most = most

    def begin(self, count: int, rng: np.random.Generator) -> State:
        # Column 0 of the line is the shelf, and column k arrives in k periods.
        return {"line": np.full((count, self.lead), float(round(self.demand)))}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        surplus = state["line"][:, 0] - rng.poisson(self.demand, len(action))
        state["line"] = np.c_[state["line"][:, 1:], action]
        state["line"][:, 0] += np.maximum(surplus, 0)
        return np.where(surplus > 0, -surplus, self.penalty * surplus)

    def observe(self, state: State) -> list[np.ndarray]:
        return [*state["line"].T, state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Order up to a fixed level, with a cap on each order."""
        level = round(self.demand * (self.lead + 2))
        held_and_ordered = seen[:, :-1].sum(axis=1)
        cap = min(round(_RULE_ORDER_CAP * self.demand), self._most)
        return (level - held_and_ordered).clip(0, cap).astype(int)
