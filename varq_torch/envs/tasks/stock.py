"""Lost sales with a lead time, after Zipkin (2008). docs/reference/tasks.md states the model."""

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.arrays import State, Task
from varq_torch.support.errors import check_count, check_positive


class Stock(Task):
    """Observes the shelf, each order under way, and the period. The action is the order."""

    def __init__(self, demand: float = 5, lead: int = 2, penalty: float = 9, periods: int = 30, most: int = 12) -> None:
        check_positive("demand", demand)
        check_positive("penalty", penalty)
        for name, value in (("lead", lead), ("periods", periods), ("most", most)):
            check_count(name, value, 1)
        self.demand = demand
        self.lead = lead
        self.penalty = penalty
        self.horizon = periods
        self.names = ["on the shelf", *(f"due in {steps}" for steps in range(1, lead)), "period"]
        self.actions = Discrete(most + 1)
        self._most = most

    def begin(self, count: int, rng: np.random.Generator) -> State:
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
        short = round(self.demand * (self.lead + 2)) - seen[:, :-1].sum(axis=1)
        return short.clip(0, min(round(1.4 * self.demand), self._most)).astype(int)
