"""The grid that cuts the levels [0, 1] into cells, and the weights that a risk attitude puts on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist
from typing import Any, Literal, get_args

import numpy as np

from varq_torch.support.errors import InputError, check_alpha, check_choice, check_range, warn
from varq_torch.support.returns import PROBABILITY_TOLERANCE

Form = Literal["lower", "mid", "upper"]
Levels = Literal["mid", "lower", "tau"]  # what is learned: a grid's levels, or each drawn τ itself
_OFFSETS = {"lower": 0.0, "mid": 0.5, "upper": 1.0}


_BOLDEST = 0.75
_TOP_SCORE = 2.2  # a policy that has fallen behind lives on the upper levels, so they keep some cells too


@dataclass(frozen=True)
class Grid:
    """Cell j covers [j/J, (j+1)/J) and holds the quantile at its bottom, middle or top.

    With a `tail` the cells are uneven: the lowest ends at that level, and the edges above it are even in the normal
    score.
    """

    cells: int
    form: Form = "mid"
    tail: float | None = None

    @property
    def offset(self) -> float:
        """Where in its cell a level lies, from 0 to 1."""
        return _OFFSETS[self.form]

    @property
    def places(self) -> np.ndarray:
        return (np.arange(self.cells) + self.offset) / self.cells

    @cached_property
    def edges(self) -> np.ndarray:
        if self.tail is None:
            return np.arange(self.cells + 1) / self.cells
        scores = np.linspace(NormalDist().inv_cdf(self.tail), _TOP_SCORE, self.cells - 1)
        return np.array([0, *map(NormalDist().cdf, scores), 1])

    @cached_property
    def masses(self) -> np.ndarray | None:
        """The width of each cell, if they differ."""
        return None if self.tail is None else np.diff(self.edges)

    @property
    def levels(self) -> np.ndarray:
        return self.places if self.masses is None else self.edges[:-1] + self.offset * self.masses

    @cached_property
    def eighths(self) -> tuple[int, int]:
        """The cells of the levels 1/8 and 7/8."""
        if self.tail is None:
            return self.cells // 8, self.cells - 1 - self.cells // 8
        return int(np.searchsorted(self.edges, 1 / 8)) - 1, int(np.searchsorted(self.edges, 7 / 8)) - 1

    def check_level(self, alpha: float, remedy: str, least: float | None = None) -> None:
        """Cells that are not levels give the `least` that they resolve."""
        if least is None:
            least = 1 / self.cells if self.tail is None else 2 * self.tail
        if alpha < least - 1e-12:
            warn(
                f"α = {alpha:g} lies below what these {self.cells} cells resolve, {least:.2g}, so the policy does not "
                f"aim that low. What is measured is still right. {remedy}",
                stacklevel=3,
            )

    def start_level(self, alpha: float) -> float:
        """The level at which the cells, as atoms, give the value of the last one whose level is ≤ alpha.

        Uneven cells are narrow where it matters, and give that of the cell in which alpha lies.
        """
        return max(0.0, alpha - self.offset / self.cells) if self.tail is None else alpha


@cache
def centres(count: int, grid: Grid) -> np.ndarray:
    """The middles of so many bands of cells, in cells from the first one's middle.

    On uneven cells the last is at the level `_BOLDEST`, since an action for any higher one is a mere gamble.
    """
    top = grid.cells - 1 if grid.tail is None else float(np.interp(_BOLDEST, grid.levels, np.arange(grid.cells)))
    return np.linspace(top / (2 * count), top, count)


@cache
def bands(count: int, grid: Grid, care: float = 0.0, surplus: float | None = None) -> np.ndarray:
    """[count, J]: the weights that each band's action puts on the cells.

    For VaR they are a bell round its centre. A quantile alone is blind to how far the worse outcomes fall, so with
    `care` the shortfall below the bell counts too. For CVaR only that counts, and with the weight `surplus` all above.
    """
    middles = centres(count, grid)
    masses = np.diff(grid.edges)
    bells = np.exp(-2 * ((np.arange(grid.cells) - middles[:, None]) / max(middles[-1] / count, 1)) ** 2)
    bells /= bells.sum(axis=1, keepdims=True)
    below = (1 - bells.cumsum(axis=1)).clip(0) * masses
    if surplus is not None:
        bells = (1 - surplus) * (below + bells * masses / 2) + surplus * masses
    elif care:
        density = np.array([NormalDist().pdf(NormalDist().inv_cdf(level)) for level in bells @ grid.levels])
        bells += care * below / density[:, None]
    return bells / bells.sum(axis=1, keepdims=True)


@cache
def shares(count: int, grid: Grid) -> np.ndarray:
    """[count, J]: each cell is shared between the two bands whose centres it lies between."""
    middles = centres(count, grid)
    return np.array([np.interp(np.arange(grid.cells), middles, own) for own in np.eye(count)])


Distortion = Literal["var", "cvar", "wang", "cpw", "neutral"]
DistortionFunction = Callable[[Any], Any]  # β, from a tensor of levels to as many levels
SET_BY_ALPHA = ("var", "cvar")
DEFAULT_ETA = {"wang": -0.75, "cpw": 0.71}  # those of Dabney et al.
_ETA_RANGE = {"wang": (-10, 10), "cpw": (0.28, 10)}  # below 0.28, CPW's β no longer rises throughout
_DISTORTED_LEVELS = 2**18  # at so many a user's β is read, so a cell's weight is right to about 4e-6


def distorted_levels(distortion: DistortionFunction, count: int) -> np.ndarray:
    """Return β(τ) for so many evenly spaced τ. The function gets them as a tensor, or failing that one by one."""
    import torch  # solving must not import it

    tau = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    try:
        try:
            answer = distortion(tau.clone())
        except (TypeError, ValueError, RuntimeError):
            answer = [float(distortion(each)) for each in tau.tolist()]
        levels = torch.as_tensor(answer, dtype=torch.float64).expand(count).numpy(force=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"distortion must be a function that gives one level for each level τ: {error}") from error
    if not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"distortion must give levels in [0, 1]; got {levels.min():g} to {levels.max():g}.")
    return levels


def cell_weights(
    distortion: Distortion | DistortionFunction,
    cells: int,
    alpha: float,
    eta: float | None = None,
    mean_weight: float = 0.0,
    tail: float | None = None,
) -> np.ndarray:
    """[cells]: the chance that β(u) falls in each cell. This is Γ/J in Algorithm 4."""
    if not callable(distortion):
        check_choice("distortion", distortion, get_args(Distortion))
    check_alpha(alpha)
    if isinstance(distortion, str) and distortion in DEFAULT_ETA:
        eta = DEFAULT_ETA[distortion] if eta is None else eta
        check_range(f"eta of {distortion}", eta, *_ETA_RANGE[distortion])
    elif eta is not None:
        raise InputError(f"eta belongs to wang and cpw, and has no meaning for {distortion}.")
    below = (grid := Grid(cells, tail=tail)).edges  # P(β(u) < edge), for each edge between cells
    if callable(distortion):
        levels = np.sort(distorted_levels(distortion, _DISTORTED_LEVELS)) + PROBABILITY_TOLERANCE
        below = np.append(np.searchsorted(levels, below[:-1]) / len(levels), 1.0)
    elif distortion == "var":  # β(u) = α
        below = 1.0 * (below > min(alpha + PROBABILITY_TOLERANCE, below[-2]))
    elif distortion == "cvar":  # β(u) = α·u
        below = np.minimum(below / alpha, 1)
    elif distortion == "wang":  # β(u) = Φ(Φ⁻¹(u) + η)
        from scipy.special import ndtr, ndtri

        below = ndtr(ndtri(below) - eta)
    elif distortion == "cpw" and eta:  # β(u) = u^η / (u^η + (1 − u)^η)^(1/η)
        u = np.linspace(0, 1, 100_001)
        below = np.interp(below, u**eta / (u**eta + (1 - u) ** eta) ** (1 / eta), u)
    return (1 - mean_weight) * np.diff(below) + (
        mean_weight / cells if grid.masses is None else mean_weight * grid.masses
    )
