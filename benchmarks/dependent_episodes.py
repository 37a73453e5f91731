"""Environments whose episodes are not independent draws, with their true VaR and CVaR. No action matters in them."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

import varq_torch
from varq_torch.support.returns import Distribution

Draw = Callable[[np.random.Generator, int], np.ndarray]  # a reset's reward for each of so many rows
ROWS = 200


class Rows(gymnasium.vector.VectorEnv):
    single_observation_space = Discrete(1)
    single_action_space = Discrete(1)
    num_envs = ROWS

    def __init__(self, draw: Draw) -> None:
        self.draw = draw

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        return np.zeros(ROWS, int), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict]:
        return np.zeros(ROWS, int), self.draw(self.np_random, ROWS), np.ones(ROWS, bool), np.zeros(ROWS, bool), {}


class Regime(gymnasium.Env):
    """A level of this `size` lasts `length` episodes on average, whatever their seeds."""

    observation_space = Discrete(1)
    action_space = Discrete(1)

    def __init__(self, size: float, length: float) -> None:
        self.size = size
        self.length = length
        self.level: float | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        if self.level is None or self.np_random.random() < 1 / self.length:
            self.level = self.size * self.np_random.normal()
        return 0, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        return 0, (self.level or 0.0) + self.np_random.normal(), True, False, {}


def _rows(draw: Draw) -> tuple[Any, Draw]:
    return partial(Rows, draw), draw


def _regime(size: float, length: float) -> tuple[Any, Draw]:
    return partial(Regime, size, length), lambda rng, rows: rng.normal(0, np.hypot(1, size), rows)


TASKS = {
    "Rows share a normal shock": _rows(lambda rng, rows: rng.normal() + rng.normal(size=rows)),
    "Rows share a crash of 20, once in 40": _rows(
        lambda rng, rows: rng.normal(size=rows) - 20 * (rng.random() < 0.025)
    ),
    "Rows differ: the last 4% lose 10": _rows(
        lambda rng, rows: rng.normal(size=rows) - 10 * (np.arange(rows) >= 0.96 * rows)
    ),
    "A carried level of 1, for 3 episodes": _regime(1, 3),
    "A carried level of 0.3, for 30 episodes": _regime(0.3, 30),
    "A carried level of 0.2, for 300 episodes": _regime(0.2, 300),
    "A carried level of 1, for 300 episodes": _regime(1, 300),
}


def bounds(task: str, alpha: float, samples: int, episodes: int = 2000) -> list[tuple[list[float | None], float]]:
    """For VaR and then CVaR: the bound of each sample, and the truth."""
    (make, draw) = TASKS[task]
    rng = np.random.default_rng(0)
    truth = Distribution.of(np.concatenate([draw(rng, ROWS) for _ in range(100_000)]))
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        varq_torch.train(make, horizon=1, gamma=1, alpha=alpha, steps=2000, calibration=0, episodes=0, out=out)
        # As a test environment it is made anew for each sample, and so carries nothing from one to the next.
        reports = [varq_torch.evaluate(out, test_env=make, seed=seed, episodes=episodes) for seed in range(samples)]
    return [
        ([each.var_lower_bound for each in reports], truth.var(alpha)),
        ([each.cvar_lower_bound for each in reports], truth.cvar(alpha)),
    ]
