"""Reinforcement learning that maximises a quantile (Value-at-Risk) of the return.

The names in `__all__` are the public interface. They load on first use, so that importing the package,
and solving with it, does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from varq_torch.envs.registry import register_environments
from varq_torch.support.errors import InputError

if TYPE_CHECKING:
    from varq_torch.algorithms.iqn import IQN
    from varq_torch.algorithms.transitions import Transitions
    from varq_torch.algorithms.varq import VaRQ
    from varq_torch.api.evaluate import evaluate
    from varq_torch.api.load import load
    from varq_torch.api.solve import solve
    from varq_torch.api.train import train
    from varq_torch.experiments.ablation.ablate import ablate
    from varq_torch.experiments.frontier import frontier
    from varq_torch.losses.quantile import quantile_huber_loss, soft_quantile_loss
    from varq_torch.nn.base import QFunction
    from varq_torch.nn.encoders import Encoder
    from varq_torch.nn.table import QTable
    from varq_torch.support.returns import value_at_risk
    from varq_torch.tabular.model import TabularMDP

__version__ = "0.3.0"
__all__ = [
    "IQN",
    "Encoder",
    "InputError",
    "QFunction",
    "QTable",
    "TabularMDP",
    "Transitions",
    "VaRQ",
    "ablate",
    "evaluate",
    "frontier",
    "load",
    "quantile_huber_loss",
    "soft_quantile_loss",
    "solve",
    "train",
    "value_at_risk",
]

_HOMES = {
    "IQN": "algorithms.iqn",
    "Encoder": "nn.encoders",
    "QFunction": "nn.base",
    "QTable": "nn.table",
    "TabularMDP": "tabular.model",
    "Transitions": "algorithms.transitions",
    "VaRQ": "algorithms.varq",
    "ablate": "experiments.ablation.ablate",
    "evaluate": "api.evaluate",
    "frontier": "experiments.frontier",
    "load": "api.load",
    "quantile_huber_loss": "losses.quantile",
    "soft_quantile_loss": "losses.quantile",
    "solve": "api.solve",
    "train": "api.train",
    "value_at_risk": "support.returns",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


register_environments()
