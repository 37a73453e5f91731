"""IQN's risk attitudes. A distortion β turns a uniform level u into β(u), and an action is worth E[q(β(u))]."""

from typing import Literal, get_args

import numpy as np

from varq_torch.maths.distribution import PROBABILITY_TOLERANCE
from varq_torch.maths.levels import Grid
from varq_torch.support.errors import InputError, check_alpha, check_choice, check_range

Distortion = Literal["var", "cvar", "wang", "cpw", "neutral"]
SET_BY_ALPHA = ("var", "cvar")
DEFAULT_ETA = {"wang": -0.75, "cpw": 0.71}  # those of Dabney et al.
_ETA_RANGE = {"wang": (-10, 10), "cpw": (0.28, 10)}  # below 0.28, CPW's β no longer rises throughout


def cell_weights(
    distortion: Distortion,
    cells: int,
    alpha: float,
    eta: float | None = None,
    mean_weight: float = 0.0,
    tail: float | None = None,
) -> np.ndarray:
    """[cells]: the chance that β(u) falls in each cell. This is Γ/J in Algorithm 4."""
    check_choice("distortion", distortion, get_args(Distortion))
    check_alpha(alpha)
    if distortion in DEFAULT_ETA:
        eta = DEFAULT_ETA[distortion] if eta is None else eta
        check_range(f"eta of {distortion}", eta, *_ETA_RANGE[distortion])
    elif eta is not None:
        raise InputError(f"eta belongs to wang and cpw, and has no meaning for {distortion}.")
    below = (grid := Grid(cells, tail=tail)).edges  # P(β(u) < edge), for each edge between cells
    if distortion == "var":  # β(u) = α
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
