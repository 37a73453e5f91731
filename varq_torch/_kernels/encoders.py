"""This module mirrors `nn.encoders.Encoder`, for an encoder that has no weights of its own."""

from typing import NamedTuple

import numpy as np
from torch import nn

from varq_torch.nn import Encoder
from varq_torch.support.kernels import compiled

# This repeats the constant of `nn.encoders`, since Numba's cache would not notice a change in another file.
_LINEAR_RANGE = 3


class _OneHotPart(NamedTuple):
    """A one-hot part encodes some discrete columns of an observation."""

    columns: slice
    features: int
    first_features: np.ndarray  # [columns], the feature at which each column's block begins

    def encode(self, flat: np.ndarray) -> list[np.ndarray]:
        """Return the features [B, features] of flat observations [B, D], as the only item of a list."""
        one_hot = np.zeros((len(flat), self.features), np.float32)
        hot_features = flat[:, self.columns].astype(np.int64) + self.first_features
        one_hot[np.arange(len(flat))[:, None], hot_features] = 1
        return [one_hot]


class _NumericPart(NamedTuple):
    """A numeric part standardises some columns, squashes them softly, and adds their sines and cosines."""

    columns: slice
    frequencies: list[int]
    mean: np.ndarray
    deviation: np.ndarray

    def encode(self, flat: np.ndarray) -> list[np.ndarray]:
        """Return the blocks [B, ...] of features of flat observations [B, D], in order."""
        if len(flat) == 1 and flat.dtype == np.float32:  # For one row, NumPy would spend its time on being called.
            return [_encode_one_row(flat[0, self.columns], self.mean, self.deviation, len(self.frequencies))]

        numbers = _LINEAR_RANGE * np.arcsinh((flat[:, self.columns] - self.mean) / (_LINEAR_RANGE * self.deviation))
        blocks = [numbers]
        for frequency in self.frequencies:
            angles = frequency * numbers
            blocks += [np.sin(angles), np.cos(angles)]
        return blocks


class EncoderMirror:
    """An encoder mirror computes `Encoder.forward` on arrays. It reads the buffers in place, so it follows a `fit`."""

    def __init__(self, encoder: Encoder) -> None:
        self._clock = encoder.clock.table.numpy() if encoder.clock else None
        self._parts: list[_OneHotPart | _NumericPart] = []
        first_column = 0
        for module in encoder.parts:
            part = _mirror_part(module, first_column)
            self._parts.append(part)
            first_column = part.columns.stop

    def encode(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """Return the features [B, features] of `observation` [B, ...] and `steps_left` [B]."""
        flat = observation.reshape(len(observation), -1)
        blocks = []
        for part in self._parts:
            blocks += part.encode(flat)
        if self._clock is not None:
            blocks.append(self._clock[steps_left])
        return np.concatenate(blocks, axis=1)


def _mirror_part(part: nn.Module, first_column: int) -> _OneHotPart | _NumericPart:
    """Return the mirror of one part of an encoder, whose columns in a flat observation begin at `first_column`."""
    attributes = vars(part)
    buffers = {name: buffer.numpy() for name, buffer in part.named_buffers()}
    if "paces" in attributes:
        columns = slice(first_column, first_column + len(buffers["mean"]))
        return _NumericPart(columns, attributes["paces"], buffers["mean"], buffers["deviation"])

    columns = slice(first_column, first_column + len(buffers["first"]))
    return _OneHotPart(columns, attributes["features"], buffers["first"])


@compiled()
def _encode_one_row(row: np.ndarray, mean: np.ndarray, deviation: np.ndarray, octaves: int) -> np.ndarray:
    """Return the numeric features [1, features] of one float32 observation."""
    features = np.empty((1 + 2 * octaves, len(row)), np.float32)
    linear_range = np.float32(_LINEAR_RANGE)
    for i in range(len(row)):
        angle = linear_range * np.arcsinh((row[i] - mean[i]) / (linear_range * deviation[i]))
        features[0, i] = angle
        for octave in range(octaves):
            features[1 + 2 * octave, i] = np.sin(angle)
            features[2 + 2 * octave, i] = np.cos(angle)
            angle += angle
    return features.reshape(1, -1)
