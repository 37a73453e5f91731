"""The compiled pieces of the built-in networks' forward and backward passes, in float32."""

import numpy as np

from varq_torch.support.kernels import FAST, compiled

_kernel = compiled(fastmath=FAST, error_model="numpy")
_f = np.float32
_NORM_EPS = 1e-5  # torch's


@_kernel
def norm_relu(
    sums: np.ndarray, bias: np.ndarray, gain: np.ndarray, shift: np.ndarray, out: np.ndarray, scales: np.ndarray
) -> None:
    """`out` = ReLU(LayerNorm(`sums` + `bias`)). Leaves the normalised rows in `sums`, and their `scales`."""
    width = sums.shape[1]
    for i in range(len(sums)):
        row, result, mean, squares = sums[i], out[i], _f(0), _f(0)
        for j in range(width):
            row[j] += bias[j]
            mean += row[j]
        mean /= _f(width)
        for j in range(width):
            row[j] -= mean
            squares += row[j] * row[j]
        scale = scales[i] = _f(1) / np.sqrt(squares / _f(width) + _f(_NORM_EPS))
        for j in range(width):
            row[j] *= scale
            value = row[j] * gain[j] + shift[j]
            result[j] = _f(0) if value < 0 else value


@_kernel
def norm_relu_backward(
    slope: np.ndarray, normalised: np.ndarray, out: np.ndarray, scales: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Turns `slope` from the gradient in `out` to that in the sums. Gives those in the bias, gain and shift."""
    width = slope.shape[1]
    gradients = np.zeros((3, width), np.float32)
    by_bias, by_gain, by_shift = gradients[0], gradients[1], gradients[2]
    for i in range(len(slope)):
        row, x, result, level, along, scale = slope[i], normalised[i], out[i], _f(0), _f(0), scales[i]
        for j in range(width):
            passed = row[j] if result[j] > 0 else _f(0)
            by_shift[j] += passed
            by_gain[j] += passed * x[j]
            row[j] = passed * gain[j]
        for j in range(width):
            level += row[j]
            along += row[j] * x[j]
        level, along = level / _f(width), along / _f(width)
        for j in range(width):
            row[j] = (row[j] - level - x[j] * along) * scale
            by_bias[j] += row[j]
    return gradients


@_kernel
def chosen_values(hidden: np.ndarray, weights: np.ndarray, bias: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """[B, J]: the value of `actions` [B, J], or [B, 1], from a head of `weights` [A, J, H] and `bias` [A, J]."""
    values = np.empty((len(hidden), weights.shape[1]), np.float32)
    stride = actions.shape[1] > 1
    for i in range(len(hidden)):
        for j in range(weights.shape[1]):
            action, total = np.uint64(actions[i, j * stride]), _f(0)
            for k in range(hidden.shape[1]):
                total += hidden[i, k] * weights[action, j, k]
            values[i, j] = total + bias[action, j]
    return values


@_kernel
def chosen_values_backward(
    slope: np.ndarray, hidden: np.ndarray, weights: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one action [B] a row: the gradients in `hidden`, and in the head [A, J, H + 1] with the bias last."""
    count, cells, width = weights.shape
    by_hidden, by_head = np.zeros((len(slope), width), np.float32), np.zeros((count, cells, width + 1), np.float32)
    for i in range(len(slope)):
        action = np.uint64(actions[i])
        for j in range(cells):
            pull = slope[i, j]
            for k in range(width):
                by_hidden[i, k] += pull * weights[action, j, k]
            for k in range(width):
                by_head[action, j, k] += pull * hidden[i, k]
            by_head[action, j, width] += pull
    return by_hidden, by_head
