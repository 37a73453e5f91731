"""Fund the margin account of an oil hedge, on real prices, and backtest it against a treasurer's band rule.

Run `python examples/margin.py`, which needs the extra `examples`. The prices are the US Energy Information
Administration's daily spot prices of West Texas Intermediate, as Kevin Sheppard's `arch` package ships them. The task
follows Miller and Orr (1966), and its costs are made up.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import tyro
from arch.data import wti
from gymnasium.spaces import Discrete

import varq_torch

ALPHA = 0.05
SPLIT = ("2004-01-01", "2010-01-01")

# A producer is short $50 million of oil, so it pays margin when the price rises. Balances are in millions of dollars.
CHANGES = wti.load()["DCOILWTICO"].dropna().pct_change().dropna()
FLOWS = -50 * CHANGES.to_numpy()
VOLATILITY = 50 * np.sqrt((CHANGES**2).ewm(alpha=0.06).mean().to_numpy())
BALANCES = np.array([1, 1.5, 2, 3, 4, 5.5, 7.5, 10])
FIRST_BALANCE = 3.0

# Costs are in thousands of dollars: for a wire, for a million that lies idle for a day, and for an emergency million.
WIRE_COST = 0.3
IDLE_COST = 0.16
EMERGENCY_COST = 8.0


class Margin(varq_torch.HistoryEnv):
    """Each evening for a month, the treasurer leaves the account alone, or wires it to one of eight balances."""

    horizon = 21
    actions = Discrete(1 + len(BALANCES))
    days = CHANGES.index
    lookback = 30  # The estimate of the volatility needs so many days.
    names = ("balance", "volatility", "last flow", "day of the month")
    choices = ("leave", *(f"wire to {balance:g}" for balance in BALANCES))

    def begin(self, day: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"balance": np.full(len(day), FIRST_BALANCE)}

    def move(self, state: dict[str, np.ndarray], action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        wires = action > 0
        evening = np.where(wires, BALANCES[action - 1], state["balance"])
        morning = evening + FLOWS[state["day"] + 1]
        borrowed = np.maximum(-morning, 0)
        state["balance"] = morning + borrowed
        self.record(wires=wires, emergency_loans=borrowed > 0)
        return -WIRE_COST * wires - IDLE_COST * evening - EMERGENCY_COST * borrowed

    def observe(self, state: dict[str, np.ndarray]) -> list[np.ndarray]:
        day = state["day"]
        return [state["balance"], VOLATILITY[day], FLOWS[day], state["step"]]


def band_rule(low: float, target: float, high: float, power: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the rule that wires to the `target` once the balance leaves a band. All scale with volatility**power."""

    def band(seen: np.ndarray) -> np.ndarray:
        balance = seen[:, 0]
        unit = seen[:, 1] ** power
        nearest = np.abs(BALANCES - target * unit[:, None]).argmin(axis=1)
        is_inside = (low * unit <= balance) & (balance <= high * unit)
        return np.where(is_inside, 0, 1 + nearest)

    return band


def earlier_returns(rule: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return what a rule earns from every first day before the test period."""
    env = Margin()
    day = np.arange(env.lookback, env.days.searchsorted(SPLIT[1]) - env.horizon)
    rng = np.random.default_rng(0)
    state = env.begin(day, rng)
    env = env.resized(len(day))
    returns = np.zeros(len(day))
    for step in range(env.horizon):
        state.update(day=day + step, step=np.full(len(day), step))
        returns += env.move(state, rule(np.column_stack(env.observe(state))), rng)
    return returns


def tuned_band(risk: str = "var") -> Callable[[np.ndarray], np.ndarray]:
    """Return the band with the best VaR or CVaR on the years that a run has for training and calibration."""

    def score(numbers: tuple[float, float, float, float]) -> float:
        returns = np.sort(earlier_returns(band_rule(*numbers)))
        tail = returns[: int(ALPHA * len(returns)) + 1]
        return tail[-1] if risk == "var" else tail.mean()

    grid = product((1, 1.5, 2, 2.5, 3, 4), (2, 2.5, 3, 3.5, 4, 5, 6), (4, 5, 6, 8), (0, 0.25, 0.5, 0.75, 1))
    bands = [(low, target, high, power) for low, target, high, power in grid if low < target < high]
    return band_rule(*max(bands, key=score))


def main(effort: float = 1.0, limit: float | None = None, seed: int = 0) -> None:
    """Train on 1986 to 2003, calibrate on 2004 to 2009, and write the page of a backtest on the years from 2010."""
    run = varq_torch.train(Margin, alpha=ALPHA, limit=limit, split=SPLIT, effort=effort, seed=seed, progress=True)
    print(run.report)
    print(varq_torch.compare({"band": varq_torch.batched(tuned_band()), "VaR-Q": run}))


if __name__ == "__main__":
    tyro.cli(main)
