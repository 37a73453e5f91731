"""Storing power, selling shares, and buying reinsurance. docs/reference/tasks.md states and credits the models."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from varq_torch.envs.arrays import State, Task
from varq_torch.support.errors import check_positive, check_range

_BUMPS = ((4, 2.5, -18), (8.5, 1.5, 22), (13.5, 2, -14), (19, 1.8, 38))  # of a day's prices: hour, width, height
_CAPACITY = 2.0
_RATE = 0.5
_EFFICIENCY = 0.93
_WEAR = 4.0


class Battery(Task):
    """Observes (price, charge, step). It sells, waits or buys; or, if `continuous`, trades any amount up to that."""

    horizon = 48
    names = ("price", "charge", "half-hour")
    choices = ("sell", "wait", "buy")

    def __init__(self, continuous: bool = False, sigma: float = 0.15, jump: float = 0.02) -> None:
        check_positive("sigma", sigma)
        check_range("jump", jump, 0, 1)
        self.sigma = sigma
        self.jump = jump
        self.actions = Box(-1, 1, (1,)) if continuous else Discrete(3)
        hours = np.arange(self.horizon + 1) / 2
        self.usual = 50 + sum(height * np.exp(-(((hours - at) / width) ** 2)) for at, width, height in _BUMPS)

    def price(self, state: State) -> np.ndarray:
        return np.take(self.usual, state["step"], mode="clip") * np.exp(state["excess"])

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"excess": 0.25 * rng.standard_normal(count), "charge": np.zeros(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        price = self.price(state)
        count = len(action)
        power = action[:, 0] if isinstance(self.actions, Box) else action - 1
        charge = (state["charge"] + _RATE * power).clip(0, _CAPACITY)
        bought = (charge - state["charge"]).clip(min=0)
        sold = (state["charge"] - charge).clip(min=0)
        spike = np.where(rng.random(count) < self.jump, rng.normal(1, 0.5, count), 0)
        state.update(charge=charge, excess=0.8 * state["excess"] + self.sigma * rng.standard_normal(count) + spike)
        return sold * (price * _EFFICIENCY - _WEAR) - bought * price / _EFFICIENCY

    def observe(self, state: State) -> list[np.ndarray]:
        return [self.price(state), state["charge"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Trade by the clock: fill up in the two cheap spells of a usual day, and sell at its two peaks."""
        buying, selling = (np.isin(seen[:, 2], np.add.outer(each, range(4))) for each in ((6, 25), (15, 36)))
        power = 1 * buying - selling
        return power if isinstance(self.actions, Box) else power + 1

    def mask(self, state: State) -> np.ndarray | None:
        if isinstance(self.actions, Box):
            return None
        after = state["charge"][:, None] + _RATE * np.arange(-1, 2)
        return (after >= 0) & (after <= _CAPACITY)


class Execution(Task):
    """Observes (the share of the block that is left, step), and sells a part of that. The last slice sells all."""

    horizon = 20
    names = ("share left", "slice")
    BLOCK, DAYS = 1e6, 0.25  # shares, and the length of a slice
    SPREAD, LASTING = 0.0625, 2.5e-7  # dollars a share, and the fall in the price for each share that is sold

    def __init__(self, sigma: float = 0.95, impact: float = 2.5e-6) -> None:
        check_positive("sigma", sigma)
        check_range("impact", impact, 0, 1)
        self.sigma = sigma
        self.impact = impact
        self.actions = Box(0, 1, (1,))

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"left": np.ones(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        part = np.where(state["step"] + 1 < self.horizon, action[:, 0], 1.0)
        sold = self.BLOCK * state["left"] * part
        state["left"] = state["left"] * (1 - part)
        change = self.sigma * self.DAYS**0.5 * rng.standard_normal(len(part)) - self.LASTING * sold
        return (self.BLOCK * state["left"] * change - sold * (self.SPREAD + self.impact * sold / self.DAYS)) / 1000

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["left"], state["step"]]

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Sell equal slices."""
        return 1 / (self.horizon - seen[:, 1]).clip(1)


class Insurer(Task):
    """Observes (surplus, year), and picks a treaty and the share of its surplus in equities. Ruin ends the episode.

    The treaties are none, cover for a catastrophe, half of all claims, and a stop loss.
    """

    horizon = 10
    names = ("surplus", "year")
    choices = ("none", "catastrophe", "half", "stop loss")
    LOADINGS = (0, 1.6, 1.17, 1.9)  # each treaty's price, over what it is expected to pay

    def __init__(self, catastrophe: float = 0.15) -> None:
        check_range("catastrophe", catastrophe, 0, 1)
        self.catastrophe = catastrophe
        self.actions = Dict(equity=Box(0, 1, (1,)), treaty=Discrete(4))
        self.prices = self._expected_cover() * self.LOADINGS

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"surplus": np.full(count, 100.0)}

    def move(self, state: State, action: Any, rng: np.random.Generator) -> np.ndarray:
        count = len(state["surplus"])
        treaty = action["treaty"]
        claims = rng.gamma(64, 70 / 64, count)
        disaster = _disaster(rng.random(count))
        disaster *= rng.random(count) < self.catastrophe
        equities = np.expm1(rng.normal(0.07 - 0.18**2 / 2, 0.18, count))
        income = state["surplus"] * (0.02 + action["equity"][:, 0] * (equities - 0.02)) + 90 - self.prices[treaty]
        gain = income - claims - disaster + np.choose(treaty, _cover(claims, disaster))
        state["surplus"] = state["surplus"] + gain
        return gain

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["surplus"], state["step"]]

    def rule(self, seen: np.ndarray) -> dict[str, np.ndarray]:
        """Always buy cover for a catastrophe, and hold a fifth in equities."""
        return {"equity": np.full((len(seen), 1), 0.2), "treaty": np.full(len(seen), 1)}

    def ended(self, state: State) -> np.ndarray:
        return state["surplus"] <= 0

    def _expected_cover(self) -> np.ndarray:
        from scipy.special import gammaincinv

        levels = (np.arange(400) + 0.5) / 400
        claims = gammaincinv(64, levels)[:, None] * 70 / 64
        disasters = _disaster(levels)
        calm, struck = (np.mean(_cover(claims, each), axis=(1, 2)) for each in (0 * disasters, disasters))
        return calm + self.catastrophe * (struck - calm)


def _disaster(level: np.ndarray) -> np.ndarray:
    """The quantiles of a Pareto loss with a cap."""
    return np.minimum(30 / np.sqrt(1 - level), 300)


def _cover(claims: np.ndarray, disaster: np.ndarray) -> list[np.ndarray]:
    """What each treaty pays."""
    total = claims + disaster
    return [0 * total, (disaster - 15).clip(min=0) + 0 * total, total / 2, (total - 80).clip(0, 400)]
