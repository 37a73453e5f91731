"""The compiled CPU kernels of the losses. `functional` has their definitions.

Summed over targets, the loss is piecewise quadratic in the prediction. So each row's targets are sorted
once, and each prediction then needs a search and a few running sums. Two choices keep that accurate:

* Beyond the band |δ| ≤ κ, sums of distances are built up from gaps between neighbours. No term is
  negative, so nothing cancels, however large the values.
* Within the band the error is divided by κ, which would magnify any cancellation. Its sums use positions
  in which every gap is clipped to κ. Distances within a band are unchanged, and no position exceeds K'·κ.
"""

import numba
import numpy as np

from varq_torch.support.kernels import FAST, compiled


@compiled(fastmath=FAST, error_model="numpy")
def quantile_loss_rows(
    prediction: np.ndarray,
    target: np.ndarray,
    levels: np.ndarray,
    kappa: float,
    curvature: float,
    loss: np.ndarray,
    slope: np.ndarray,
) -> float:
    """Fill `loss` and `slope` [B, K]: the mean over targets, and its derivative in the prediction.

    `prediction` is [B, K], `target` [B, K'] with ascending rows, and `levels` [B, K] or [1, K].
    `curvature` weighs the square of the error beyond the band: κ for the soft loss, 0 for Huber's.
    Returns the mean of `loss`.
    """
    width = prediction.shape[1]
    count = target.shape[1]
    one = np.uint64(1)  # unsigned indices spare Numba's check for negative ones
    inverse = 1 / kappa if kappa > 0 else 0.0
    padded = np.empty(count + 2)  # target i is at i + 1, and the ends are repeated
    under = np.zeros((count + 2, 2))
    over = np.zeros((count + 2, 2))
    band = np.zeros((count + 2, 3))
    rank = np.empty(width, np.uint64)
    for b in range(prediction.shape[0]):
        row = target[b]
        guess = prediction[b]
        level = levels[b % levels.shape[0]]
        for i in range(count):
            padded[i + 1] = row[i]
        padded[0], padded[count + 1] = row[0], row[count - 1]
        _running_sums(padded, kappa, inverse, under, over, band)
        _count_below(row, guess, rank)
        for k in range(width):
            x = np.float64(guess[k])
            split = rank[k]
            low = high = split  # the targets low + 1 .. high lie in the band
            down = up = down_slope = up_slope = 0.0
            if split > 0 and x - padded[split] <= kappa:
                low = _count_beyond(padded, x, -kappa, np.uint64(0), split)
                shift = (padded[split] - x) * inverse - band[split, 0]
                down, down_slope = _band(band, low, split, shift)
            if split < count and padded[split + one] - x <= kappa:
                high = _count_beyond(padded, x, kappa, split, np.uint64(count))
                shift = (padded[split + one] - x) * inverse - band[split + one, 0]
                up, up_slope = _band(band, split, high, shift)
            far, far_slope = _tail(under, low, float(low), x - padded[low] - kappa, kappa, curvature)
            down = kappa * down + far
            down_slope = far_slope - down_slope
            first = high + one
            far, far_slope = _tail(over, first, count - float(high), padded[first] - x - kappa, kappa, curvature)
            up = kappa * up + far
            up_slope = far_slope + up_slope
            weight = np.float64(level[k])
            loss[b, k] = (weight * up + (1 - weight) * down) / count
            slope[b, k] = ((1 - weight) * down_slope - weight * up_slope) / count
    return _mean(loss.ravel())


@compiled(fastmath=FAST)
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@numba.njit(inline="always")
def _running_sums(
    padded: np.ndarray, kappa: float, inverse: float, under: np.ndarray, over: np.ndarray, band: np.ndarray
) -> None:
    """Tabulate, at each target: Σd and Σd² over those under it and over it, and the band's sums."""
    count = np.uint64(len(padded) - 2)
    one = np.uint64(1)
    under1 = under2 = over1 = over2 = position = total = squares = passed = 0.0
    for step in range(len(padded) - 2):
        i = np.uint64(step) + one
        gap = padded[i] - padded[i - one]
        under2 += gap * (2 * under1 + passed * gap)
        under1 += passed * gap
        under[i, 0] = under1
        under[i, 1] = under2
        position += min(gap, kappa) * inverse
        total += position
        squares += position * position
        band[i, 0] = position
        band[i, 1] = total
        band[i, 2] = squares
        i = count + one - i
        gap = padded[i + one] - padded[i]
        over2 += gap * (2 * over1 + passed * gap)
        over1 += passed * gap
        over[i, 0] = over1
        over[i, 1] = over2
        passed += 1


