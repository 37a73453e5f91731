"""These kernels are the layers of the built-in networks, with their backward passes, in float32.

A block is `nn.Linear`, `nn.LayerNorm` and `nn.ReLU`, as `nn.networks.torso` stacks them. The norm's weight and bias
are called its gain and shift. B counts rows, H hidden features, A actions and J cells.

With `fastmath` the compiler may reorder sums, so rearranging this code can change the last bits of its results.
"""

import numpy as np
from numpy import float32

from varq_torch.support.kernels import FAST, compiled

# This is the default `eps` of `nn.LayerNorm`.
_NORM_EPS = 1e-5

# With fewer rows than this, transposing the weights costs more than it saves.
_MANY_ROWS = 48

# OpenBLAS has a faster routine for products of up to so many multiplications.
_SMALL_PRODUCT = 10**6


@compiled(fastmath=FAST, error_model="numpy")
def linear(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return `rows @ weights.T`, which is `nn.Linear` without its bias.

    OpenBLAS is a fifth faster on a small product in which nothing is transposed, so many rows are taken in chunks.
    """
    count = len(rows)
    chunks_would_be_thin = weights.size * _MANY_ROWS * 2 > _SMALL_PRODUCT
    if count < _MANY_ROWS or chunks_would_be_thin:
        return rows @ weights.T

    transposed = np.empty(weights.shape[::-1], np.float32)
    product = np.empty((count, len(weights)), np.float32)
    for k in range(len(transposed)):
        for n in range(len(weights)):
            transposed[k, n] = weights[n, k]

    chunks = count // (_SMALL_PRODUCT // weights.size) + 1
    for chunk in range(chunks):
        first = count * chunk // chunks
        end = count * (chunk + 1) // chunks
        np.dot(rows[first:end], transposed, product[first:end])
    return product


@compiled(fastmath=FAST, error_model="numpy")
def block(
    features: np.ndarray, weights: np.ndarray, bias: np.ndarray, gain: np.ndarray, shift: np.ndarray, append_one: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply one block to `features` [B, inputs], and return the three arrays that `norm_relu` gives."""
    return norm_relu(linear(features, weights), bias, gain, shift, append_one)


@compiled(fastmath=FAST, error_model="numpy")
def add_state_rows(state_sums: np.ndarray, action_sums: np.ndarray) -> np.ndarray:
    """Add each row of `state_sums` [B, H] to its N rows of `action_sums` [B·N, H] in place, and return the latter."""
    actions_per_state = len(action_sums) // len(state_sums)
    for i in range(len(action_sums)):
        row = action_sums[i]
        state_row = state_sums[i // actions_per_state]
        for j in range(len(row)):
            row[j] += state_row[j]
    return action_sums


@compiled(fastmath=FAST, error_model="numpy", inline="always")  # As a call, it would round differently.
def norm_relu(
    sums: np.ndarray, bias: np.ndarray, gain: np.ndarray, shift: np.ndarray, append_one: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the `bias` to `sums` [B, H], and apply the layer norm and the ReLU. It overwrites `sums`.

    Returns:
        The outputs [B, H], with a last column of ones if `append_one`; the normalised sums [B, H]; and the inverse of
        each row's standard deviation [B]. The backward pass needs all three.
    """
    width = sums.shape[1]
    outputs = np.empty((len(sums), width + append_one), np.float32)
    scales = np.empty(len(sums), np.float32)  # It holds each row's mean first, and then its inverse deviation.

    # In three separate passes, no row has to wait for the sums of the row before it.
    for i in range(len(sums)):
        total = float32(0)
        for j in range(width):
            sums[i, j] += bias[j]
            total += sums[i, j]
        scales[i] = total / float32(width)

    for i in range(len(sums)):
        mean = scales[i]
        squares = float32(0)
        for j in range(width):
            sums[i, j] -= mean
            squares += sums[i, j] * sums[i, j]
        scales[i] = float32(1) / np.sqrt(squares / float32(width) + float32(_NORM_EPS))

    for i in range(len(sums)):
        scale = scales[i]
        outputs[i, -1] = 1  # Without `append_one`, the loop overwrites it.
        for j in range(width):
            sums[i, j] *= scale
            value = sums[i, j] * gain[j] + shift[j]
            outputs[i, j] = float32(0) if value < 0 else value
    return outputs, sums, scales


@compiled(fastmath=FAST, error_model="numpy")
def norm_relu_backward(
    gradient: np.ndarray, normalised: np.ndarray, outputs: np.ndarray, inverse_stds: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Turn the `gradient` [B, H] in the outputs of `norm_relu` into the gradient in its sums, in place.

    Returns:
        The gradients [3, H] in the bias, the gain and the shift.
    """
    width = gradient.shape[1]
    parameter_gradients = np.zeros((3, width), np.float32)
    bias_gradient = parameter_gradients[0]
    gain_gradient = parameter_gradients[1]
    shift_gradient = parameter_gradients[2]
    for i in range(len(gradient)):
        row = gradient[i]
        x = normalised[i]
        row_outputs = outputs[i]
        mean = float32(0)
        projection = float32(0)
        inverse_std = inverse_stds[i]

        # Go back through the ReLU, and the norm's gain and shift.
        for j in range(width):
            passed = row[j] if row_outputs[j] > 0 else float32(0)
            shift_gradient[j] += passed
            gain_gradient[j] += passed * x[j]
            row[j] = passed * gain[j]

        # Normalising removes the gradient's mean, and its component along the normalised row.
        for j in range(width):
            mean += row[j]
            projection += row[j] * x[j]
        mean = mean / float32(width)
        projection = projection / float32(width)
        for j in range(width):
            row[j] = (row[j] - mean - x[j] * projection) * inverse_std
            bias_gradient[j] += row[j]
    return parameter_gradients


@compiled(fastmath=FAST, error_model="numpy")
def action_values(hidden: np.ndarray, weights: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return the values [B, J] of some actions, without computing those of the others.

    Each action's weights meet only the rows that take it, in one matrix product.

    Args:
        hidden: [B, H + 1], the last hidden features.
        weights: [A, J, H + 1], of the head.
        actions: [B, J] for an action in each cell, or [B, 1] for one in all cells.
    """
    values = np.zeros((len(hidden), weights.shape[1]), np.float32)
    rows, counts = _rows_by_action(actions, len(weights))
    hidden_buffer = np.empty_like(hidden)
    for action, count in enumerate(counts):
        product = linear(_gather_rows(hidden, rows[action, :count], hidden_buffer), weights[action])
        for i in range(count):
            row = rows[action, i]
            if actions.shape[1] == 1:
                for j in range(product.shape[1]):
                    values[row, j] = product[i, j]
            else:
                for j in range(product.shape[1]):
                    values[row, j] += product[i, j] * float32(actions[row, j] == np.int32(action))
    return values


@compiled(fastmath=FAST, error_model="numpy")
def action_values_backward(
    gradient: np.ndarray, hidden: np.ndarray, weights: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Backpropagate the `gradient` [B, J] in `action_values`, for one action [B, 1] in each row.

    Returns:
        The gradient [B, H] in the hidden features, without their constant, and that [A, J, H + 1] in the `weights`.
    """
    hidden_gradient = np.empty((len(gradient), hidden.shape[1] - 1), np.float32)
    weight_gradient = np.zeros_like(weights)
    rows, counts = _rows_by_action(actions, len(weights))
    hidden_buffer = np.empty_like(hidden)
    gradient_buffer = np.empty_like(gradient)
    for action, count in enumerate(counts):
        if count:
            upstream = _gather_rows(gradient, rows[action, :count], gradient_buffer)
            np.dot(upstream.T, _gather_rows(hidden, rows[action, :count], hidden_buffer), weight_gradient[action])
            product = upstream @ weights[action]
            for i in range(count):
                row = rows[action, i]
                for k in range(hidden_gradient.shape[1]):
                    hidden_gradient[row, k] = product[i, k]
    return hidden_gradient, weight_gradient


@compiled(fastmath=FAST, error_model="numpy")
def _rows_by_action(actions: np.ndarray, action_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `rows` [A, B] and `counts` [A], where `rows[a, :counts[a]]` are the rows of `actions` that hold a."""
    rows = np.empty((action_count, len(actions)), np.uint64)
    counts = np.zeros(action_count, np.int64)
    holds = np.zeros((len(actions), action_count), np.uint8)
    for i in range(len(actions)):
        for j in range(actions.shape[1]):
            holds[i, np.uint64(actions[i, j])] = 1
        for action in range(action_count):
            rows[action, counts[action]] = i  # The next row overwrites it, unless the count moves on.
            counts[action] += holds[i, action]
    return rows, counts


@compiled(fastmath=FAST, error_model="numpy")
def _gather_rows(source: np.ndarray, rows: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """Return `source[rows]`, written into the start of `buffer` so that nothing is allocated."""
    for i, row in enumerate(rows):
        for k in range(source.shape[1]):
            buffer[i, k] = source[row, k]
    return buffer[: len(rows)]
