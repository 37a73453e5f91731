"""The one interface of quantile Q-functions."""

import torch
from torch import Tensor, nn


class QFunction(nn.Module):
    """`forward(observation, levels, steps_left)` gives values [B, K, actions].

    `levels` is [K] or [B, K], in [0, 1). `steps_left` is [B], from 1 to `horizon`; a stationary
    function has no horizon and ignores it.
    """

    def __init__(self, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__()
        self.actions, self.quantiles, self.horizon = actions, quantiles, horizon

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """The values [B, K] of one action [B] each. Override it where that can skip the other actions."""
        values = self(observation, levels, steps_left)
        return values.gather(2, action[:, None, None].expand(-1, values.shape[1], 1)).squeeze(2)


def cells_of(levels: Tensor, quantiles: int) -> Tensor:
    """The cell in which each level lies. The nudge keeps j/J in cell j despite float32 rounding."""
    return (levels * (quantiles * (1 + 3e-7))).long().clamp(0, quantiles - 1)


def pick_cells(values: Tensor, levels: Tensor) -> Tensor:
    """From values for every cell, [B, ..., J], those of the cells of `levels`: [B, ..., K]."""
    quantiles = values.shape[-1]
    cells = cells_of(levels, quantiles)
    if cells.shape == (quantiles,) and torch.equal(cells, torch.arange(quantiles, device=cells.device)):
        return values
    if cells.ndim == 1:
        return values.index_select(-1, cells)
    cells = cells.reshape(-1, *[1] * (values.ndim - 2), cells.shape[-1])
    return values.gather(-1, cells.expand(*values.shape[:-1], -1))
