"""This module mirrors, on arrays, the steps of `Algorithm.forward` between the Q-function and the quantile loss.

B is the batch, A the number of actions and J that of cells. Values are [B, A, J] here, with the cells last.
"""

import numpy as np
import torch

from varq_torch._kernels.losses import expected_shortfalls
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.nn.scale import _MAX_SINH_ARGUMENT, KNEE, ReturnScale
from varq_torch.support.kernels import compiled


def encode_returns(scale: ReturnScale, returns: np.ndarray) -> np.ndarray:
    """Convert returns to the Q-function's units, as `ReturnScale.encode` does."""
    if not scale.compress:
        return returns / scale.unit
    size = np.abs(returns) * (1 / scale.typical)
    asinh = np.log(size + np.sqrt(size * size + 1))  # `np.arcsinh` is slower.
    return KNEE * np.copysign(asinh, returns)


def decode_values(scale: ReturnScale, values: np.ndarray) -> np.ndarray:
    """Convert values to the rewards' units, as `ReturnScale.decode` does. The result is a new array."""
    if not scale.compress:
        return values * scale.unit
    result = np.maximum(np.minimum(values * (1 / KNEE), _MAX_SINH_ARGUMENT), -_MAX_SINH_ARGUMENT)
    torch.from_numpy(result).sinh_()  # Without AVX-512, NumPy's sinh takes eight times as long.
    return np.multiply(result, scale.typical, out=result)


def shortfall_loss(
    algorithm: ShortfallQ, prediction: np.ndarray, returns: np.ndarray, discount: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the mean loss of `ShortfallQ._prediction_loss`, and its gradient [B, J].

    Args:
        algorithm: The algorithm, which has the offsets.
        prediction: [B, J], in the rewards' units.
        returns: [B, J], the reward plus the discounted next values, in the same units.
        discount: [B], which is 0 where an episode has ended.
    """
    offsets = algorithm.offsets.astype(returns.dtype)
    lower_slope = algorithm.surplus_weight
    allowed = np.maximum(offsets, lower_slope * offsets)
    knots = np.sort(returns + discount[:, None] * offsets)
    excess = expected_shortfalls(prediction + offsets, knots, allowed, discount, lower_slope) - allowed
    excess /= (np.abs(offsets) + algorithm.steadying * algorithm.scale.typical) * excess.size
    return float(np.abs(excess).sum()), excess


def greedy_actions(algorithm: Algorithm, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Return the actions that the algorithm's backup picks from `values` [B, A, J] under a `mask` [B, A].

    VaR-Q picks one in each cell, [B, J], as `functional.var_backup` does. IQN picks one for all cells, [B, 1], as
    `functional.iqn_backup` does.
    """
    if not isinstance(algorithm, IQN):
        return _greedy_in_each_cell(values, np.ones(values.shape[:2], bool) if mask is None else mask)

    scores = decode_values(algorithm.scale, np.sort(values)) @ algorithm.weights.numpy()
    if mask is not None:
        scores = np.where(mask, scores, -np.inf)
    return scores.argmax(axis=1)[:, None]


@compiled()
def _greedy_in_each_cell(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the first valid action [B, J] that has the highest value in each cell."""
    shape = (len(values), values.shape[2])
    actions = np.zeros(shape, np.int32)
    best = np.full(shape, -np.inf, values.dtype)
    for i in range(len(values)):
        for action in range(values.shape[1]):
            if mask[i, action]:
                for j in range(values.shape[2]):
                    value = values[i, action, j]
                    best_so_far = best[i, j]
                    # The actions ascend, so a maximum keeps the last winner. An `if` would take six times as long.
                    action_if_better = np.int32(np.int32(action) * np.int32(value > best_so_far))
                    actions[i, j] = max(actions[i, j], action_if_better)
                    best[i, j] = value if value > best_so_far else best_so_far
    return actions


@compiled()
def gather_actions(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return the values [B, J] of an action in each cell [B, J], or of one in all [B, 1], from `values` [B, A, J]."""
    gathered = np.empty((len(values), values.shape[2]), values.dtype)
    stride = actions.shape[1] > 1
    for i in range(len(values)):
        for j in range(values.shape[2]):
            gathered[i, j] = values[i, np.uint64(actions[i, j * stride]), j]
    return gathered


@compiled()
def between_cells(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Mirror `functional.between_cells` for ascending `values` [B, J], with shifts of uniform `draws` [B] less ½."""
    shifted = values.copy()
    for i in range(len(values)):
        row = values[i]
        result = shifted[i]
        shift = draws[i] - np.float32(0.5)
        moved = result[:-1] if shift > 0 else result[1:]  # The outer cell on that side stays.
        for j in range(len(moved)):
            moved[j] += shift * (row[j + 1] - row[j])
    return shifted


@compiled()
def add_rewards(values: np.ndarray, reward: np.ndarray, discount: np.ndarray, bounds: np.ndarray) -> None:
    """Turn next `values` [B, J] into reward + discount·value in place, after clipping them to their `bounds` [B, 2]."""
    for i in range(len(values)):
        low = np.float32(bounds[i, 0])
        high = np.float32(bounds[i, 1])
        row_reward = np.float32(reward[i])
        row_discount = discount[i]
        for j in range(values.shape[1]):
            # Unlike `min` and `max`, these comparisons are sure to keep a NaN.
            clipped = low if values[i, j] < low else values[i, j]
            clipped = high if clipped > high else clipped
            values[i, j] = clipped * row_discount + row_reward
