"""The task `battery` is to trade stored power over a day of spiky prices."""

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.support.errors import check_positive, check_range

# A usual day's price is this base plus bell-shaped bumps, each given as (hour, width in hours, height).
_BASE_PRICE = 50
_BUMPS = ((4, 2.5, -18), (8.5, 1.5, 22), (13.5, 2, -14), (19, 1.8, 38))

# The price is the usual one times exp(excess). The excess starts with this deviation, and keeps this share each step.
_FIRST_DEVIATION = 0.25
_PERSISTENCE = 0.8

# A spike adds a normal number with this mean and deviation to the excess.
_SPIKE_MEAN = 1
_SPIKE_DEVIATION = 0.5

_CAPACITY = 2.0  # The battery holds this many MWh.
_RATE = 0.5  # At most this many MWh move in a step.
_EFFICIENCY = 0.93  # This share is left after charging, and again after discharging.
_WEAR = 4.0  # Each MWh that is sold costs this.

# The hand rule buys or sells at the full rate in these steps.
_BUYING_STEPS = (6, 7, 8, 9, 25, 26, 27, 28)
_SELLING_STEPS = (15, 16, 17, 18, 36, 37, 38, 39)


class Battery(Task):
    """The agent observes (price, charge, step), and sells, waits or buys in each half-hour.

    Args:
        continuous: If True, the action is any rate from selling at −1 to buying at 1.
        sigma: The deviation of each step's change in the log price.
        jump: The probability of a spike in a step.
    """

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
        bumps = [height * np.exp(-(((hours - hour) / width) ** 2)) for hour, width, height in _BUMPS]
        self.usual = _BASE_PRICE + np.asarray(sum(bumps))

    def price(self, state: State) -> np.ndarray:
        return np.take(self.usual, state["step"], mode="clip") * np.exp(state["excess"])

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"excess": _FIRST_DEVIATION * rng.standard_normal(count), "charge": np.zeros(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Trade at the present price, draw the next one, and return the trade's cash flow."""
        count = len(action)
        price = self.price(state)

        power = action[:, 0] if isinstance(self.actions, Box) else action - 1
        charge = (state["charge"] + _RATE * power).clip(0, _CAPACITY)
        bought = (charge - state["charge"]).clip(min=0)
        sold = (state["charge"] - charge).clip(min=0)
        state["charge"] = charge

        spikes = rng.random(count) < self.jump
        spike = np.where(spikes, rng.normal(_SPIKE_MEAN, _SPIKE_DEVIATION, count), 0)
        state["excess"] = _PERSISTENCE * state["excess"] + self.sigma * rng.standard_normal(count) + spike
        return sold * (price * _EFFICIENCY - _WEAR) - bought * price / _EFFICIENCY

    def observe(self, state: State) -> list[np.ndarray]:
        return [self.price(state), state["charge"], state["step"]]

    def mask(self, state: State) -> np.ndarray | None:
        """Forbid selling when the battery is empty, and buying when it is full."""
        if isinstance(self.actions, Box):
            return None
        charge_after = state["charge"][:, None] + _RATE * np.arange(-1, 2)
        return (charge_after >= 0) & (charge_after <= _CAPACITY)

    def rule(self, seen: np.ndarray) -> np.ndarray:
        """Trade by the clock: fill up in the two cheap spells of a usual day, and sell at its two peaks."""
        step = seen[:, 2]
        power = np.isin(step, _BUYING_STEPS).astype(int) - np.isin(step, _SELLING_STEPS)
        if isinstance(self.actions, Box):
            return power
        return power + 1
