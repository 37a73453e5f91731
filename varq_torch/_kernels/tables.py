"""This module mirrors `QTable` and `PooledQTable` on views of their weights.

B is the batch, A the number of actions and J that of cells. A layer is a table's slice for one number of steps left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from varq_torch.nn.pooled_table import PooledQTable
from varq_torch.nn.table import QTable
from varq_torch.support.kernels import compiled


class _Term(NamedTuple):
    """A term is one embedding's share in the values, which are the sum of all terms.

    For each number of steps left it reads one layer, or interpolates between two. These are its sides.

    Attributes:
        entries: [layers, states, A, J]. An axis of length 1 serves all states, or all actions.
        layers: [sides, horizon + 1], the layer that each side reads for each number of steps left.
        value_weights: [sides, horizon + 1], each side's weight in the value.
        gradient_weights: [sides, horizon + 1], each side's weight in the gradient.
    """

    entries: np.ndarray
    layers: np.ndarray
    value_weights: np.ndarray
    gradient_weights: np.ndarray


class TableMirror:
    """A table mirror reads a Q-table's values, and finds the rows that a gradient touches.

    Attributes:
        parameters: The embeddings' weights, in the order in which `gradients` gives theirs.
    """

    def __init__(self, q: QTable | PooledQTable) -> None:
        self.parameters: list[Tensor] = []
        self._terms: list[_Term] = []
        self._has_horizon = q.horizon is not None

        steps = np.arange((q.horizon or 0) + 1)[None]
        ones = np.ones(steps.shape, np.float32)
        if isinstance(q, QTable):
            self._add_term(q, np.maximum(steps - 1, 0), ones, ones)
        else:
            self._add_term(q.pooled, np.zeros_like(steps), ones, q.heed.numpy()[None])
            for table, weight in q.corrections:
                weights = (weight * q.shares).numpy()
                self._add_term(table, q.layers.numpy() - 1, weights, weights)

        _, self._states, self._actions, self._cells = self._terms[0].entries.shape

    def sync(self) -> None:
        """Do nothing, since this mirror caches nothing that depends on the weights."""

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """Return the values [B, A, J] of the states `observation` [B]."""
        return self._sum_terms(observation, steps_left, np.zeros_like(observation), self._actions)

    def action_values(self, observation: np.ndarray, steps_left: np.ndarray, action: np.ndarray) -> np.ndarray:
        """Return the values [B, J] of one `action` [B] in each state, as `QFunction.of_action` does."""
        return self._sum_terms(observation, steps_left, action, 1)[:, 0]

    def gradients(
        self, slope: np.ndarray, observation: np.ndarray, steps_left: np.ndarray, action: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each parameter's rows [R] and their gradients [R, J], from the `slope` [B, J] in `action_values`."""
        steps = steps_left * self._has_horizon
        for term in self._terms:
            indices = (term.layers[:, steps], observation, action)
            rows = np.ravel_multi_index(indices, term.entries.shape[:3], mode="clip")  # It clips an axis of length 1.
            gradients = term.gradient_weights[:, steps, None] * slope
            yield rows.ravel(), gradients.reshape(-1, slope.shape[1])

    def _add_term(
        self, table: QTable, layers: np.ndarray, value_weights: np.ndarray, gradient_weights: np.ndarray
    ) -> None:
        """Add a table's embedding to the parameters, and to the terms that are summed."""
        weight = table.embedding.weight
        entries = weight.detach().numpy().reshape(-1, table.states, table.actions, table.quantiles)
        self.parameters.append(weight)
        self._terms.append(_Term(entries, layers, value_weights, gradient_weights))

    def _sum_terms(
        self, states: np.ndarray, steps_left: np.ndarray, first_action: np.ndarray, actions: int
    ) -> np.ndarray:
        """Return the values [B, actions, J] of so many consecutive actions, from each row's `first_action`."""
        values = np.zeros((len(states), actions, self._cells), np.float32)
        steps = steps_left * self._has_horizon
        for term in self._terms:
            _add_entries(
                values, term.entries, states, first_action, steps, term.layers, term.value_weights, self._states
            )
        return values


@compiled()
def _add_entries(
    values: np.ndarray,
    entries: np.ndarray,
    states: np.ndarray,
    first_action: np.ndarray,
    steps: np.ndarray,
    layers: np.ndarray,
    weights: np.ndarray,
    state_count: int,
) -> None:
    """Add one term to `values` [B, actions, J]. Numba checks no bounds, so this checks the states and steps itself."""
    for i, state in enumerate(states):
        if not 0 <= state < state_count or not 0 <= steps[i] < layers.shape[1]:
            raise IndexError("The table has no such state, or no such number of steps left.")
        for side in range(len(layers)):
            state_entries = entries[layers[side, steps[i]], min(state, entries.shape[1] - 1)]
            weight = weights[side, steps[i]]
            for offset in range(values.shape[1]):
                total = values[i, offset]
                row = state_entries[min(first_action[i] + offset, len(state_entries) - 1)]
                for j in range(len(row)):
                    total[j] += weight * row[j]
