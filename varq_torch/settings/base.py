"""Checking each setting by itself. `recipes.rules` checks which go together."""

import math
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, Self, get_args, get_origin

import numpy as np

from varq_torch.support.errors import (
    InputError,
    check_alpha,
    check_choice,
    check_count,
    check_positive,
    check_range,
    suggestion,
)
from varq_torch.support.files import check_new_file

_LEAST = (
    dict.fromkeys(("episodes", "seed", "calibration"), 0)
    | dict.fromkeys(("samples", "steps", "threads", "workers", "envs", "batch", "buffer", "update_every", "hidden"), 1)
    | {"seeds": 1, "lookahead": 1, "max_envs": 1, "quantiles": 2, "max_quantiles": 2}
)
_MOST = {"lookahead": 1_000_000, "seeds": 100_000}
_POSITIVE = ("lr", "final_lr", "tolerance", "target_rate")
_PATHS = ("out", "resume", "export_policy", "export_log")
_FRACTIONS = ("gamma", "kappa", "target_rate", "exploration", "mean_weight", "holdout")


@dataclass(frozen=True)
class Settings:
    """Checks every value by its name and type, before any work starts."""

    @classmethod
    def of(cls, **values: Any) -> Self:
        known = [field.name for field in fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"There is no setting {name!r}.{suggestion(name, known)}")
        return cls(**values)

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            many = any(get_origin(kind) is tuple for kind in (field.type, *get_args(field.type)))
            items = list(value) if many and isinstance(value, list | tuple) else [value]
            items = [item.item() if isinstance(item, np.generic) else item for item in items]  # JSON cannot hold those
            if not items and field.default != ():
                raise InputError(f"{name} needs at least one value.")
            for item in items:
                _check(name, field.type, item)
            object.__setattr__(self, name, tuple(items) if many else items[0])


def _check(name: str, annotation: Any, value: Any) -> None:
    if name == "alpha":
        check_alpha(value)
    if name == "horizon" and value != math.inf:
        check_count(name, int(value) if isinstance(value, float) and value.is_integer() else value, 1)
    if name in ("checkpoint_every", "curiosity"):
        check_range(name, value, 0, 1e9)
    if name in _PATHS and not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path; got {value!r}.")
    if dict in get_args(annotation) and not isinstance(value, dict):
        raise InputError(f"{name} must be a dictionary; got {value!r}.")
    if annotation is bool and not isinstance(value, bool):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    if name in ("export_policy", "export_log"):
        check_new_file(Path(value))
    if name in ("least_reward", "threshold"):
        check_range(name, value, -1e30, 1e30)
    if name in _LEAST:
        check_count(name, value, _LEAST[name])
    if name in _MOST and value > _MOST[name]:
        raise InputError(f"{name} must be at most {_MOST[name]:,}; got {value:,}.")
    if name in _POSITIVE:
        check_positive(name, value)
    if name in _FRACTIONS:
        check_range(name, value, 0, 1)
    for kind in (annotation, *get_args(annotation)):
        if get_origin(kind) is Literal:
            check_choice(name, value, get_args(kind))
