"""The pieces of `Algorithm.forward`, on float32 arrays."""

from typing import Any

import numpy as np
import torch

from varq_torch._kernels.losses import expected_shortfalls
from varq_torch.algorithms.iqn import IQN
from varq_torch.nn.scale import KNEE, ReturnScale
from varq_torch.support.kernels import compiled


def encoded(scale: ReturnScale, returns: np.ndarray) -> np.ndarray:
    if not scale.compress:
        return returns / scale.unit
    size = np.abs(returns) * (1 / scale.typical)
    return KNEE * np.copysign(np.log(size + np.sqrt(size * size + 1)), returns)  # np.arcsinh is slower


def decoded(scale: ReturnScale, values: np.ndarray) -> np.ndarray:
    if not scale.compress:
        return values * scale.unit
    angles = np.maximum(np.minimum(values * (1 / KNEE), 30), -30)
    torch.from_numpy(angles).sinh_()  # without AVX-512, NumPy's takes eight times as long
    return np.multiply(angles, scale.typical, out=angles)


def shortfall_loss(
    algorithm: Any, prediction: np.ndarray, future: np.ndarray, discount: np.ndarray
) -> tuple[float, np.ndarray]:
    """`ShortfallQ`'s, and its gradient. `prediction` and `future` [B, J] are in the rewards' units."""
    offsets = algorithm.offsets.astype(future.dtype)
    floor = algorithm.surplus_weight
    heights = np.maximum(offsets, floor * offsets)
    knots = np.sort(future + discount[:, None] * offsets)
    excess = expected_shortfalls(prediction + offsets, knots, heights, discount, floor) - heights
    excess /= (np.abs(offsets) + algorithm.steadying * algorithm.scale.typical) * excess.size
    return float(np.abs(excess).sum()), excess


def next_actions(algorithm: Any, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """The choice in `next_value`: from `values` [B, actions, J], an action for each cell or for all, [B, J or 1]."""
    if not isinstance(algorithm, IQN):
        return _greedy_at_each_level(values, np.ones(values.shape[:2], bool) if mask is None else mask)
    worth = decoded(algorithm.scale, np.sort(values)) @ algorithm.weights.numpy()
    return (worth if mask is None else np.where(mask, worth, -np.inf)).argmax(axis=1)[:, None]


@compiled()
def _greedy_at_each_level(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    shape = len(values), values.shape[2]
    actions = np.zeros(shape, np.int32)
    best = np.full(shape, -np.inf, values.dtype)
    for i in range(len(values)):
        for action in range(values.shape[1]):
            if mask[i, action]:
                for j in range(values.shape[2]):  # a conditional store of the action would take six times as long
                    own = values[i, action, j]
                    top = best[i, j]
                    actions[i, j] = max(actions[i, j], np.int32(np.int32(action) * np.int32(own > top)))
                    best[i, j] = own if own > top else top
    return actions


@compiled()
def chosen(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """[B, J] from `values` [B, actions, J], for an action in each cell [B, J] or for one in all [B, 1]."""
    chosen = np.empty((len(values), values.shape[2]), values.dtype)
    stride = actions.shape[1] > 1
    for i in range(len(values)):
        for j in range(values.shape[2]):
            chosen[i, j] = values[i, np.uint64(actions[i, j * stride]), j]
    return chosen


@compiled()
def between_cells(values: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """Each ascending row of `values`, read up to half a cell higher or lower."""
    shifted = values.copy()
    for i in range(len(values)):
        row = values[i]
        result = shifted[i]
        shift = luck[i] - np.float32(0.5)
        moved = result[:-1] if shift > 0 else result[1:]
        for j in range(len(moved)):
            moved[j] += shift * (row[j + 1] - row[j])
    return shifted


@compiled()
def add_rewards(values: np.ndarray, reward: np.ndarray, discount: np.ndarray, least: float, most: float) -> None:
    """Turn next `values` [B, J], held within their bounds, into returns."""
    low = np.float32(least)
    high = np.float32(most)
    for i in range(len(values)):
        paid = reward[i]
        share = discount[i]
        for j in range(values.shape[1]):
            held = low if values[i, j] < low else values[i, j]
            values[i, j] = (high if held > high else held) * share + paid
