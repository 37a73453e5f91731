"""Sell a position in the S&P 500 within three weeks. Learn from a log of 1999 to 2011, and test on 2012 to 2018.

docs/benchmarks.md explains the task and the result. It needs the extra `examples`, for the prices that `arch` ships.
"""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import tyro
from arch.data import sp500

import varq_torch

DAYS = 15
LOTS = 15
ALPHA = 0.1
SIZES = np.array([0, 1, 2, 3, 5, 8, 15])  # lots that may be sold on one day
SPREAD, IMPACT = 0.02, 2.0  # selling a share x of the position in a day costs SPREAD·x + IMPACT·x² percent of it

Rule = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # from the day, the last rewards and the observations


def windows(first_year: int, last_year: int) -> tuple[np.ndarray, np.ndarray]:
    """For each starting day: the next days' returns in percent, and the volatility known before each of them."""
    change = 100 * sp500.load()["Adj Close"].pct_change()
    volatility = change.ewm(span=20).std().shift(1)
    days = pd.DataFrame({"change": change, "volatility": volatility}).iloc[21:].loc[str(first_year) : str(last_year)]
    both = np.lib.stride_tricks.sliding_window_view(days.to_numpy(), DAYS, axis=0)
    return both[:, 0], both[:, 1]


def play(change: np.ndarray, volatility: np.ndarray, rule: Rule) -> pd.DataFrame:
    """A row for each step. The return is the proceeds less the position's first value, in percent of that."""
    held = np.full(len(change), LOTS)
    price = np.ones(len(change))
    reward = np.zeros(len(change))
    rows = []
    for day in range(DAYS):
        seen = {"held": held / LOTS, "days_left": np.full(len(held), DAYS - day), "volatility": volatility[:, day]}
        action = rule(day, reward, np.column_stack(list(seen.values())))
        sold = held if day == DAYS - 1 else np.minimum(SIZES[action], held)
        live = held > 0
        held = held - sold
        share = sold / LOTS
        reward = price * (held / LOTS * change[:, day] - SPREAD * share - IMPACT * share**2)
        price = price * (1 + change[:, day] / 100)
        step = {"episode": np.arange(len(held)), **seen, "action": action, "reward": reward, "terminated": held == 0}
        rows.append(pd.DataFrame(step)[live])
    return pd.concat(rows, ignore_index=True)


def record(period: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> pd.DataFrame:
    """One seller cannot move the index, so each stretch of history can be replayed with other sales."""
    change, volatility = (np.tile(each, (10, 1)) for each in period)
    idle = rng.random(len(change))  # some sellers dawdle, or the log would never show what a late sale costs
    chances = np.array([4, 3, 3, 2, 1, 1]) / 14

    def rule(day: int, reward: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return np.where(rng.random(len(seen)) < idle, 0, 1 + rng.choice(len(chances), len(seen), p=chances))

    return play(change, volatility, rule)


def learned(log: pd.DataFrame, **settings: Any) -> Rule:
    with tempfile.TemporaryDirectory() as out:
        policy = varq_torch.train(data=log, gamma=1, horizon=DAYS, alpha=ALPHA, holdout=0, out=out, **settings).policy()
    return lambda day, reward, seen: policy.step(reward, seen) if day else policy.start(seen)


def steady(size: int) -> Rule:
    return lambda day, reward, seen: np.full(len(seen), SIZES.tolist().index(size))


def returns(period: tuple[np.ndarray, np.ndarray], rule: Rule) -> np.ndarray:
    return play(*period, rule).groupby("episode")["reward"].sum().to_numpy()


def main(seeds: int = 3, steps: int = 5000) -> None:
    early = windows(1999, 2011)
    late = windows(2012, 2018)
    best = max(SIZES[1:].tolist(), key=lambda size: varq_torch.value_at_risk(returns(early, steady(size)), ALPHA))
    rules = {"Evenly over 15 days": steady(1), f"{best} lots a day, the best pace of the early years": steady(best)}
    for seed in range(seeds):
        log = record(early, np.random.default_rng(seed))
        rules[f"VaR-Q, seed {seed}"] = learned(log, seed=seed, steps=steps)
        rules[f"Risk-neutral, seed {seed}"] = learned(log, seed=seed, steps=steps, algo="iqn", distortion="neutral")

    # Windows overlap, so they are resampled in blocks of a quarter.
    count = len(late[0])
    rng = np.random.default_rng(0)
    samples = (rng.integers(count, size=(2000, count // 63, 1)) + np.arange(63)).reshape(2000, -1) % count
    reference = np.quantile(returns(late, steady(best))[samples], ALPHA, axis=1)
    print(f"{count} windows, of which {count // DAYS} do not overlap. VaR is at α = {ALPHA}, in percent.\n")
    print("| Policy | Early VaR | Late VaR | Less the best pace's, 95% | Late mean |\n| --- | --- | --- | --- | --- |")
    for name, rule in rules.items():
        before = returns(early, rule)
        after = returns(late, rule)
        low, high = np.quantile(np.quantile(after[samples], ALPHA, axis=1) - reference, [0.025, 0.975])
        figures = (f"{varq_torch.value_at_risk(each, ALPHA):.2f}" for each in (before, after))
        print("|", " | ".join([name, *figures, f"{low:.2f} to {high:.2f}", f"{after.mean():.2f}"]), "|")


if __name__ == "__main__":
    tyro.cli(main)
