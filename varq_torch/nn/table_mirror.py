"""The Q-tables in compiled kernels, working on the modules' own weights."""

import numpy as np

from varq_torch.nn.table import PooledQTable, QTable
from varq_torch.support.kernels import compiled


class TableMirror:
    """A value is the sum of its `parts`' entries, each times the part's pace."""

    def __init__(self, q: QTable | PooledQTable) -> None:
        parts = [(q, 1.0)] if isinstance(q, QTable) else [(q.pooled, 1.0), (q.timed, q.pace)]
        self.parameters, self.paces = [part.embedding.weight for part, _ in parts], [pace for _, pace in parts]
        self._arrays = [weight.detach().numpy().reshape(-1, q.actions, q.quantiles) for weight in self.parameters]
        self._strides = [part.states if part.horizon else 0 for part, _ in parts]

    def refresh(self) -> None:
        """Nothing is worked out ahead."""

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """[B, actions, J]."""
        values = np.zeros((len(observation), *self._arrays[0].shape[1:]), np.float32)
        for array, stride, pace in zip(self._arrays, self._strides, self.paces, strict=True):
            places = observation + (steps_left - 1) * stride
            _add_rows(values.reshape(len(values), -1), array.reshape(len(array), -1), places, pace)
        return values

    def rows(self, observation: np.ndarray, steps_left: np.ndarray, action: np.ndarray) -> list[np.ndarray]:
        """Where each part keeps these values."""
        actions = self._arrays[0].shape[1]
        return [(observation + (steps_left - 1) * stride) * actions + action for stride in self._strides]

    def at(self, rows: list[np.ndarray]) -> np.ndarray:
        """[B, J]."""
        values = np.zeros((len(rows[0]), self._arrays[0].shape[2]), np.float32)
        for array, own, pace in zip(self._arrays, rows, self.paces, strict=True):
            _add_rows(values, array.reshape(-1, array.shape[2]), own, pace)
        return values


@compiled()
def _add_rows(values: np.ndarray, table: np.ndarray, rows: np.ndarray, pace: float) -> None:
    for i, row in enumerate(rows):
        if not 0 <= row < len(table):
            raise IndexError("The table has no such state, or no such number of steps left.")
        result, own = values[i], table[row]
        for j in range(len(own)):
            result[j] += np.float32(pace) * own[j]
