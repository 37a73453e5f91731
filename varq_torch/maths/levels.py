"""The grid that cuts the levels [0, 1] into J cells."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Form = Literal["lower", "mid", "upper"]
Levels = Literal["mid", "lower", "tau"]  # what is learned: a grid's levels, or each drawn τ itself
_OFFSETS = {"lower": 0.0, "mid": 0.5, "upper": 1.0}


@dataclass(frozen=True)
class Grid:
    """Cell j covers [j/J, (j+1)/J) and holds the quantile at its bottom, middle or top."""

    cells: int
    form: Form = "mid"

    @property
    def offset(self) -> float:
        """Where in its cell a level lies, from 0 to 1."""
        return _OFFSETS[self.form]

    @property
    def levels(self) -> np.ndarray:
        return (np.arange(self.cells) + self.offset) / self.cells

    def start_level(self, alpha: float) -> float:
        """The level at which J equal atoms give the value of the last cell whose level is ≤ alpha."""
        return max(0.0, alpha - self.offset / self.cells)
