"""The task `trading` is to trade an asset whose price reverts to its mean. It is a plain Gymnasium environment."""

import math

import gymnasium
import numpy as np

from varq_torch.support.errors import InputError

STEPS = 10

# Trades and the inventory are counted in lots of this many units, which keeps the inventory exact.
_LOT = 0.2
_MAX_TRADED_LOTS = 10
_MAX_HELD_LOTS = 25
_TRADES = range(-_MAX_TRADED_LOTS, _MAX_TRADED_LOTS + 1)

# The price is an Ornstein-Uhlenbeck process round 1. A step keeps this share of its distance, and adds this noise.
_PERSISTENCE = math.exp(-0.2)
_NOISE = math.sqrt((1 - math.exp(-0.4)) / 4)

# These multiply the square of each trade, and the square of the inventory that is left at the end.
_TRADE_COST = 0.005
_INVENTORY_PENALTY = 0.5

# For each inventory in lots, these are the trades that keep it within its limit.
_MASKS = {
    lots: np.array([abs(lots + trade) <= _MAX_HELD_LOTS for trade in _TRADES], np.int8)
    for lots in range(-_MAX_HELD_LOTS, _MAX_HELD_LOTS + 1)
}


class TradingEnv(gymnasium.Env):
    """The agent observes (price, inventory, step). Action a buys (a − 10)·0.2 units, and a masked one is cut to fit."""

    def __init__(self) -> None:
        # The price's deviation is under 0.5, so it never nears its limits.
        low = np.array([-10, -5, 0], np.float32)
        high = np.array([12, 5, STEPS], np.float32)
        self.observation_space = gymnasium.spaces.Box(low, high)
        self.action_space = gymnasium.spaces.Discrete(len(_TRADES))
        self._price = 1.0
        self._lots = 0
        self._step = 0

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._price = 1.0
        self._lots = 0
        self._step = 0
        return self._observation(), self._info()

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict]:
        """Trade at the present price, and draw the next. The last step also pays for the inventory."""
        if not 0 <= action < len(_TRADES):
            raise InputError(f"The action {action!r} is not in {self.action_space}.")
        lots = self._lots + int(action) - _MAX_TRADED_LOTS
        if lots > _MAX_HELD_LOTS:
            lots = _MAX_HELD_LOTS
        elif lots < -_MAX_HELD_LOTS:
            lots = -_MAX_HELD_LOTS

        trade = (lots - self._lots) * _LOT
        reward = -self._price * trade - _TRADE_COST * trade**2
        self._price = 1 + (self._price - 1) * _PERSISTENCE + _NOISE * self.np_random.standard_normal()
        self._lots = lots
        self._step += 1

        if self._step == STEPS:
            inventory = lots * _LOT
            reward += inventory * self._price - _INVENTORY_PENALTY * inventory**2
        return self._observation(), reward, self._step >= STEPS, False, self._info()

    def hand_rule(self, seen: np.ndarray) -> np.ndarray:
        """Do not trade. No simple rule that does has a better VaR."""
        return np.full(len(seen), _TRADES.index(0))

    def _observation(self) -> np.ndarray:
        return np.array((self._price, self._lots * _LOT, self._step), np.float32)

    def _info(self) -> dict[str, np.ndarray]:
        return {"action_mask": _MASKS[self._lots].copy()}
