"""The user's own code in a run. A run's folder only names it, so it is passed again when the run is opened."""

import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from varq_torch.support.errors import InputError, suggestion


@dataclass(frozen=True)
class Parts:
    """Each is None where the run uses a built-in one."""

    model: Any = None  # a module, its class, or "FILE.py:Class"
    algo: Any = None  # a subclass of one of our algorithms
    acting: Any = None  # an acting rule, which the recipe's `ways` call "custom"
    optimizer: Any = None  # makes a torch optimiser from weights and `lr=`


def imported(name: str) -> Any:
    file, _, attribute = name.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}, which --model {name} names.")
    spec = importlib.util.spec_from_file_location(f"varq_model_{Path(file).stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{file} cannot be imported: {error!r}") from error
    if not hasattr(module, attribute):
        raise InputError(f"{file} defines no {attribute}.{suggestion(attribute, vars(module))}")
    return getattr(module, attribute)
