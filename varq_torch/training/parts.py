"""The user's own code in a run. A run's folder only names it, so it is passed again when the run is opened."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Parts:
    """Each is None where the run uses a built-in one."""

    model: Any = None  # a module, its class, or "FILE.py:Class"
    algo: Any = None  # a subclass of one of our algorithms
    acting: Any = None  # an acting rule, which the recipe's `ways` call "custom"
    optimizer: Any = None  # makes a torch optimiser from weights and `lr=`
