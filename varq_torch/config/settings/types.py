"""These are the types of the settings.

Several have two definitions. A type checker sees all that Python may pass, such as a torch module. At run time the
type is what the command line can pass, since the flags are parsed by these types, and that must not import torch.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar

from varq_torch.policies.objectives import OBJECTIVES

T = TypeVar("T")

OnOff = Literal["on", "off"]

if TYPE_CHECKING:
    import torch

    class ActingRule(Protocol):
        """A user's acting rule is any object with this method."""

        def scores(self, quantiles: Any, targets: torch.Tensor, /) -> torch.Tensor: ...

    class TrainedRun(Protocol):
        """This stands for `varq_torch.Run`, which lies in a higher layer."""

        @property
        def directory(self) -> Path: ...

    Many: TypeAlias = T | Sequence[T]
    Switch: TypeAlias = OnOff | bool
    File: TypeAlias = str | os.PathLike[str]
    RunOrFolder: TypeAlias = File | TrainedRun
    Env: TypeAlias = Any  # a name, a path, a TabularMDP, an environment of any kind, or a function that makes one
    Data: TypeAlias = Any  # a path, a frame, a dictionary of arrays, or a Minari data set
    Risk: TypeAlias = Literal["var", "cvar"]  # a type checker cannot read the keys of `OBJECTIVES`
    Days: TypeAlias = Sequence[Any]  # each is a date of any kind, a position, or a share of the days
    Id: TypeAlias = str | int
    Device: TypeAlias = str | torch.device
    Model: TypeAlias = str | Callable[..., object]
    CustomAlgo: TypeAlias = str | type[torch.nn.Module]
    CustomActing: TypeAlias = str | ActingRule | type[ActingRule]
    CustomOptimizer: TypeAlias = str | Callable[..., torch.optim.Optimizer]
    CustomDistortion: TypeAlias = str | Callable[[torch.Tensor], torch.Tensor]
else:
    Many = tuple[T, ...]
    Switch = OnOff
    File = Path
    RunOrFolder = Path
    Env = str
    Data = str
    Risk = Literal[tuple(OBJECTIVES)]
    Days = tuple[str, ...]
    Id = str
    Device = str
    Model = str
    CustomAlgo = str
    CustomActing = str
    CustomOptimizer = str
    CustomDistortion = str

# Each of these three lists the keys of a registry, and a test keeps the two alike.
SourceName = Literal["sweep", "online", "log"]  # `SOURCES` in training/trainer.py
ActingRuleName = Literal[  # `ACTING_RULES` in policies/builtin_rules.py
    "target", "fallback", "firm", "soft", "mean", "level", "mild", "weighted", "shortfall"
]
PresetName = Literal[  # `PRESETS` in config/presets.py
    "swept-table",
    "table",
    "table-low-alpha",
    "network",
    "network-low-alpha",
    "actor-critic",
    "actor-critic-low-alpha",
    "paper",
]

LossName = Literal["soft", "huber"]
Schedule = Literal["geometric", "linear", "harmonic"]
LevelDraws = Literal["even", "stratified", "uniform"]
Method = Literal["var", "exact", "bmax", "soft", "mean", "nested-var", "markov-var", "cvar", "evar"]