@numba.njit(inline="always")
def _count_below(row: np.ndarray, guess: np.ndarray, rank: np.ndarray) -> None:
    """Bisect for all predictions in step: the searches are independent, so the processor overlaps them."""
    for k in range(len(guess)):
        rank[k] = 0
    left = len(row)
    while left > 1:
        half = np.uint64(left // 2)
        for k in range(len(guess)):
            rank[k] += half * np.uint64(row[rank[k] + half] < guess[k])
        left -= left // 2
    for k in range(len(guess)):
        rank[k] += np.uint64(row[rank[k]] < guess[k])


@numba.njit(inline="always")
def _count_beyond(padded: np.ndarray, x: float, edge: float, low: np.uint64, high: np.uint64) -> np.uint64:
    """The number of targets with target − x ≤ edge, known to lie in low..high."""
    while low < high:
        middle = (low + high + np.uint64(1)) >> np.uint64(1)
        inside = padded[middle] - x <= edge
        low = middle if inside else low
        high = high if inside else middle - np.uint64(1)
    return low


@numba.njit(inline="always")
def _band(band: np.ndarray, low: np.uint64, high: np.uint64, shift: float) -> tuple[float, float]:
    """Σ(δ/κ)²/2 and Σδ/κ over the targets low + 1 .. high, where δ/κ = position + shift."""
    count = float(high - low)
    total = band[high, 1] - band[low, 1]
    squares = band[high, 2] - band[low, 2]
    return (squares + shift * (2 * total + count * shift)) / 2, total + count * shift


@numba.njit(inline="always")
def _tail(
    sums: np.ndarray, nearest: np.uint64, count: float, excess: float, kappa: float, curvature: float
) -> tuple[float, float]:
    """Loss and slope of the `count` targets beyond the band, the nearest of them by `excess`."""
    total = sums[nearest, 0] + count * excess
    squares = sums[nearest, 1] + excess * (sums[nearest, 0] + total)
    return count * kappa / 2 + total + curvature * squares / 2, count + curvature * total


_f = np.float32


@compiled(fastmath=FAST, error_model="numpy")
def mean_weighted_loss(
    prediction: np.ndarray,
    target: np.ndarray,
    levels: np.ndarray,
    masses: np.ndarray,
    least: float,
    kappa: float,
    curvature: float,
) -> tuple[float, np.ndarray]:
    """The mean of `losses.weighted_quantile_loss` and its gradient, pair by pair.

    For a few dozen cells that is the fastest.
    """
    band = _f(kappa)
    bend = _f(curvature)
    inverse = _f(1 / max(kappa, 1e-30))
    rest = _f(1) - band * bend
    slope = np.zeros_like(prediction)
    costs = np.zeros(len(levels), np.float32)
    shares = _weights(levels, _f(least)) / _f(prediction.size * target.shape[1])
    for b in range(len(prediction)):
        guess = prediction[b]
        pulls = slope[b]
        for place, value in enumerate(target[b]):
            mass = masses[place]
            for k in range(len(levels)):
                error = value - guess[k]
                size = abs(error)
                weight = (levels[k] if error >= 0 else levels[k] - _f(1)) * mass
                inside = band if size > band else size
                beyond = size - inside
                pull = weight * ((inside * inverse if band else _f(size > 0)) + bend * beyond)
                costs[k] += pull * error + abs(weight) * beyond * rest  # twice the loss
                pulls[k] -= pull
        pulls *= shares
    return float((costs * shares).sum()) / 2, slope


@compiled(fastmath=False)  # it would inherit its caller's, and round otherwise
def _weights(levels: np.ndarray, least: np.float32) -> np.ndarray:
    return _f(1) / np.maximum(levels * (_f(1) - levels), least)


@compiled(fastmath=FAST, error_model="numpy")
def expected_shortfalls(
    targets: np.ndarray, knots: np.ndarray, heights: np.ndarray, discount: np.ndarray, floor: float
) -> np.ndarray:
    """`functional.expected_shortfall`, where the heights are `discount` [B] times `heights` [J]."""
    out = np.empty_like(targets)
    last = len(heights) - 1
    for b in range(len(targets)):
        own = knots[b]
        place = 0
        for k in range(targets.shape[1]):
            target = targets[b, k]
            if target >= own[last]:
                out[b, k] = discount[b] * heights[last] + target - own[last]
            elif not target > own[0]:
                lowest = discount[b] * heights[0]
                gap = own[0] - target
                out[b, k] = lowest - floor * gap if floor else max(lowest - gap, 0.0)
            else:
                while place and own[place] >= target:  # targets nearly ascend, so the last place is near
                    place -= 1
                while place < last - 1 and own[place + 1] < target:
                    place += 1
                share = (target - own[place]) / (own[place + 1] - own[place])
                out[b, k] = discount[b] * (heights[place] + share * (heights[place + 1] - heights[place]))
    return out
