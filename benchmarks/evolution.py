"""An evolution strategy: a plain rival wherever the simulator is cheap. It is scored by the risk measure itself."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch import ArrayEnv

HIDDEN, PAIRS, TAIL = 12, 16, 25  # units; mirrored pairs in a generation; episodes beyond α that each plays
NOISE, STEP = 0.02, 0.03  # the best of three settings, on another seed


class _Shared:
    """A generator whose draws repeat for each member of the population. The size is its methods' last argument."""

    def __init__(self, rng: np.random.Generator, members: int) -> None:
        self._rng = rng
        self._members = members

    def __getattr__(self, name: str) -> Any:
        return lambda *given: np.tile(getattr(self._rng, name)(*given[:-1], given[-1] // self._members), self._members)


class Evolution:
    """One hidden layer, which sees the observation and the return so far. Discrete actions are taken as ordered."""

    def __init__(self, task: ArrayEnv, risk: str, alpha: float, seed: int) -> None:
        self.task = task
        self._risk = risk
        self._alpha = alpha
        self._rng = np.random.default_rng(seed)
        inputs = task.reset()[0].shape[1] + 1
        self._width = int(np.prod(task.actions.shape or 1))
        self._first = (inputs + 1) * HIDDEN
        self.weights = np.r_[self._rng.normal(0, inputs**-0.5, self._first), np.zeros((HIDDEN + 1) * self._width)]
        self._centre = np.zeros(inputs)
        self._scale = np.ones(inputs)
        self._seen = list[np.ndarray]()

    def returns(self, population: np.ndarray, episodes: int, rng: np.random.Generator) -> np.ndarray:
        """[members, episodes], on the same draws for all."""
        members = len(population)
        task = self.task
        space = self.task.actions
        first, second = np.split(population.astype(np.float32), [self._first], axis=1)
        first = first.reshape(members, HIDDEN, -1)
        second = second.reshape(members, self._width, -1)
        shared: Any = _Shared(rng, members)
        state = task.begin(members * episodes, shared)
        total = np.zeros(members * episodes)
        self._seen = []
        for step in range(task.horizon):
            state["step"] = np.full(len(total), step)
            seen = np.array([*task.observe(state), total], np.float32)
            self._seen.append(seen[:, ::16].copy())
            seen = ((seen - np.float32(self._centre[:, None])) / np.float32(self._scale[:, None])).reshape(
                -1, members, episodes
            )
            hidden = np.tanh(first[:, :, 1:] @ seen.swapaxes(0, 1) + first[:, :, :1])
            share = (0.5 + (second[:, :, 1:] @ hidden + second[:, :, :1]) / 2).clip(0, 1)
            share = share.swapaxes(1, 2).reshape(len(total), -1)
            action = (share[:, 0] * (space.n - 1)).round() if isinstance(space, Discrete) else share
            total += task.move(state, action, shared)
        return total.reshape(members, episodes)

    def measure(self, returns: np.ndarray) -> np.ndarray:
        """VaR is averaged over the ranks round it, which is less noisy."""
        ranked = np.sort(returns)
        count = round(self._alpha * returns.shape[1])
        return ranked[:, slice(count) if self._risk == "cvar" else slice(count - 8, count + 9)].mean(axis=1)

    def train(self, seconds: float) -> None:
        """For so much processor time. Adam's step falls to 0 over it."""
        begun = time.process_time()
        moments = np.zeros((2, len(self.weights)))
        episodes = round(TAIL / self._alpha)
        self.returns(self.weights[None] + self._noise(), episodes, self._rng)
        seen = np.concatenate(self._seen, axis=1)
        self._centre = seen.mean(axis=1)
        self._scale = np.where(seen.std(axis=1) > 0, seen.std(axis=1), 1)
        for number, left in enumerate(_time_left(begun, seconds), 1):
            noise = self._noise()
            ranks = self.measure(self.returns(self.weights + noise, episodes, self._rng)).argsort().argsort()
            slope = (ranks - ranks.mean()) @ noise
            moments += [0.1 * (slope - moments[0]), 0.01 * (slope**2 - moments[1])]
            self.weights += STEP * left * moments[0] / (1 - 0.9**number) / np.sqrt(moments[1] / (1 - 0.99**number))

    def _noise(self) -> np.ndarray:
        half = NOISE * self._rng.standard_normal((PAIRS, len(self.weights)))
        return np.r_[half, -half]


def _time_left(begun: float, seconds: float) -> Iterator[float]:
    while (left := 1 - (time.process_time() - begun) / seconds) > 0:
        yield left
