"""The pooled Q-table shares data between time steps, for online learning with a finite horizon."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from varq_torch.nn.base import QFunction, add_baseline, record_arguments
from varq_torch.nn.table import QTable, check_index
from varq_torch.support.errors import InputError


class PooledQTable(QFunction):
    """This Q-function adds two corrections for the steps left to a stationary table.

    Episodes spread their data thinly over the horizon. The stationary table, `pooled`, learns from all of it. One
    correction, `clock`, is shared by all states and actions. It takes up most of the effect of time, so an action
    that is seldom tried does not fall behind the rest. The other, `timed`, is each entry's own, and learns slowly.

    Args:
        states: The number of states.
        actions: The number of actions.
        quantiles: J, the number of cells.
        horizon: The steps in an episode.
        knots: The corrections are stored for at most this many numbers of steps left, which crowd towards the end of
            an episode. Between them they are interpolated linearly.
        time_weight: How much the time limit matters at the start of an episode, from 0 to 1. It sets how much the
            stationary table learns from the last steps, where it would mistake the limit for a hazard of every step.
        paces: The weight of `timed` in the sum, and then that of `clock`, if there is to be one.

    Attributes:
        corrections: Each correction's table with its weight.
        layers: [sides, horizon + 1], the knots on either side of each number of steps left, counted from 1. There is
            only one side if every step is a knot.
        shares: [sides, horizon + 1], the interpolation weights of those knots.
        heed: [horizon + 1], the factor on the stationary table's gradient for each number of steps left.
    """

    def __init__(
        self,
        states: int,
        actions: int,
        quantiles: int,
        horizon: int,
        knots: int,
        time_weight: float,
        paces: tuple[float, ...],
    ) -> None:
        super().__init__(actions, quantiles, horizon)
        knot_count = min(horizon, knots)
        self.pooled = QTable(states, actions, quantiles)
        self.timed = QTable(states, actions, quantiles, knot_count)
        self.corrections = [(self.timed, paces[0])]
        for pace in paces[1:]:
            self.clock = QTable(1, 1, quantiles, knot_count)
            self.corrections.append((self.clock, pace))

        neighbours, weights = _interpolation(horizon, knot_count)
        self.layers = nn.Buffer(torch.tensor(neighbours).long(), persistent=False)
        self.shares = nn.Buffer(torch.tensor(weights).float(), persistent=False)

        share_left = np.arange(horizon + 1) / horizon
        gradient_factors = 1 - (1 - time_weight) * time_weight**share_left
        self.heed = nn.Buffer(torch.tensor(gradient_factors).float(), persistent=False)

        record_arguments(
            self,
            states=states,
            actions=actions,
            quantiles=quantiles,
            horizon=horizon,
            knots=knots,
            time_weight=time_weight,
            paces=paces,
        )

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the values [B, K, actions] of the states `observation` [B], at `levels` [K] or [B, K]."""
        levels = self._places(levels)

        def read(table: QTable, state: Tensor, layer: Tensor) -> Tensor:
            return table(state, levels, layer)

        return self._sum(read, observation, steps_left)

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        levels = self._places(levels)

        def read(table: QTable, state: Tensor, layer: Tensor) -> Tensor:
            table_action = action if table.actions > 1 else torch.zeros_like(action)
            return table.of_action(state, table_action, levels, layer)

        return self._sum(read, observation, steps_left)

    def _sum(
        self, read: Callable[[QTable, Tensor, Tensor], Tensor], state: Tensor, steps_left: Tensor | None
    ) -> Tensor:
        """Add up the stationary table and the corrections, each of which is read by `read(table, state, layer)`."""
        if steps_left is None:
            raise InputError("A table with a horizon needs steps_left.")
        steps_left = check_index("steps_left", steps_left, 1, len(self.heed) - 1)

        stationary = read(self.pooled, state, steps_left)
        trailing_axes = [1] * (stationary.ndim - 1)
        steps_column = steps_left.view(-1, *trailing_axes)

        # This scales the gradient by `heed`, and leaves the value as it is.
        values = stationary.detach() + self.heed[steps_column] * (stationary - stationary.detach())

        for table, pace in self.corrections:
            table_state = state if table.states > 1 else torch.zeros_like(state)
            for layers, shares in zip(self.layers, self.shares, strict=True):
                correction = read(table, table_state, layers[steps_left])
                values = values + (pace * shares)[steps_column] * correction
        return add_baseline(self, values, state, steps_left)


def _interpolation(horizon: int, knot_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the neighbouring knots [sides, horizon + 1] of each number of steps left, and their weights."""
    knot_numbers = np.arange(1, knot_count + 1)
    steps_at_knots = np.maximum(np.geomspace(1, horizon, knot_count).round(), knot_numbers)
    position = np.interp(np.arange(horizon + 1), steps_at_knots, knot_numbers)

    neighbours = np.array([np.floor(position), np.ceil(position)])
    weights = np.array([1 - position % 1, position % 1])
    sides = 1 if knot_count == horizon else 2
    return neighbours[:sides], weights[:sides]
