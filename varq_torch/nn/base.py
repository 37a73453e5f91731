"""The one interface of quantile Q-functions."""

from functools import lru_cache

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

    def _places(self, levels: Tensor) -> Tensor:
        """Where the levels lie if all cells are made equally wide. An algorithm with uneven ones leaves their edges."""
        if (edges := self._buffers.get("_cell_edges")) is None:
            return levels
        return ((levels[..., None] - edges[:-1]) / (edges[1:] - edges[:-1])).clamp(0, 1).mean(dim=-1)

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """The values [B, K] of one action [B] each. Override it where that can skip the other actions."""
        rows = self(observation, levels, steps_left).mT.flatten(0, 1)
        return rows.index_select(0, torch.arange(0, len(rows), self.actions, device=action.device) + action)


def cells_of(levels: Tensor, quantiles: int) -> Tensor:
    """The cell in which each level lies. The nudge keeps j/J in cell j despite float32 rounding."""
    return (levels * (quantiles * (1 + 3e-7))).long().clamp(0, quantiles - 1)


@lru_cache(maxsize=4)
def _is_each_cell(levels: tuple[float, ...]) -> bool:
    """Whether level j lies in cell j. Training asks about the same levels at every step."""
    return cells_of(torch.tensor(levels, device="cpu"), len(levels)).tolist() == list(range(len(levels)))


def pick_cells(values: Tensor, levels: Tensor) -> Tensor:
    """From values for every cell, [B, ..., J], those of the cells of `levels`: [B, ..., K]."""
    quantiles = values.shape[-1]
    if levels.shape == (quantiles,) and not torch.compiler.is_compiling() and _is_each_cell(tuple(levels.tolist())):
        return values
    cells = cells_of(levels, quantiles)
    if cells.ndim == 1:
        return values.index_select(-1, cells)
    cells = cells.reshape(-1, *[1] * (values.ndim - 2), cells.shape[-1])
    return values.gather(-1, cells.expand(*values.shape[:-1], -1))
