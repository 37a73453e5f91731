"""Trading an asset whose price reverts to its mean. docs/reference/tasks.md states and credits the model."""

import math
from typing import Any

import gymnasium
import numpy as np

from varq_torch.support.errors import InputError

STEPS = 10
_LOT = 0.2
_MOST_TRADED, _MOST_HELD = 10, 25  # in lots, which keeps the inventory exact
_PERSISTENCE = math.exp(-0.2)
_NOISE = math.sqrt((1 - math.exp(-0.4)) / 4)
_TRADES = range(-_MOST_TRADED, _MOST_TRADED + 1)
_MASKS = {
    lots: np.array([abs(lots + trade) <= _MOST_HELD for trade in _TRADES], np.int8)
    for lots in range(-_MOST_HELD, _MOST_HELD + 1)
}


class TradingEnv(gymnasium.Env):
    """Observes (price, inventory, step). Action a trades (a − 10)·0.2 units; a masked one is cut to fit."""

    def __init__(self) -> None:
        low, high = np.array([[-10, -5, 0], [12, 5, STEPS]], np.float32)  # the price's deviation is under 0.5
        self.observation_space = gymnasium.spaces.Box(low, high)
        self.action_space = gymnasium.spaces.Discrete(len(_TRADES))
        self._price = 1.0
        self._lots = 0
        self._step = 0

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._price = 1.0
        self._lots = 0
        self._step = 0
        return self._observe()

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not 0 <= action < len(_TRADES):
            raise InputError(f"The action {action!r} is not in {self.action_space}.")
        if abs(lots := self._lots + int(action) - _MOST_TRADED) > _MOST_HELD:
            lots = _MOST_HELD if lots > 0 else -_MOST_HELD
        trade = (lots - self._lots) * _LOT
        reward = -self._price * trade - 0.005 * trade**2
        self._price = 1 + (self._price - 1) * _PERSISTENCE + _NOISE * self.np_random.standard_normal()
        self._lots, self._step = lots, self._step + 1
        if self._step == STEPS:
            reward += lots * _LOT * self._price - 0.5 * (lots * _LOT) ** 2
        observation, info = self._observe()
        return observation, reward, self._step >= STEPS, False, info

    def hand_rule(self, seen: np.ndarray) -> np.ndarray:
        """Do not trade. No simple rule that does has a better VaR."""
        return np.full(len(seen), _MOST_TRADED)

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        observation = np.array((self._price, self._lots * _LOT, self._step), np.float32)
        return observation, {"action_mask": _MASKS[self._lots].copy()}
