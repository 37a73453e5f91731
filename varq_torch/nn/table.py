"""The Q-table."""

import torch
from gymnasium import spaces
from torch import Tensor, nn

from varq_torch.losses import holds_numbers
from varq_torch.nn.base import QFunction, note_built, pick_cells
from varq_torch.support.errors import InputError, check_count

_PAST_ANY_TABLE = 2**32


class QTable(QFunction):
    """A Q-table: an embedding with a row of values for each (steps left, state, action), all 0 at first.

    Args:
        states: The number of states. Observations are their numbers [B], from 0.
        actions: The number of actions.
        quantiles: J, the number of values in a row.
        horizon: The steps in an episode. Without it the table is stationary.

    Examples:
        >>> import torch
        >>> from varq_torch import QTable
        >>> q = QTable(states=3, actions=2, quantiles=8)
        >>> q(torch.tensor([1]), levels=torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([1, 3, 2])
    """

    def __init__(self, states: int, actions: int, quantiles: int, horizon: int | None = None) -> None:
        super().__init__(actions, quantiles, horizon)
        layers = 1 if horizon is None else horizon
        for name, size in (("states", states), ("actions", actions), ("quantiles", quantiles), ("horizon", layers)):
            check_count(name, size, 1)
        self.states = states
        zeros = torch.zeros(layers * states * actions, quantiles)
        self.embedding = nn.Embedding.from_pretrained(zeros, freeze=False)
        note_built(self, states=states, actions=actions, quantiles=quantiles, horizon=horizon)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """The values [B, K, actions] of the states `observation` [B], at `levels` [K] or [B, K]."""
        rows = self._first_row(observation, steps_left)[:, None] + torch.arange(self.actions, device=levels.device)
        return pick_cells(self.embedding(rows), self._places(levels)).transpose(1, 2)

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        action = within("action", action, 0, self.actions - 1)
        return pick_cells(self.embedding(self._first_row(observation, steps_left) + action), self._places(levels))

    def spaces_expected(self) -> tuple[spaces.Space, spaces.Space]:
        return spaces.Discrete(self.states), spaces.Discrete(self.actions)

    @torch.no_grad()
    def begin_at(self, values: Tensor, lowest: Tensor | None) -> None:
        layers = self.embedding.weight.view(self.horizon or 1, -1, self.quantiles)
        layers.copy_(values[:, None, None])
        if lowest is not None:  # exactly on its floor, cell 0 has no gradient, so it stays pinned at any step size
            layers[:, :, 0] = lowest[:, None]

    def _first_row(self, state: Tensor, steps_left: Tensor | None) -> Tensor:
        state = within("observation", state, 0, self.states - 1)
        if self.horizon is None:
            return state * self.actions
        if steps_left is None:
            raise InputError("A table with a horizon needs steps_left.")
        steps_left = within("steps_left", steps_left, 1, self.horizon)
        return ((steps_left - 1) * self.states + state) * self.actions


def within(name: str, index: Tensor, low: int, high: int) -> Tensor:
    """Return the `index`, checked. One that is out of its range would silently land in a neighbour's row.

    Reading it back from a GPU would stall every update. There, a bad index is moved past the table's end instead, so
    that the lookup itself fails.
    """
    if index.ndim != 1 or index.is_floating_point():
        raise InputError(f"{name} must be a vector of whole numbers; got {index.dtype} {list(index.shape)}.")
    if not index.is_cpu:
        return index.long().masked_fill((index < low) | (index > high), _PAST_ANY_TABLE)
    if holds_numbers(index):  # a graph cannot raise
        numbers = index.numpy()
        if numbers.min() < low or numbers.max() > high:
            raise InputError(f"{name} must lie in {low}..{high}; got {numbers.min()} to {numbers.max()}.")
    return index
