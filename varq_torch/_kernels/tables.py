"""The Q-tables in compiled kernels, working on the modules' own weights."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from varq_torch.nn.pooled_table import PooledQTable
from varq_torch.nn.table import QTable
from varq_torch.support.kernels import compiled


class _Part(NamedTuple):
    """One embedding. By the steps left, each side adds a layer's entry to the value."""

    entries: np.ndarray  # [layers, states, actions, J]; an axis of length 1 serves all
    layers: np.ndarray  # [sides, steps left], from 0
    paces: np.ndarray  # each side's weight in the value
    pulls: np.ndarray  # and in the gradient


class TableMirror:
    def __init__(self, q: QTable | PooledQTable) -> None:
        self._timed = q.horizon is not None
        self.parameters: list[Tensor] = []
        self._parts: list[_Part] = []
        steps = np.arange((q.horizon or 0) + 1)[None]
        ones = np.ones(steps.shape, np.float32)
        if isinstance(q, QTable):
            self._add_part(q, np.maximum(steps - 1, 0), ones, ones)
        else:
            self._add_part(q.pooled, 0 * steps, ones, q.heed.numpy()[None])
            for table, pace in q.corrections:
                self._add_part(table, q.layers.numpy() - 1, paces := (pace * q.shares).numpy(), paces)

    def _add_part(self, table: QTable, *by_steps: np.ndarray) -> None:
        self.parameters.append(weight := table.embedding.weight)
        entries = weight.detach().numpy().reshape(-1, table.states, table.actions, table.quantiles)
        self._parts.append(_Part(entries, *by_steps))

    def follow(self) -> None:
        """Nothing is worked out ahead."""

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """[B, actions, J]."""
        return self._sum(observation, steps_left, np.zeros_like(observation), self._parts[0].entries.shape[2])

    def of_action(self, observation: np.ndarray, steps_left: np.ndarray, action: np.ndarray) -> np.ndarray:
        """[B, J]."""
        return self._sum(observation, steps_left, action, 1)[:, 0]

    def gradients(
        self, slope: np.ndarray, observation: np.ndarray, steps_left: np.ndarray, action: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From the gradient in `of_action`: for each of the `parameters`, its rows and their gradients."""
        steps = steps_left * self._timed
        for entries, layers, _, pulls in self._parts:
            rows = np.ravel_multi_index((layers[:, steps], observation, action), entries.shape[:3], mode="clip")
            yield rows.ravel(), (pulls[:, steps, None] * slope).reshape(-1, slope.shape[1])

    def _sum(self, states: np.ndarray, steps_left: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
        """[B, count, J], for so many actions from the `first`."""
        values = np.zeros((len(states), count, self._parts[0].entries.shape[3]), np.float32)
        steps = steps_left * self._timed
        for entries, layers, paces, _ in self._parts:
            _add(values, entries, states, first, steps, layers, paces, self._parts[0].entries.shape[1])
        return values


@compiled()
def _add(
    values: np.ndarray,
    entries: np.ndarray,
    states: np.ndarray,
    first: np.ndarray,
    steps: np.ndarray,
    layers: np.ndarray,
    paces: np.ndarray,
    state_count: int,
) -> None:
    for i, state in enumerate(states):
        if not 0 <= state < state_count or not 0 <= steps[i] < layers.shape[1]:
            raise IndexError("The table has no such state, or no such number of steps left.")
        for side in range(len(layers)):
            own = entries[layers[side, steps[i]], min(state, entries.shape[1] - 1)]
            pace = paces[side, steps[i]]
            for place in range(values.shape[1]):
                result = values[i, place]
                row = own[min(first[i] + place, len(own) - 1)]
                for j in range(len(row)):
                    result[j] += pace * row[j]
