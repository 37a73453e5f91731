"""The loss by which CVaR is learned."""

import numpy as np

from varq_torch.support.kernels import FAST, compiled

_STEADYING = 0.02  # in typical returns: smaller shortfalls pull no harder, or their noise would drown the rest


def shortfall_loss(
    prediction: np.ndarray, future: np.ndarray, discount: np.ndarray, offsets: np.ndarray, floor: float, typical: float
) -> tuple[float, np.ndarray]:
    """The loss of `prediction` against the returns `future`, both [B, J] less the `offsets`, and its slope.

    A cell sinks by how far this transition's shortfall passes its own: by 0 on average, if it is right.
    """
    offsets = offsets.astype(future.dtype)
    heights = np.maximum(offsets, floor * offsets)
    excess = (
        shortfalls(prediction + offsets, np.sort(future + discount[:, None] * offsets), heights, discount, floor)
        - heights
    )
    excess /= (np.abs(offsets) + _STEADYING * typical) * excess.size
    return float(np.abs(excess).sum()), excess


@compiled(fastmath=FAST, error_model="numpy")
def shortfalls(
    targets: np.ndarray, knots: np.ndarray, heights: np.ndarray, discount: np.ndarray, floor: float
) -> np.ndarray:
    """[B, K]: the expected shortfall at `targets`, where it is `discount` [B] times `heights` [J] at `knots` [B, J].

    The knots ascend. Between them it is straight. Above them its slope is 1, and below them `floor`; or if that is 0,
    the slope is 1 until it reaches 0.
    """
    out, last = np.empty_like(targets), len(heights) - 1
    for b in range(len(targets)):
        own, place = knots[b], 0
        for k in range(targets.shape[1]):
            target = targets[b, k]
            if target >= own[last]:
                out[b, k] = discount[b] * heights[last] + target - own[last]
            elif not target > own[0]:
                lowest, gap = discount[b] * heights[0], own[0] - target
                out[b, k] = lowest - floor * gap if floor else max(lowest - gap, 0.0)
            else:
                while place and own[place] >= target:  # targets nearly ascend, so the last place is near
                    place -= 1
                while place < last - 1 and own[place + 1] < target:
                    place += 1
                share = (target - own[place]) / (own[place + 1] - own[place])
                out[b, k] = discount[b] * (heights[place] + share * (heights[place + 1] - heights[place]))
    return out
