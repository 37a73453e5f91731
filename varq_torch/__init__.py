"""This library learns policies that maximise a quantile (Value-at-Risk) of the return.

The names in `__all__` are the public interface. They load on first use, so that importing the package,
and solving with it, does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from varq_torch import exceptions
from varq_torch._kernels.watcher.imports import watch_imports
from varq_torch.api.old_pickles.names import restore_old_names
from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.history.env import HistoryEnv
from varq_torch.envs.registry import register_environments
from varq_torch.support.errors import InputError

if TYPE_CHECKING:
    from varq_torch import functional, nn
    from varq_torch.algorithms import IQN, ActorCritic, ShortfallQ, Transitions, VaRQ
    from varq_torch.api.evaluate import evaluate
    from varq_torch.api.load import load
    from varq_torch.api.policies import calibrate
    from varq_torch.api.run import Run
    from varq_torch.api.solve import Solution, SolveReport, solve
    from varq_torch.api.train import train
    from varq_torch.evaluation.report import Report, RunReport
    from varq_torch.evaluation.rivals.external import batched
    from varq_torch.experiments.ablation.ablate import ablate
    from varq_torch.experiments.comparison.compare import Comparison, compare
    from varq_torch.experiments.frontier import frontier
    from varq_torch.functional import quantile_huber_loss, soft_quantile_loss
    from varq_torch.nn import Encoder, QFunction, QTable
    from varq_torch.policies.policy import Policy
    from varq_torch.policies.rules import ActingRule, Quantiles
    from varq_torch.support.returns import value_at_risk
    from varq_torch.tabular.model import TabularMDP

__version__ = "0.4.0"
__all__ = [
    "IQN",
    "ActingRule",
    "ActorCritic",
    "ArrayEnv",
    "Comparison",
    "Encoder",
    "HistoryEnv",
    "InputError",
    "Policy",
    "QFunction",
    "QTable",
    "Quantiles",
    "Report",
    "Run",
    "RunReport",
    "ShortfallQ",
    "Solution",
    "SolveReport",
    "TabularMDP",
    "Transitions",
    "VaRQ",
    "ablate",
    "batched",
    "calibrate",
    "compare",
    "evaluate",
    "exceptions",
    "frontier",
    "functional",
    "load",
    "nn",
    "quantile_huber_loss",
    "soft_quantile_loss",
    "solve",
    "train",
    "value_at_risk",
]

# Each of these modules is imported when one of its public names is first used.
_MODULES = {
    "algorithms": ("IQN", "ActorCritic", "ShortfallQ", "Transitions", "VaRQ"),
    "api.evaluate": ("evaluate",),
    "api.load": ("load",),
    "api.policies": ("calibrate",),
    "api.run": ("Run",),
    "api.solve": ("Solution", "SolveReport", "solve"),
    "api.train": ("train",),
    "evaluation.rivals.external": ("batched",),
    "experiments.comparison.compare": ("Comparison", "compare"),
    "evaluation.report": ("Report", "RunReport"),
    "experiments.ablation.ablate": ("ablate",),
    "experiments.frontier": ("frontier",),
    "functional": ("quantile_huber_loss", "soft_quantile_loss"),
    "nn": ("Encoder", "QFunction", "QTable"),
    "policies.policy": ("Policy",),
    "policies.rules": ("ActingRule", "Quantiles"),
    "support.returns": ("value_at_risk",),
    "tabular.model": ("TabularMDP",),
}

if not TYPE_CHECKING:  # A type checker that saw this function would accept any name.

    def __getattr__(name: str) -> object:
        """Import a public name on its first use."""
        if name in ("functional", "nn"):
            return importlib.import_module(f"{__name__}.{name}")
        for module_name, names in _MODULES.items():
            if name in names:
                module = importlib.import_module(f"{__name__}.{module_name}")
                globals()[name] = getattr(module, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _unpickled_policy(data: dict[str, Any]) -> "Policy":
    """Rebuild a pickled policy. Every such pickle names this function, so it must never move."""
    from varq_torch.api.policies import unpickled

    return unpickled(data)


def __dir__() -> list[str]:
    return __all__


register_environments()
watch_imports()
restore_old_names()
