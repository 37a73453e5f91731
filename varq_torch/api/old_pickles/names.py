"""This module gives back the private names that old pickles refer to. No other code may use them."""

import importlib
import sys
from types import ModuleType
from typing import Any, Self

_PREFIX = "varq_torch."

# For each old module, these are its old names, each with the place where the same thing is today.
_MOVED = {
    "envs.arrays": {"Single": "envs.tasks.base:SingleTaskEnv", "made": "envs.tasks.base:make_task"},
    "envs.copies": {"lost": "envs.factory:missing_env"},
    "envs.desks": {
        "Battery": "envs.tasks.battery:Battery",
        "Execution": "envs.tasks.execution:Execution",
        "Insurer": "envs.tasks.insurer:Insurer",
    },
    "envs.finance": {
        "Gamma": "envs.tasks.gamma:Gamma",
        "Hedge": "envs.tasks.hedge:Hedge",
        "Wealth": "envs.tasks.wealth:Wealth",
    },
    "envs.instance": {"Lent": "envs.factory:UserObject"},
    "envs.make": {
        "_copy_of": "envs.opening.sources:_deep_copy",
        "_resized": "envs.opening.sources:_make_resized",
        "batch_of": "envs.opening.sources:_make_task_batch",
        "by_id": "envs.opening.sources:_make_by_id",
    },
    "envs.seeding": {"Sampling": "envs.seeding:SpaceGenerator"},
    "envs.stock": {"Stock": "envs.tasks.stock:Stock"},
    "envs.trading": {"TradingEnv": "envs.tasks.trading:TradingEnv"},
    "evaluation.history": {"History": "evaluation.measuring.history:History"},
    "offline.empirical": {"Empirical": "offline.empirical:OutcomeCounts"},
    "tabular.shortfall": {"Shortfall": "support.shortfall:ShortfallCurve"},
}

# These classes have no like today, so their instances are read as records.
_GONE = {
    "config.recipe": ("Acting", "Experience", "Learning", "Shape"),
    "envs.copies": ("Copies", "Habits", "Kind"),
    "envs.simulators": ("Meter",),
    "evaluation.calibration": ("Calibrated",),
    "evaluation.log_agent": ("LogAgent",),
    "evaluation.methods": ("Method",),
    "evaluation.risks": ("CVaR", "Chance", "VaR"),
    "evaluation.shortfall_method": ("Bracketed", "ShortfallMethod"),
    "evaluation.trials": ("Aim",),
    "offline.empirical": ("Models",),
    "offline.problem": ("Split",),
    "spaces.actions": ("Actions", "Amounts", "AsGiven", "Mixed"),
    "tabular.exact": ("Steps",),
}

# These old modules do not exist today.
_GONE_MODULES = (
    "envs.copies",
    "envs.desks",
    "envs.finance",
    "envs.stock",
    "envs.trading",
    "evaluation.history",
    "evaluation.log_agent",
    "evaluation.methods",
    "evaluation.risks",
    "evaluation.shortfall_method",
    "evaluation.trials",
)


class Record:
    """A record holds the attributes of an instance of a class that is gone, and has that class's name.

    Attributes:
        items: The fields in order, if the class was a named tuple.
    """

    items: tuple[Any, ...]

    def __new__(cls, *items: object) -> Self:
        record = super().__new__(cls)
        if items:
            record.items = items
        return record


class _OldNames:
    """This is the `__getattr__` of a module, which Python calls for a name that the module lacks."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __call__(self, name: str) -> object:
        if name in _GONE.get(self._module, ()):
            return type(name, (Record,), {})
        if name in _MOVED.get(self._module, ()):
            module, _, new_name = _MOVED[self._module][name].partition(":")
            return getattr(importlib.import_module(_PREFIX + module), new_name)
        raise AttributeError(f"module {_PREFIX + self._module!r} has no attribute {name!r}")


def restore_old_names() -> None:
    """Let pickle find the old names in the modules that are gone, and in those of today that have been imported.

    A pickle names the class of its outermost object first. So that class's module calls this, after its own imports.
    """
    for name in _GONE_MODULES:
        sys.modules.setdefault(_PREFIX + name, ModuleType(_PREFIX + name))
    for name in _MOVED.keys() | _GONE.keys():
        module = sys.modules.get(_PREFIX + name)
        if module is not None:
            vars(module)["__getattr__"] = _OldNames(name)
