"""The Q-table for online learning with a time index."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from varq_torch.nn.base import QFunction, note_built
from varq_torch.nn.table import QTable, within
from varq_torch.support.errors import InputError


class PooledQTable(QFunction):
    """A stationary table, plus two corrections for the steps left: one for all entries, and a slower one for each.

    Episodes spread their data thinly over the horizon. The stationary part learns from all of it, and the shared
    `clock` takes up most of what time does, so an action that is seldom tried does not fall behind the rest. The
    corrections are kept at up to `knots` numbers of steps left, which crowd towards the end, with straight lines
    between. `paces` are their weights: each entry's own, then the clock's.

    `time_weight` is how much the time limit matters at the start, from 0 to 1. It sets how
    much the stationary part learns from the last steps: else it would take the limit for a hazard of every step.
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
        count = min(horizon, knots)
        steps = np.arange(horizon + 1)
        self.pooled = QTable(states, actions, quantiles)
        self.timed = QTable(states, actions, quantiles, count)
        self.corrections = [(self.timed, paces[0])]
        for pace in paces[1:]:
            self.clock = QTable(1, 1, quantiles, count)
            self.corrections.append((self.clock, pace))
        layers = np.arange(1, count + 1)
        position = np.interp(steps, np.maximum(np.geomspace(1, horizon, count).round(), layers), layers)
        sides = slice(1 if count == horizon else 2)
        self.layers = nn.Buffer(
            torch.tensor(np.array([np.floor(position), np.ceil(position)])[sides]).long(), persistent=False
        )  # [sides, steps left]
        self.shares = nn.Buffer(
            torch.tensor(np.array([1 - position % 1, position % 1])[sides]).float(), persistent=False
        )
        self.heed = nn.Buffer(
            torch.tensor(1 - (1 - time_weight) * time_weight ** (steps / horizon)).float(), persistent=False
        )
        shape = {"states": states, "actions": actions, "quantiles": quantiles, "horizon": horizon}
        note_built(self, **shape, knots=knots, time_weight=time_weight, paces=paces)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        levels = self._places(levels)
        return self._sum(lambda table, state, layer: table(state, levels, layer), observation, steps_left)

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        levels = self._places(levels)

        def read(table: QTable, state: Tensor, layer: Tensor) -> Tensor:
            return table.of_action(state, action if table.actions > 1 else 0 * action, levels, layer)

        return self._sum(read, observation, steps_left)

    def _sum(
        self, read: Callable[[QTable, Tensor, Tensor], Tensor], state: Tensor, steps_left: Tensor | None
    ) -> Tensor:
        if steps_left is None:
            raise InputError("A table with a horizon needs steps_left.")
        steps_left = within("steps_left", steps_left, 1, len(self.heed) - 1)
        values = read(self.pooled, state, steps_left)
        each = steps_left.view(-1, *[1] * (values.ndim - 1))
        values = values.detach() + self.heed[each] * (values - values.detach())
        for table, pace in self.corrections:
            for layers, shares in zip(self.layers, self.shares, strict=True):
                own = read(table, state if table.states > 1 else 0 * state, layers[steps_left])
                values = values + (pace * shares)[each] * own
        return values
