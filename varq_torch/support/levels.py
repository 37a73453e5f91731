"""A grid cuts the levels [0, 1] into cells. With continuous actions, neighbouring cells form bands of levels."""

from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist
from typing import Literal

import numpy as np

from varq_torch.exceptions import SettingWarning
from varq_torch.support.errors import warn

# A cell holds the quantile at its bottom, its middle or its top.
Form = Literal["lower", "mid", "upper"]
_OFFSETS = {"lower": 0.0, "mid": 0.5, "upper": 1.0}

# An algorithm learns a grid's middle or lower levels, or each drawn τ itself.
Levels = Literal["mid", "lower", "tau"]

# The highest cell of an uneven grid begins at this normal score. A policy that has fallen behind its target acts on
# the upper levels, so they keep some cells too.
_TOP_SCORE = 2.2

# On an uneven grid the highest band is centred on this level, since an action for any higher one is a mere gamble.
_HIGHEST_BAND_LEVEL = 0.75


@dataclass(frozen=True)
class Grid:
    """A grid has J cells. Cell j covers the levels [j/J, (j+1)/J), and holds the quantile at its bottom, middle or top.

    With a `tail` the cells are uneven: the lowest ends at that level, and the edges above it are evenly spaced in the
    normal score.
    """

    cells: int
    form: Form = "mid"
    tail: float | None = None

    @property
    def offset(self) -> float:
        """Return where in its cell a level lies, from 0 at the bottom to 1 at the top."""
        return _OFFSETS[self.form]

    @property
    def positions(self) -> np.ndarray:
        """Return each cell's position in [0, 1] by its index. On an even grid these are the levels."""
        return (np.arange(self.cells) + self.offset) / self.cells

    places = positions  # Release 0.4 has it under this name.

    @cached_property
    def edges(self) -> np.ndarray:
        """Return the J + 1 levels at which the cells begin and end."""
        if self.tail is None:
            return np.arange(self.cells + 1) / self.cells
        scores = np.linspace(NormalDist().inv_cdf(self.tail), _TOP_SCORE, self.cells - 1)
        inner_edges = [NormalDist().cdf(score) for score in scores]
        return np.array([0, *inner_edges, 1])

    @cached_property
    def masses(self) -> np.ndarray | None:
        """Return the width of each cell, or None if they are all equal."""
        if self.tail is None:
            return None
        return np.diff(self.edges)

    @property
    def levels(self) -> np.ndarray:
        """Return the level whose quantile each cell holds."""
        if self.masses is None:
            return self.positions
        return self.edges[:-1] + self.offset * self.masses

    @cached_property
    def eighths(self) -> tuple[int, int]:
        """Return the indices of the cells that hold the levels 1/8 and 7/8."""
        if self.tail is None:
            return self.cells // 8, self.cells - 1 - self.cells // 8
        low = int(np.searchsorted(self.edges, 1 / 8)) - 1
        high = int(np.searchsorted(self.edges, 7 / 8)) - 1
        return low, high

    def check_level(self, alpha: float, remedy: str, least: float | None = None) -> None:
        """Warn if `alpha` is lower than the cells can resolve.

        Args:
            alpha: The level that a policy is asked for.
            remedy: A sentence that tells the user what to do about it.
            least: The lowest level that is resolved, if the cells hold shortfalls rather than quantiles.
        """
        if least is None:
            least = 1 / self.cells if self.tail is None else 2 * self.tail
        if alpha < least - 1e-12:
            warn(
                f"α = {alpha:g} lies below what these {self.cells} cells resolve, {least:.2g}, so the policy does not "
                f"aim that low. What is measured is still right. {remedy}",
                SettingWarning,
                stacklevel=3,
            )

    def start_level(self, alpha: float) -> float:
        """Return the level at which to read the cells, taken as equally likely atoms, for a first target at `alpha`.

        On an even grid it picks the last cell whose own level is at most `alpha`. An uneven grid is narrow where it
        matters, so there it picks the cell in which `alpha` lies.
        """
        if self.tail is not None:
            return alpha
        return max(0.0, alpha - self.offset / self.cells)


@cache
def band_centres(count: int, grid: Grid) -> np.ndarray:
    """Return the centres of `count` bands of levels, as fractional indices of cells."""
    top: float = grid.cells - 1
    if grid.tail is not None:
        top = float(np.interp(_HIGHEST_BAND_LEVEL, grid.levels, np.arange(grid.cells)))
    return np.linspace(top / (2 * count), top, count)


@cache
def band_weights(count: int, grid: Grid, tail_weight: float = 0.0, surplus: float | None = None) -> np.ndarray:
    """Return the weights [count, J] on the cells, whose weighted sum each band's action is trained to maximise.

    For VaR they form a bell around the band's centre. A quantile alone is blind to how far the worse outcomes fall,
    so with a `tail_weight` the cells below the bell count too.

    For CVaR, pass `surplus`. Then all cells below the centre count, and those above it count with that weight.
    """
    centres = band_centres(count, grid)
    masses = np.diff(grid.edges)
    spacing = max(centres[-1] / count, 1)
    distances = (np.arange(grid.cells) - centres[:, None]) / spacing
    bells = np.exp(-2 * distances**2)
    bells /= bells.sum(axis=1, keepdims=True)
    mass_below = (1 - bells.cumsum(axis=1)).clip(0) * masses

    weights = bells
    if surplus is not None:
        weights = (1 - surplus) * (mass_below + bells * masses / 2) + surplus * masses
    elif tail_weight:
        normal = NormalDist()
        densities = np.array([normal.pdf(normal.inv_cdf(level)) for level in bells @ grid.levels])
        weights = bells + tail_weight * mass_below / densities[:, None]
    return weights / weights.sum(axis=1, keepdims=True)


@cache
def band_shares(count: int, grid: Grid) -> np.ndarray:
    """Return the shares [count, J] in which each cell belongs to the two bands whose centres it lies between."""
    centres = band_centres(count, grid)
    cells = np.arange(grid.cells)
    return np.array([np.interp(cells, centres, one_hot) for one_hot in np.eye(count)])
