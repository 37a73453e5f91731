"""One-line hand rules for the tasks of finance and operations. Each has a few settings to choose from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from varq_torch.envs.arrays import Batch
from varq_torch.envs.registry import TASKS

Rule = Callable[[Any, np.ndarray, np.ndarray | None], np.ndarray]  # from the task, observations and last rewards


def _band(width: float, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    delta = task.option(seen[:, 0].astype(float), seen[:, 2])[1]
    return seen[:, 1].clip(delta - width, delta + width)


def _constant(share: float, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    return np.full(len(seen), share)


def _up_to(level: int, most: int, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    return (level - seen[:, :-1].sum(axis=1)).clip(0, most)


RULES: dict[str, dict[str, Rule]] = {
    "hedge": {f"band {width:g}": partial(_band, width) for width in (0, 0.025, 0.05, 0.075, 0.1)},
    "gamma": {f"share {share:g}": partial(_constant, share) for share in (0, 0.4, 0.5, 0.6, 0.7, 1)},
    "wealth": {f"place {place:g}": partial(_constant, place) for place in (0, 0.02, 0.04, 0.07, 0.1, 0.2)},
    "stock": {
        f"up to {level}, at most {most}": partial(_up_to, level, most) for level in range(18, 23) for most in (6, 7, 8)
    },
}


def returns_of(name: str, arguments: dict[str, Any], rule: Rule, episodes: int, seed: int) -> np.ndarray:
    env = Batch(TASKS[name], episodes, **arguments)
    seen, reward, total = env.reset(seed=seed)[0], None, np.zeros(episodes)
    for _ in range(env.task.horizon):
        seen, reward, *_ = env.step(rule(env.task, seen, reward))
        total += reward
    return total
