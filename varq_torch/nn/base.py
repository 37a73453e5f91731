"""The one interface of quantile Q-functions."""

import hashlib
from collections.abc import Iterable
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from varq_torch.losses import holds_numbers
from varq_torch.nn.encoders import Encoder
from varq_torch.nn.scale import ReturnScale
from varq_torch.spaces.observations import UNKNOWN
from varq_torch.support.errors import check_count, check_range
from varq_torch.support.levels import Grid

HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")  # torch has no public list
CELL_NUDGE = 1 + 3e-7  # it keeps the level j/J in cell j, despite float32's rounding


class QFunction(nn.Module):
    """The base class of Q-functions. Write `forward(observation, levels, steps_left)`, which gives [B, K, actions].

    `observation` is [B, ...], and `levels` is [K] or [B, K], in [0, 1). `steps_left` is [B], from 1 to `horizon`.

    Args:
        actions: The number of actions.
        quantiles: J, the number of cells in the grid of levels.
        horizon: The steps in an episode. With None the function is stationary, and ignores `steps_left`.

    Attributes:
        return_scale: The units of the values. `state_dict` holds it once it is set, and `tail_level` too.

    Examples:
        >>> import torch
        >>> from varq_torch.nn import QFunction
        >>> class Uniform(QFunction):
        ...     def __init__(self):
        ...         super().__init__(actions=2, quantiles=8, horizon=None)
        ...         self.low, self.width = torch.nn.Linear(3, 2), torch.nn.Linear(3, 2)
        ...
        ...     def forward(self, observation, levels, steps_left=None):
        ...         return self.low(observation)[:, None] + levels[..., None] * self.width(observation).exp()[:, None]
        >>> Uniform()(torch.zeros(5, 3), torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([5, 3, 2])
    """

    _version = 2  # from which a `state_dict` without a scale or a tail means that there is none
    return_scale = ReturnScale()
    _tail_level: float | None = None

    def __init__(self, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__()
        self.actions = actions
        self.quantiles = quantiles
        self.horizon = horizon

    @property
    def tail_level(self) -> float | None:
        """The level at which the lowest cell ends, if the cells crowd into the lower tail; None if they are even."""
        return self._tail_level

    @tail_level.setter
    def tail_level(self, tail: float | None) -> None:
        edges = None
        if tail is not None:
            check_range("tail", tail, 1e-9, 0.5)
            check_count("With a tail, quantiles", self.quantiles, 3)
            edges = torch.from_numpy(Grid(self.quantiles, tail=tail).edges).to(next(self.parameters()))
        self._tail_level = tail
        self.register_buffer("_cell_edges", edges, persistent=False)

    def _places(self, levels: Tensor) -> Tensor:
        """Where the levels lie if all cells are made equally wide."""
        if (edges := self._buffers.get("_cell_edges")) is None:
            return levels
        return ((levels[..., None] - edges[:-1]) / (edges[1:] - edges[:-1])).clamp(0, 1).mean(dim=-1)

    def _save_to_state_dict(self, saved: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(saved, prefix, keep_vars)
        if self._tail_level is not None:
            saved[f"{prefix}tail_level"] = torch.tensor(self._tail_level, dtype=torch.float64)
        if self.return_scale != ReturnScale():
            saved[f"{prefix}return_scale"] = torch.tensor(astuple(self.return_scale), dtype=torch.float64)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, metadata: dict[str, Any], *more: Any) -> None:
        tail = saved.pop(f"{prefix}tail_level", None)
        scale = saved.pop(f"{prefix}return_scale", None)
        complete = metadata.get("version", 1) >= QFunction._version
        if tail is not None or (complete and self._tail_level is not None):
            self.tail_level = None if tail is None else float(tail)
        if scale is not None or complete:
            self.return_scale = ReturnScale() if scale is None else ReturnScale(float(scale[0]), bool(scale[1]))
        super()._load_from_state_dict(saved, prefix, metadata, *more)

    def spaces_expected(self) -> tuple[spaces.Space, spaces.Space]:
        """Of observations and of actions, as far as it can tell. Without an `Encoder`, it cannot tell the first."""
        encoders = [module for module in self.modules() if isinstance(module, Encoder)]
        return encoders[0].observation_space if len(encoders) == 1 else UNKNOWN, spaces.Discrete(self.actions)

    def fit_encoders(self, observation: Tensor) -> None:
        """Fit the scaling of each `Encoder` inside it to a batch, `observation` [B, ...]."""
        for module in self.learning_modules():
            if isinstance(module, Encoder):
                module.fit(observation)

    def learning_modules(self) -> list[nn.Module]:
        """Itself and all inside it, but for any part that is frozen."""
        return list(self.modules())

    def begin_at(self, values: Tensor, lowest: Tensor | None) -> None:
        """A table begins at `values`, by the steps left, with cell 0 at the `lowest`. A network does not."""

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """The values [B, K] of one action each. Override it where that can skip the other actions.

        Args:
            observation: [B, ...].
            action: [B].
            levels: [K] or [B, K].
            steps_left: [B], if there is a horizon.
        """
        rows = self(observation, levels, steps_left).mT.flatten(0, 1)
        return rows.index_select(0, torch.arange(0, len(rows), self.actions, device=action.device) + action)


def cells_of(levels: Tensor, quantiles: int) -> Tensor:
    """The cell in which each level lies."""
    return (levels * (quantiles * CELL_NUDGE)).long().clamp(0, quantiles - 1)


@lru_cache(maxsize=4)
def _is_each_cell(levels: bytes) -> bool:
    """Whether level j lies in cell j. Training asks about the same levels at every step."""
    numbers = torch.frombuffer(bytearray(levels), dtype=torch.float32)
    cells = cells_of(numbers, len(numbers)).numpy()
    return np.array_equal(cells, np.arange(len(cells)))


def pick_cells(values: Tensor, levels: Tensor) -> Tensor:
    """From values for every cell, [B, ..., J], those of the cells of `levels`: [B, ..., K]."""
    quantiles = values.shape[-1]
    readable = levels.is_cpu and levels.dtype == torch.float32 and holds_numbers(levels)  # a GPU would have to wait
    if levels.shape == (quantiles,) and readable and _is_each_cell(levels.detach().numpy().tobytes()):
        return values
    cells = cells_of(levels, quantiles)
    if cells.ndim == 1:
        return values.index_select(-1, cells)
    cells = cells.reshape(-1, *[1] * (values.ndim - 2), cells.shape[-1])
    return values.gather(-1, cells.expand(*values.shape[:-1], -1))


def digest_of(module: nn.Module) -> str:
    """It names the weights."""
    return _digest(module.parameters())


def state_digest(module: nn.Module) -> str:
    """Return a text that changes with anything in the module's `state_dict`: its weights, buffers and units."""
    return _digest(each for each in module.state_dict().values() if isinstance(each, Tensor))


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for each in tensors:
        digest.update(each.detach().cpu().to_dense().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


def note_built(module: nn.Module, /, **arguments: Any) -> None:
    """At the end of a built-in module's constructor: keep its `arguments`, and what they gave."""
    vars(module)["_built"] = arguments, _outline(module)


def built_from(module: nn.Module) -> dict[str, Any] | None:
    """The arguments that give such a module again; None if it has been hooked, or anything but its numbers changed."""
    arguments, outline = vars(module).get("_built", (None, None))
    return arguments if outline == _outline(module) else None


def _outline(module: nn.Module) -> list[Any]:
    """A child called `module` may be the user's, and answers for itself."""
    own = {name: each for name, each in vars(module).items() if isinstance(each, int | float) or callable(each)}
    settings = {name: each for name, each in own.items() if name not in ("training", "sparse", "_tail_level")}
    weights = [(name, weight.shape) for name, weight in module.named_parameters(recurse=False)]
    children = [(name, _outline(child)) for name, child in module.named_children() if name != "module"]
    return [type(module).__qualname__, settings, weights, children, [len(getattr(module, each)) for each in HOOKS]]


parameter_digest = digest_of
constructor_arguments = built_from
cell_indices = cells_of
