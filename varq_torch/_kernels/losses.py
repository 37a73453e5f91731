"""These kernels mirror `functional.quantile_loss` and `functional.expected_shortfall` on arrays. They need no torch.

The quantile loss of an error δ is quadratic in the zone |δ| ≤ κ, and has a linear and a quadratic term beyond it.
Summed over the targets, it is piecewise quadratic in the prediction. So `quantile_loss_rows` takes each row's targets
sorted, and each prediction then needs only a search and a few running sums. Two choices keep that accurate:

* Beyond the zone, sums of distances are built up from the gaps between neighbours. No term is negative, so nothing
  cancels, however large the values are.
* Within the zone the error is divided by κ, which would amplify any cancellation. Its sums use positions in which
  every gap is clipped to κ. Distances within a zone are unchanged, and no position exceeds K'·κ.

With `fastmath` the compiler may reorder sums, so rearranging this code can change the last bits of its results.
"""

import numba
import numpy as np
from numpy import float32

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
    """Compute `functional.quantile_loss` and its gradient in place, and return the mean loss.

    Args:
        prediction: [B, K].
        target: [B, K'], with ascending rows.
        levels: [B, K], or [1, K] for all rows.
        kappa: The half-width κ of the quadratic zone.
        curvature: The weight of the squared error beyond that zone: κ for the soft loss, and 0 for Huber's.
        loss: [B, K]. It receives each prediction's mean loss over its targets.
        slope: [B, K]. It receives the derivative of that loss in the prediction.
    """
    predictions = prediction.shape[1]
    targets = target.shape[1]
    one = np.uint64(1)  # Unsigned indices spare Numba's check for negative ones.
    inverse_kappa = 1 / kappa if kappa > 0 else 0.0
    padded = np.empty(targets + 2)  # Target i is at index i + 1, and the two ends are repeated.
    sums_below = np.zeros((targets + 2, 2))
    sums_above = np.zeros((targets + 2, 2))
    zone_sums = np.zeros((targets + 2, 3))
    ranks = np.empty(predictions, np.uint64)

    for b in range(prediction.shape[0]):
        row_targets = target[b]
        row_predictions = prediction[b]
        row_levels = levels[b % levels.shape[0]]
        for i in range(targets):
            padded[i + 1] = row_targets[i]
        padded[0] = row_targets[0]
        padded[targets + 1] = row_targets[targets - 1]
        _fill_running_sums(padded, kappa, inverse_kappa, sums_below, sums_above, zone_sums)
        _fill_ranks(row_targets, row_predictions, ranks)

        for k in range(predictions):
            x = np.float64(row_predictions[k])
            split = ranks[k]

            # The targets low + 1 .. split lie in the zone below x, and split + 1 .. high in the zone above it.
            low = high = split
            down = up = down_slope = up_slope = 0.0
            if split > 0 and x - padded[split] <= kappa:
                low = _count_up_to(padded, x, -kappa, np.uint64(0), split)
                shift = (padded[split] - x) * inverse_kappa - zone_sums[split, 0]
                down, down_slope = _inside_zone(zone_sums, low, split, shift)
            if split < targets and padded[split + one] - x <= kappa:
                high = _count_up_to(padded, x, kappa, split, np.uint64(targets))
                shift = (padded[split + one] - x) * inverse_kappa - zone_sums[split + one, 0]
                up, up_slope = _inside_zone(zone_sums, split, high, shift)

            far, far_slope = _beyond_zone(sums_below, low, float(low), x - padded[low] - kappa, kappa, curvature)
            down = kappa * down + far
            down_slope = far_slope - down_slope

            first = high + one
            count = targets - float(high)
            far, far_slope = _beyond_zone(sums_above, first, count, padded[first] - x - kappa, kappa, curvature)
            up = kappa * up + far
            up_slope = far_slope + up_slope

            level = np.float64(row_levels[k])
            loss[b, k] = (level * up + (1 - level) * down) / targets
            slope[b, k] = ((1 - level) * down_slope - level * up_slope) / targets
    return _mean(loss.ravel())


