"""The Q-table stores every quantile of every state and action in an `nn.Embedding`."""

import torch
from gymnasium import spaces
from torch import Tensor, nn

from varq_torch.losses import are_concrete
from varq_torch.nn.base import QFunction, add_baseline, pick_cells, record_arguments
from varq_torch.support.errors import InputError, check_count

# No table has a row with this index, so looking it up fails.
_PAST_ANY_TABLE = 2**32


class QTable(QFunction):
    """A Q-table is an embedding with a row of values for each (steps left, state, action), all 0 at first.

    Args:
        states: The number of states. Observations are their indices [B], from 0.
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
        check_count("states", states, 1)
        check_count("actions", actions, 1)
        check_count("quantiles", quantiles, 1)
        check_count("horizon", layers, 1)

        self.states = states
        zeros = torch.zeros(layers * states * actions, quantiles)
        self.embedding = nn.Embedding.from_pretrained(zeros, freeze=False)
        record_arguments(self, states=states, actions=actions, quantiles=quantiles, horizon=horizon)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the values [B, K, actions] of the states `observation` [B], at `levels` [K] or [B, K]."""
        first_row = self._first_row(observation, steps_left)
        rows = first_row[:, None] + torch.arange(self.actions, device=levels.device)
        values = pick_cells(self.embedding(rows), self._places(levels)).transpose(1, 2)
        return add_baseline(self, values, observation, steps_left)

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        action = check_index("action", action, 0, self.actions - 1)
        row = self._first_row(observation, steps_left) + action
        values = pick_cells(self.embedding(row), self._places(levels))
        return add_baseline(self, values, observation, steps_left)

    def spaces_expected(self) -> tuple[spaces.Space, spaces.Space]:
        """Return the Discrete spaces of the table's states and actions."""
        return spaces.Discrete(self.states), spaces.Discrete(self.actions)

    @torch.no_grad()
    def begin_at(self, values: Tensor, lowest: Tensor | None) -> None:
        layers = self.embedding.weight.view(self.horizon or 1, -1, self.quantiles)
        layers.copy_(values[:, None, None])
        if lowest is not None:
            # Exactly on its lower bound, cell 0 has no gradient, so it stays there at any learning rate.
            layers[:, :, 0] = lowest[:, None]

    def _first_row(self, state: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the embedding's row [B] of each state's first action."""
        state = check_index("observation", state, 0, self.states - 1)
        if self.horizon is None:
            return state * self.actions

        if steps_left is None:
            raise InputError("A table with a horizon needs steps_left.")
        steps_left = check_index("steps_left", steps_left, 1, self.horizon)
        return ((steps_left - 1) * self.states + state) * self.actions


def check_index(name: str, index: Tensor, low: int, high: int) -> Tensor:
    """Check that `index` [B] lies in `low`..`high`, and return it. A bad one would silently read a neighbour's row.

    Reading it back from a GPU would stall every update. There, a bad index is moved past the table's end instead, so
    that the lookup itself fails.
    """
    if index.ndim != 1 or index.is_floating_point():
        raise InputError(f"{name} must be a vector of whole numbers; got {index.dtype} {list(index.shape)}.")

    if not index.is_cpu:
        is_outside = (index < low) | (index > high)
        return index.long().masked_fill(is_outside, _PAST_ANY_TABLE)

    if are_concrete(index):  # A traced graph cannot raise an error.
        numbers = index.numpy()
        if numbers.min() < low or numbers.max() > high:
            raise InputError(f"{name} must lie in {low}..{high}; got {numbers.min()} to {numbers.max()}.")
    return index
