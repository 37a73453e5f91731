"""`QFunction` is the interface of every quantile Q-function. The helpers here read its cells and identify its state.

A Q-function cuts the levels [0, 1] into J intervals, called cells, and learns one quantile for each.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from varq_torch.losses import are_concrete, upcast_half
from varq_torch.nn.baseline import BASELINE_PREFIX, Baseline
from varq_torch.nn.encoders import Encoder
from varq_torch.nn.scale import ReturnScale
from varq_torch.spaces.structure import UNKNOWN_SPACE
from varq_torch.support.errors import check_count, check_range
from varq_torch.support.levels import Grid

# A module keeps its hooks in these attributes. torch has no public way to list them.
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")

# Multiplying by this keeps the level j/J in cell j, despite float32's rounding.
CELL_NUDGE = 1 + 3e-7

# These attributes change in ordinary use, and do not make a built-in module a modified one.
_VARIABLE_ATTRIBUTES = ("training", "sparse", "_tail_level")


class QFunction(nn.Module):
    """This is the base class of Q-functions. A subclass implements `forward(observation, levels, steps_left)`.

    `forward` returns each action's quantiles at the given levels, [B, K, actions]. `observation` is [B, ...], and
    `levels` is [K] or [B, K], in [0, 1). `steps_left` is [B], from 1 to `horizon`.

    Args:
        actions: The number of actions.
        quantiles: J, the number of cells in the grid of levels.
        horizon: The steps in an episode. With None the function is stationary, and ignores `steps_left`.

    Attributes:
        return_scale: The units of the values. `state_dict` holds it once it is set, and `tail_level` too.
            So it does any baseline that `train` has fitted, which the values include.

    Examples:
        >>> import torch
        >>> from varq_torch.nn import QFunction
        >>> class Uniform(QFunction):
        ...     def __init__(self):
        ...         super().__init__(actions=2, quantiles=8, horizon=None)
        ...         self.low = torch.nn.Linear(3, 2)
        ...         self.width = torch.nn.Linear(3, 2)
        ...
        ...     def forward(self, observation, levels, steps_left=None):
        ...         return self.low(observation)[:, None] + levels[..., None] * self.width(observation).exp()[:, None]
        >>> Uniform()(torch.zeros(5, 3), torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([5, 3, 2])
    """

    # From this version on, a Q-function has no scale, tail level or baseline unless its `state_dict` says so.
    _version = 2

    return_scale = ReturnScale()
    _return_baseline: Baseline | None = None
    _tail_level: float | None = None

    def __init__(self, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__()
        self.actions = actions
        self.quantiles = quantiles
        self.horizon = horizon

    @property
    def tail_level(self) -> float | None:
        """This is the level at which the lowest cell ends if the cells crowd into the lower tail, or else None."""
        return self._tail_level

    @tail_level.setter
    def tail_level(self, tail: float | None) -> None:
        edges = None
        if tail is not None:
            check_range("tail", tail, 1e-9, 0.5)
            check_count("With a tail, quantiles", self.quantiles, 3)
            grid = Grid(self.quantiles, tail=tail)
            edges = torch.from_numpy(grid.edges).to(next(self.parameters()))
        self._tail_level = tail
        self.register_buffer("_cell_edges", edges, persistent=False)

    def _places(self, levels: Tensor) -> Tensor:
        """Map levels to where they would lie if all cells were equally wide."""
        edges = self._buffers.get("_cell_edges")
        if edges is None:
            return levels
        share_of_each_cell = (levels[..., None] - edges[:-1]) / (edges[1:] - edges[:-1])
        return share_of_each_cell.clamp(0, 1).mean(dim=-1)

    def _save_to_state_dict(self, saved: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        """Add the tail level, the return scale and the baseline to `state_dict`, unless they have their defaults."""
        super()._save_to_state_dict(saved, prefix, keep_vars)
        if self._tail_level is not None:
            saved[f"{prefix}tail_level"] = torch.tensor(self._tail_level, dtype=torch.float64)
        if self.return_scale != ReturnScale():
            saved[f"{prefix}return_scale"] = torch.tensor(astuple(self.return_scale), dtype=torch.float64)
        if self._return_baseline:
            saved.update(self._return_baseline.to_state(prefix + BASELINE_PREFIX))

    def _load_from_state_dict(
        self, saved: dict[str, Tensor], prefix: str, metadata: dict[str, int], *args: Any
    ) -> None:
        tail = saved.pop(f"{prefix}tail_level", None)
        scale = saved.pop(f"{prefix}return_scale", None)
        absent_means_none = metadata.get("version", 1) >= QFunction._version

        if tail is not None:
            self.tail_level = float(tail)
        elif absent_means_none and self._tail_level is not None:
            self.tail_level = None

        if scale is not None:
            self.return_scale = ReturnScale(unit=float(scale[0]), compress=bool(scale[1]))
        elif absent_means_none:
            self.return_scale = ReturnScale()

        baseline = Baseline.pop_from_state(saved, prefix + BASELINE_PREFIX)
        if baseline is not None or (absent_means_none and self._return_baseline):
            self._return_baseline = baseline

        super()._load_from_state_dict(saved, prefix, metadata, *args)

    def spaces_expected(self) -> tuple[spaces.Space, spaces.Space]:
        """Return the observation space and the action space for which this Q-function was built.

        The observation space is known only if there is exactly one `Encoder` inside. Otherwise it is an empty Box.
        """
        encoders = [module for module in self.modules() if isinstance(module, Encoder)]
        observation_space = encoders[0].observation_space if len(encoders) == 1 else UNKNOWN_SPACE
        return observation_space, spaces.Discrete(self.actions)

    def fit_encoders(self, observation: Tensor) -> None:
        """Fit the normalisation of each `Encoder` inside this Q-function to a batch, `observation` [B, ...]."""
        for module in self.learning_modules():
            if isinstance(module, Encoder):
                module.fit(observation)

    def learning_modules(self) -> list[nn.Module]:
        """Return this module and all its submodules, except those that the user has frozen."""
        return list(self.modules())

    def begin_at(self, values: Tensor, lowest: Tensor | None) -> None:
        """Set a table's initial values. A network ignores the call.

        Args:
            values: [horizon], the value of every entry for each number of steps left, or [1] with no horizon.
            lowest: The same for cell 0, if it is to begin lower.
        """

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """Return the values [B, K] of one action for each observation. Override it if that can skip the other actions.

        Args:
            observation: [B, ...].
            action: [B].
            levels: [K] or [B, K].
            steps_left: [B], if there is a horizon.
        """
        rows = self(observation, levels, steps_left).mT.flatten(0, 1)  # [B · actions, K]
        first_rows = torch.arange(0, len(rows), self.actions, device=action.device)
        return rows.index_select(0, first_rows + action)


def add_baseline(q: QFunction, values: Tensor, observation: Tensor, steps_left: Tensor | None) -> Tensor:
    """Turn `values` [B, ...] of the return less the baseline of `q` into values of the return, both in its units."""
    return _shift(q, values, observation, steps_left, sign=1)


def remove_baseline(q: QFunction, values: Tensor, observation: Tensor, steps_left: Tensor | None) -> Tensor:
    """Turn `values` [B, ...] of the return into values of the return less the baseline of `q`, both in its units."""
    return _shift(q, values, observation, steps_left, sign=-1)


def _shift(q: QFunction, values: Tensor, observation: Tensor, steps_left: Tensor | None, sign: int) -> Tensor:
    baseline = q._return_baseline
    if baseline is None:
        return values
    amounts = sign * baseline.values(observation, steps_left)
    trailing_axes = [1] * (values.ndim - 1)
    returns = q.return_scale.decode(upcast_half(values)) + amounts.reshape(-1, *trailing_axes)
    return q.return_scale.encode(returns)


def cell_indices(levels: Tensor, quantiles: int) -> Tensor:
    """Return the index of the cell in which each level lies, among `quantiles` equally wide cells."""
    return (levels * (quantiles * CELL_NUDGE)).long().clamp(0, quantiles - 1)


def pick_cells(values: Tensor, levels: Tensor) -> Tensor:
    """Select from `values` [B, ..., J] the cells in which `levels` [K] or [B, K] lie, giving [B, ..., K]."""
    quantiles = values.shape[-1]

    # Reading the levels back from a GPU would stall it, so this shortcut is for the CPU.
    is_readable = levels.is_cpu and levels.dtype == torch.float32 and are_concrete(levels)
    if is_readable and levels.shape == (quantiles,) and _has_one_level_per_cell(levels.detach().numpy().tobytes()):
        return values

    cells = cell_indices(levels, quantiles)
    if cells.ndim == 1:
        return values.index_select(-1, cells)
    middle_axes = [1] * (values.ndim - 2)
    cells = cells.reshape(-1, *middle_axes, cells.shape[-1])
    return values.gather(-1, cells.expand(*values.shape[:-1], -1))


@lru_cache(maxsize=4)
def _has_one_level_per_cell(float32_levels: bytes) -> bool:
    """Return whether level j lies in cell j, for all j. Training asks about the same levels at every step."""
    levels = torch.frombuffer(bytearray(float32_levels), dtype=torch.float32)
    cells = cell_indices(levels, len(levels)).numpy()
    return np.array_equal(cells, np.arange(len(cells)))


def parameter_digest(module: nn.Module) -> str:
    """Return a short hash of the module's parameters, by which reports and ONNX files identify its weights."""
    return _digest(module.parameters())


def state_digest(module: nn.Module) -> str:
    """Return a short hash of everything in the module's `state_dict`: its weights, buffers and return scale."""
    return _digest(value for value in module.state_dict().values() if isinstance(value, Tensor))


def _digest(tensors: Iterable[Tensor]) -> str:
    """Return a short hash of the tensors' bytes."""
    digest = hashlib.sha256()
    for tensor in tensors:
        flat = tensor.detach().cpu().to_dense().contiguous().flatten()
        digest.update(flat.view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


def record_arguments(module: nn.Module, /, **arguments: object) -> None:
    """Record a built-in module's constructor arguments, and the structure that they gave. Call it last in `__init__`.

    A pickled policy stores the arguments in place of the module, so their names are part of its format.
    """
    vars(module)["_built"] = (arguments, _outline(module))


def constructor_arguments(module: nn.Module) -> dict[str, Any] | None:
    """Return the arguments that build this module again.

    Return None if it is not a built-in module, has a hook, or has been changed in anything but its tensors' values.
    """
    arguments, outline = vars(module).get("_built", (None, None))
    if outline != _outline(module):
        return None
    return arguments


def _outline(module: nn.Module) -> list[object]:
    """Describe a module's structure: its class, settings, parameter shapes, children and number of hooks.

    A pickled module carries its outline, so the form of this list must not change. A child called `module` is left
    out, because it may be the user's, and is checked by itself.
    """
    settings = {}
    for name, value in vars(module).items():
        is_setting = isinstance(value, int | float) or callable(value)
        if is_setting and name not in _VARIABLE_ATTRIBUTES:
            settings[name] = value

    shapes = [(name, weight.shape) for name, weight in module.named_parameters(recurse=False)]
    children = [(name, _outline(child)) for name, child in module.named_children() if name != "module"]
    hook_counts = [len(getattr(module, name)) for name in HOOKS]
    return [type(module).__qualname__, settings, shapes, children, hook_counts]