@compiled(fastmath=FAST)
def _mean(values: np.ndarray) -> float:
    """Return the mean of a vector, summed in float64."""
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@numba.njit(inline="always")
def _fill_running_sums(
    padded: np.ndarray,
    kappa: float,
    inverse_kappa: float,
    sums_below: np.ndarray,
    sums_above: np.ndarray,
    zone_sums: np.ndarray,
) -> None:
    """Fill three tables that have a row for each of the `padded` targets.

    `sums_below` and `sums_above` get Σd and Σd², over the distances d to the targets on that side. `zone_sums` gets
    the target's clipped position p in units of κ, and Σp and Σp² up to it.
    """
    targets = np.uint64(len(padded) - 2)
    one = np.uint64(1)
    below = below_squares = above = above_squares = 0.0
    position = positions = position_squares = passed = 0.0
    for step in range(len(padded) - 2):
        # One pass moves up from the lowest target.
        i = np.uint64(step) + one
        gap = padded[i] - padded[i - one]
        below_squares += gap * (2 * below + passed * gap)
        below += passed * gap
        sums_below[i, 0] = below
        sums_below[i, 1] = below_squares

        position += min(gap, kappa) * inverse_kappa
        positions += position
        position_squares += position * position
        zone_sums[i, 0] = position
        zone_sums[i, 1] = positions
        zone_sums[i, 2] = position_squares

        # The other moves down from the highest.
        i = targets + one - i
        gap = padded[i + one] - padded[i]
        above_squares += gap * (2 * above + passed * gap)
        above += passed * gap
        sums_above[i, 0] = above
        sums_above[i, 1] = above_squares
        passed += 1


