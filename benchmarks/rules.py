"""One-line hand rules for the tasks of finance and operations. Each has a few settings to choose from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np

import varq_torch  # noqa: F401  (it registers the tasks)

Rule = Callable[[Any, np.ndarray, np.ndarray], np.ndarray]  # from the task, observations and the returns so far


def _band(width: float, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    delta = task.option(seen[:, 0].astype(float), seen[:, 2])[1]
    return seen[:, 1].clip(delta - width, delta + width)


def _constant(share: float, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    return np.full(len(seen), share)


def _up_to(level: int, most: int, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    return (level - seen[:, :-1].sum(axis=1)).clip(0, most)


def _against_price(size: float, task: Any, seen: np.ndarray, _: Any) -> np.ndarray:
    wanted = size * (1 - seen[:, 0]) * np.minimum(1, (9 - seen[:, 2]) / 3)
    return (10 + 5 * (wanted - seen[:, 1])).round().clip(0, 20).astype(int)


RULES: dict[str, dict[str, Rule]] = {
    "hedge": {f"band {width:g}": partial(_band, width) for width in (0, 0.025, 0.05, 0.075, 0.1)},
    "gamma": {f"share {share:g}": partial(_constant, share) for share in (0, 0.4, 0.5, 0.6, 0.7, 1)},
    "wealth": {f"place {place:g}": partial(_constant, place) for place in (0, 0.02, 0.04, 0.07, 0.1, 0.2)},
    "stock": {
        f"up to {level}, at most {most}": partial(_up_to, level, most) for level in range(18, 23) for most in (6, 7, 8)
    },
    "trading": {f"size {size:g}": partial(_against_price, size) for size in (0, 1, 2, 4, 8)},
}


def returns_of(name: str, arguments: dict[str, Any], rule: Rule, episodes: int, seed: int) -> np.ndarray:
    rows = min(episodes, 2000)
    env = gymnasium.make_vec(f"varq_torch/{name}-v0", rows, **arguments)
    rounds = np.zeros((episodes // rows, rows))
    for number, total in enumerate(rounds):
        seen = env.reset(seed=seed * episodes + number * rows)[0]
        over = np.zeros(1, bool)
        while not over.any():  # all episodes are equally long
            seen, reward, over, *_ = env.step(rule(getattr(env, "task", None), seen, total))
            total += reward
    return rounds.ravel()
