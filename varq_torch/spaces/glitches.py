"""Readings so wild that they must have no say in a scale."""

import numpy as np

_WILD = 50.0  # times the distance from the median within which nine in ten of the other readings lie
_MOST_NUMBERS = 2**21  # that are sorted to find those two


def without_glitches(columns: np.ndarray) -> np.ndarray:
    """`columns` [N, D] with the median in place of each wild reading; the same array if there is none."""
    if columns.dtype == np.uint8:
        return columns
    sample = columns[:: 1 + min(columns.size // _MOST_NUMBERS, len(columns) // 200)].astype(np.float64)
    centre = np.median(sample, axis=0)
    distances = np.sort(np.abs(sample - centre), axis=0)
    moved = np.count_nonzero(distances, axis=0)  # a rare flag is no glitch, so those on the median are left out
    usual = distances[len(sample) - 1 - np.maximum(moved // 10, moved > 1), np.arange(len(centre))]
    reach = _WILD * np.where(moved > 2, usual, np.maximum(np.abs(centre), 1e3))
    wild = (columns > centre + reach) | (columns < centre - reach)
    return np.where(wild, centre.astype(columns.dtype), columns) if wild.any() else columns