@numba.njit(inline="always")
def _fill_ranks(targets: np.ndarray, predictions: np.ndarray, ranks: np.ndarray) -> None:
    """Fill `ranks` [K] with the number of the ascending `targets` that lie below each prediction.

    All the bisections advance in step. They are independent, so the processor overlaps them.
    """
    for k in range(len(predictions)):
        ranks[k] = 0
    left = len(targets)
    while left > 1:
        half = np.uint64(left // 2)
        for k in range(len(predictions)):
            ranks[k] += half * np.uint64(targets[ranks[k] + half] < predictions[k])
        left -= left // 2
    for k in range(len(predictions)):
        ranks[k] += np.uint64(targets[ranks[k]] < predictions[k])


@numba.njit(inline="always")
def _count_up_to(padded: np.ndarray, x: float, edge: float, low: np.uint64, high: np.uint64) -> np.uint64:
    """Return the number of targets with target − x ≤ `edge`, which is known to lie from `low` to `high`."""
    while low < high:
        middle = (low + high + np.uint64(1)) >> np.uint64(1)
        counted = padded[middle] - x <= edge
        low = middle if counted else low
        high = high if counted else middle - np.uint64(1)
    return low


@numba.njit(inline="always")
def _inside_zone(zone_sums: np.ndarray, low: np.uint64, high: np.uint64, shift: float) -> tuple[float, float]:
    """Return Σ(δ/κ)²/2 and Σδ/κ over the targets low + 1 .. high, where δ/κ is a target's position plus `shift`."""
    count = float(high - low)
    total = zone_sums[high, 1] - zone_sums[low, 1]
    squares = zone_sums[high, 2] - zone_sums[low, 2]
    return (squares + shift * (2 * total + count * shift)) / 2, total + count * shift


@numba.njit(inline="always")
def _beyond_zone(
    sums: np.ndarray, nearest: np.uint64, count: float, excess: float, kappa: float, curvature: float
) -> tuple[float, float]:
    """Return the summed loss and slope of `count` targets beyond one side of the zone, the nearest by `excess`."""
    total = sums[nearest, 0] + count * excess
    squares = sums[nearest, 1] + excess * (sums[nearest, 0] + total)
    return count * kappa / 2 + total + curvature * squares / 2, count + curvature * total


@compiled(fastmath=FAST, error_model="numpy")
def mean_weighted_loss(
    prediction: np.ndarray,
    target: np.ndarray,
    levels: np.ndarray,
    masses: np.ndarray,
    min_variance: float,
    kappa: float,
    curvature: float,
) -> tuple[float, np.ndarray]:
    """Return the mean of `varq_torch.losses.weighted_quantile_loss`, and its gradient [B, K] in the predictions.

    It visits every pair of a prediction and a target, which is the fastest way for a few dozen cells.

    Args:
        prediction: [B, K], in float32 like the other arrays.
        target: [B, K'], in any order.
        levels: [K].
        masses: [K'], the targets' weights.
        min_variance: The loss at level τ is divided by τ·(1 − τ), or by this if it is more.
        kappa: The half-width κ of the quadratic zone.
        curvature: The weight of the squared error beyond that zone.
    """
    zone = float32(kappa)
    bend = float32(curvature)
    inverse_kappa = float32(1 / max(kappa, 1e-30))
    linear_part = float32(1) - zone * bend  # It is what slope·error lacks of twice the loss, for each unit beyond κ.
    slope = np.zeros_like(prediction)
    doubled_costs = np.zeros(len(levels), np.float32)
    level_weights = _balance_weights(levels, float32(min_variance)) / float32(prediction.size * target.shape[1])

    for b in range(len(prediction)):
        row_predictions = prediction[b]
        row_slopes = slope[b]
        for index, value in enumerate(target[b]):
            mass = masses[index]
            for k in range(len(levels)):
                error = value - row_predictions[k]
                size = abs(error)
                weight = (levels[k] if error >= 0 else levels[k] - float32(1)) * mass
                inside = zone if size > zone else size
                beyond = size - inside
                zone_slope = inside * inverse_kappa if zone else float32(size > 0)
                error_slope = weight * (zone_slope + bend * beyond)
                doubled_costs[k] += error_slope * error + abs(weight) * beyond * linear_part
                row_slopes[k] -= error_slope
        row_slopes *= level_weights
    return float((doubled_costs * level_weights).sum()) / 2, slope


@compiled(fastmath=False)  # Otherwise it would inherit its caller's fastmath, and round differently.
def _balance_weights(levels: np.ndarray, min_variance: np.float32) -> np.ndarray:
    """Return the weight [K] that `varq_torch.losses.balance_levels` gives each level."""
    return float32(1) / np.maximum(levels * (float32(1) - levels), min_variance)


@compiled(fastmath=FAST, error_model="numpy")
def expected_shortfalls(
    targets: np.ndarray, knots: np.ndarray, heights: np.ndarray, discount: np.ndarray, lower_slope: float
) -> np.ndarray:
    """Return `functional.expected_shortfall` [B, K].

    Args:
        targets: [B, K].
        knots: [B, J], with ascending rows.
        heights: [J], the shortfall at each knot before it is discounted.
        discount: [B], which multiplies each row's heights.
        lower_slope: The slope below the knots. If it is 0, the slope there is 1 until the shortfall reaches 0.
    """
    shortfalls = np.empty_like(targets)
    last = len(heights) - 1
    for b in range(len(targets)):
        row_knots = knots[b]
        j = 0  # The targets nearly ascend, so each search starts where the last one ended.
        for k in range(targets.shape[1]):
            target = targets[b, k]
            if target >= row_knots[last]:
                shortfalls[b, k] = discount[b] * heights[last] + target - row_knots[last]
            elif not target > row_knots[0]:  # A NaN comes here too, and passes through.
                lowest = discount[b] * heights[0]
                gap = row_knots[0] - target
                shortfalls[b, k] = lowest - lower_slope * gap if lower_slope else max(lowest - gap, 0.0)
            else:
                while j and row_knots[j] >= target:
                    j -= 1
                while j < last - 1 and row_knots[j + 1] < target:
                    j += 1
                fraction = (target - row_knots[j]) / (row_knots[j + 1] - row_knots[j])
                shortfalls[b, k] = discount[b] * (heights[j] + fraction * (heights[j + 1] - heights[j]))
    return shortfalls
