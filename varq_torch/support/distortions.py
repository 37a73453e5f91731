"""A distortion β maps a uniform draw to a level. It gives the weights that a Markov policy, such as IQN's, acts on."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np

from varq_torch.support.errors import InputError, check_alpha, check_choice, check_range
from varq_torch.support.levels import Grid
from varq_torch.support.returns import PROBABILITY_TOLERANCE

Distortion = Literal["var", "cvar", "wang", "cpw", "neutral"]

# A user's β takes a tensor of levels, or a single float, and gives as many levels.
DistortionFunction = Callable[[Any], Any]

# These distortions have α as their parameter.
SET_BY_ALPHA = ("var", "cvar")

# These have η as theirs. The defaults are those of Dabney et al.
DEFAULT_ETA = {"wang": -0.75, "cpw": 0.71}

# Below 0.28, CPW's β no longer rises throughout.
_ETA_RANGE = {"wang": (-10, 10), "cpw": (0.28, 10)}

# A user's β is evaluated at this many levels, so a cell's weight is right to about 4e-6.
_DISTORTED_LEVELS = 2**18


def distorted_levels(distortion: DistortionFunction, count: int) -> np.ndarray:
    """Return β(τ) for `count` evenly spaced τ. The function gets them as a tensor, or failing that one by one."""
    import torch  # Solving must not import torch.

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
    """Return for each cell of the grid the probability that β(u) falls in it. This is Γ/J in Algorithm 4.

    With a `mean_weight`, that share of the probability is spread evenly over the levels instead.
    """
    if not callable(distortion):
        check_choice("distortion", distortion, get_args(Distortion))
    check_alpha(alpha)
    eta = _checked_eta(distortion, eta)

    grid = Grid(cells, tail=tail)
    distorted = (1 - mean_weight) * np.diff(_probability_below(grid.edges, distortion, alpha, eta))
    if grid.masses is None:
        return distorted + mean_weight / cells
    return distorted + mean_weight * grid.masses


def _checked_eta(distortion: Distortion | DistortionFunction, eta: float | None) -> float:
    """Return the distortion's η, which is its default if none is given, and 0 if it has no such parameter."""
    if callable(distortion) or distortion not in DEFAULT_ETA:
        if eta is not None:
            raise InputError(f"eta belongs to wang and cpw, and has no meaning for {distortion}.")
        return 0.0
    if eta is None:
        return DEFAULT_ETA[distortion]
    low, high = _ETA_RANGE[distortion]
    check_range(f"eta of {distortion}", eta, low, high)
    return eta


def _probability_below(
    edges: np.ndarray, distortion: Distortion | DistortionFunction, alpha: float, eta: float
) -> np.ndarray:
    """Return P(β(u) < edge) for each edge of the cells, where u is uniform."""
    if callable(distortion):
        levels = np.sort(distorted_levels(distortion, _DISTORTED_LEVELS)) + PROBABILITY_TOLERANCE
        return np.append(np.searchsorted(levels, edges[:-1]) / len(levels), 1.0)
    if distortion == "var":  # β(u) = α
        return 1.0 * (edges > min(alpha + PROBABILITY_TOLERANCE, edges[-2]))
    if distortion == "cvar":  # β(u) = α·u
        return np.minimum(edges / alpha, 1)
    if distortion == "wang":  # β(u) = Φ(Φ⁻¹(u) + η)
        from scipy.special import ndtr, ndtri

        return ndtr(ndtri(edges) - eta)
    if distortion == "cpw":  # β(u) = u^η / (u^η + (1 − u)^η)^(1/η)
        u = np.linspace(0, 1, 100_001)
        beta = u**eta / (u**eta + (1 - u) ** eta) ** (1 / eta)
        return np.interp(edges, beta, u)
    return edges  # The neutral distortion is β(u) = u.
