"""The compiled pieces of the built-in networks' forward and backward passes, in float32."""

import numpy as np

from varq_torch.support.kernels import FAST, compiled

_kernel = compiled(fastmath=FAST, error_model="numpy")
_f = np.float32
_NORM_EPS = 1e-5  # torch's
_MANY_ROWS = 48  # for fewer, transposing the weights costs more than it saves
_SMALL_PRODUCT = 10**6  # multiplications


@_kernel
def times(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`rows @ weights.T`. OpenBLAS is a fifth faster if nothing is transposed and a product is small."""
    count = len(rows)
    if count < _MANY_ROWS or weights.size * _MANY_ROWS * 2 > _SMALL_PRODUCT:  # or the parts would be thin
        return rows @ weights.T
    turned = np.empty(weights.shape[::-1], np.float32)
    product = np.empty((count, len(weights)), np.float32)
    for k in range(len(turned)):
        for n in range(len(weights)):
            turned[k, n] = weights[n, k]
    parts = count // (_SMALL_PRODUCT // weights.size) + 1
    for part in range(parts):
        first = count * part // parts
        end = count * (part + 1) // parts
        np.dot(rows[first:end], turned, product[first:end])
    return product


@_kernel
def layer(
    features: np.ndarray, weights: np.ndarray, bias: np.ndarray, gain: np.ndarray, shift: np.ndarray, constant: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linear, LayerNorm and ReLU, then a `constant` 1 if asked. Also gives the normalised sums, and their scales."""
    return norm_relu(times(features, weights), bias, gain, shift, constant)


@_kernel
def joined(state: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Add each row of `state` [B, H] to its N rows of `own` [B·N, H]."""
    each = len(own) // len(state)
    for i in range(len(own)):
        row = own[i]
        shared = state[i // each]
        for j in range(len(row)):
            row[j] += shared[j]
    return own


@compiled(fastmath=FAST, error_model="numpy", inline="always")  # as a call it would round otherwise
def norm_relu(
    sums: np.ndarray, bias: np.ndarray, gain: np.ndarray, shift: np.ndarray, constant: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = sums.shape[1]
    out = np.empty((len(sums), width + constant), np.float32)
    scales = np.empty(len(sums), np.float32)
    for i in range(len(sums)):  # in three passes, no row waits for the sums of the one before
        total = _f(0)
        for j in range(width):
            sums[i, j] += bias[j]
            total += sums[i, j]
        scales[i] = total / _f(width)
    for i in range(len(sums)):
        mean = scales[i]
        squares = _f(0)
        for j in range(width):
            sums[i, j] -= mean
            squares += sums[i, j] * sums[i, j]
        scales[i] = _f(1) / np.sqrt(squares / _f(width) + _f(_NORM_EPS))
    for i in range(len(sums)):
        scale = scales[i]
        out[i, -1] = 1
        for j in range(width):
            sums[i, j] *= scale
            value = sums[i, j] * gain[j] + shift[j]
            out[i, j] = _f(0) if value < 0 else value
    return out, sums, scales


@_kernel
def norm_relu_backward(
    slope: np.ndarray, normalised: np.ndarray, out: np.ndarray, scales: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Turns `slope` from the gradient in `out` to that in the sums. Gives those in the bias, gain and shift."""
    width = slope.shape[1]
    gradients = np.zeros((3, width), np.float32)
    by_bias = gradients[0]
    by_gain = gradients[1]
    by_shift = gradients[2]
    for i in range(len(slope)):
        row = slope[i]
        x = normalised[i]
        result = out[i]
        level = _f(0)
        along = _f(0)
        scale = scales[i]
        for j in range(width):
            passed = row[j] if result[j] > 0 else _f(0)
            by_shift[j] += passed
            by_gain[j] += passed * x[j]
            row[j] = passed * gain[j]
        for j in range(width):
            level += row[j]
            along += row[j] * x[j]
        level = level / _f(width)
        along = along / _f(width)
        for j in range(width):
            row[j] = (row[j] - level - x[j] * along) * scale
            by_bias[j] += row[j]
    return gradients


@_kernel
def chosen_values(hidden: np.ndarray, weights: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """[B, J]: the value of `actions` [B, J], or [B, 1], from a head of `weights` [A, J, H].

    Each action's weights meet only the rows that take it, in one matrix product.
    """
    values = np.zeros((len(hidden), weights.shape[1]), np.float32)
    (rows, counts) = _grouped(actions, len(weights))
    taken = np.empty_like(hidden)
    for action, count in enumerate(counts):
        own = times(_take(hidden, rows[action, :count], taken), weights[action])
        for i in range(count):
            row = rows[action, i]
            if actions.shape[1] == 1:
                for j in range(own.shape[1]):
                    values[row, j] = own[i, j]
            else:
                for j in range(own.shape[1]):
                    values[row, j] += own[i, j] * _f(actions[row, j] == np.int32(action))
    return values


@_kernel
def chosen_values_backward(
    slope: np.ndarray, hidden: np.ndarray, weights: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one action [B, 1] a row: the gradients in `hidden`, less its constant, and in the head's `weights`."""
    by_hidden = np.empty((len(slope), hidden.shape[1] - 1), np.float32)
    by_head = np.zeros_like(weights)
    (rows, counts) = _grouped(actions, len(weights))
    taken = np.empty_like(hidden)
    pulls = np.empty_like(slope)
    for action, count in enumerate(counts):
        if count:
            pull = _take(slope, rows[action, :count], pulls)
            np.dot(pull.T, _take(hidden, rows[action, :count], taken), by_head[action])
            own = pull @ weights[action]
            for i in range(count):
                row = rows[action, i]
                for k in range(by_hidden.shape[1]):
                    by_hidden[row, k] = own[i, k]
    return by_hidden, by_head


@_kernel
def _grouped(actions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each action, the rows of `actions` that hold it, and how many they are."""
    rows = np.empty((count, len(actions)), np.uint64)
    counts = np.zeros(count, np.int64)
    holds = np.zeros((len(actions), count), np.uint8)
    for i in range(len(actions)):
        for j in range(actions.shape[1]):
            holds[i, np.uint64(actions[i, j])] = 1
        for action in range(count):
            rows[action, counts[action]] = i
            counts[action] += holds[i, action]
    return rows, counts


@_kernel
def _take(source: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    for i, row in enumerate(rows):
        for k in range(source.shape[1]):
            room[i, k] = source[row, k]
    return room[: len(rows)]
