"""`policies.ways` and `Quantiles`, in one kernel."""

from functools import cache
from typing import Any

import numpy as np

from varq_torch.policies.ways import Fallback, Markov, Smooth, Target
from varq_torch.policies.ways.fallback import NEAR_MISS
from varq_torch.support.kernels import FAST, compiled
from varq_torch.support.levels import Grid

_TARGET, _FALLBACK, _SMOOTH, _MARKOV = range(4)
_KINDS: dict[type, int] = {Target: _TARGET, Fallback: _FALLBACK, Smooth: _SMOOTH, Markov: _MARKOV}
_NONE, _NO_CELLS = np.zeros(0), np.zeros(0, np.int64)


def knows(way: Any) -> bool:
    return type(way) in _KINDS


def decide(
    way: Any,
    grid: Grid,
    offsets: np.ndarray | None,
    values: np.ndarray,
    valid: np.ndarray,
    targets: np.ndarray,
    cells: Any,
) -> tuple[np.ndarray, ...]:
    kind, weights = _KINDS[type(way)], _weights(grid)
    if kind == _MARKOV and way.weights is not None:
        worth = (values * way.weights).sum(axis=2)
    else:
        worth = _means(values, weights) if offsets is None else values[:, :, -1] - offsets[-1]
    blur = (way.ladder, way.band, way.mean_weight) if kind == _SMOOTH else (_NONE, 1.0, 0.0)
    given = (
        np.array(targets, float, order="C"),
        _NO_CELLS if cells is None else cells,
        _NONE if offsets is None else offsets,
    )
    return _decide(kind, values, np.ascontiguousarray(valid), worth, *given, weights, *grid.eighths, *blur)


@cache
def _weights(grid: Grid) -> np.ndarray:
    return np.ones(grid.cells) if grid.masses is None else grid.cells * grid.masses


@compiled(fastmath=FAST)
def _means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    means = np.empty(values.shape[:2])
    for i in range(len(values)):
        for action in range(values.shape[1]):
            total = 0.0
            for j in range(values.shape[2]):
                total += values[i, action, j] * weights[j]
            means[i, action] = total / values.shape[2]
    return means


@compiled(error_model="numpy")
def _decide(
    kind: int, values: np.ndarray, valid: np.ndarray, worth: np.ndarray, targets: np.ndarray, cells: np.ndarray,
    offsets: np.ndarray, weights: np.ndarray, low: int, high: int, ladder: np.ndarray, band: float, mean_weight: float,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    actions, aimed, best = np.zeros(targets.shape, np.int64), targets.copy(), np.empty(values.shape[2])
    regret = np.empty_like(worth)
    for i in range(len(values)):
        best[:], most = -np.inf, -np.inf
        for action in range(values.shape[1]):
            if valid[i, action]:
                most = max(most, worth[i, action])
                for j in range(len(best)):
                    best[j] = values[i, action, j] if values[i, action, j] > best[j] else best[j]
        for action in range(values.shape[1]):
            regret[i, action] = most - worth[i, action]
        plain = np.sort(best - offsets) if len(offsets) else best
        spread = max(plain[high] - plain[low], (plain[-1] - plain[0]) / 4, 1e-6 * abs(plain[0]) + 1e-30)
        for k in range(targets.shape[1]):
            if len(cells) and np.isnan(targets[i, k]):
                targets[i, k] = best[cells[i]]
            target, top, cell, rung = targets[i, k], -np.inf, 0, 0
            while best[cell] < min(target, best[-1]):
                cell += 1
            while rung < len(ladder) - 1 and best[0] + spread * ladder[rung] < target:
                rung += 1
            aimed[i, k] = best[cell] if kind <= _FALLBACK else target
            for action in range(values.shape[1]):
                if kind == _SMOOTH:
                    score = _blurred(
                        values[i, action], weights, best[0] + spread * ladder[rung], spread, band, mean_weight
                    )
                elif kind == _MARKOV or (kind == _FALLBACK and target > best[-1] + NEAR_MISS * spread):
                    score = worth[i, action]
                elif kind == _FALLBACK and target <= best[0]:
                    score = worth[i, action] if values[i, action, 0] >= target else -np.inf
                else:
                    score = values[i, action, cell]
                if valid[i, action] and score > top:
                    top, actions[i, k] = score, action
    return actions, targets, aimed, regret


@compiled(fastmath=FAST, error_model="numpy")
def _blurred(
    values: np.ndarray, weights: np.ndarray, target: float, spread: float, band: float, mean_weight: float
) -> float:
    score, inverse, weight = 0.0, 1 / (band * spread), mean_weight / spread
    for j in range(len(values)):
        above = values[j] - target
        x = min(max(above * inverse + 1, -2.0), 2.0)
        score += (x - x * abs(x) / 4 + weight * above) * weights[j]
    return score
