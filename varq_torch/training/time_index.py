"""Whether values have to depend on the steps left."""

from collections import deque
from itertools import islice

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import backups

_NEGLIGIBLE = 0.01
_CELLS = 64


def horizon_matters(problem: Problem, use_model: bool) -> bool:
    """Without a model the discount at an episode's end decides. With one, the best VaR at every level does."""
    gamma, horizon, mdp = problem.discounting.gamma, problem.discounting.horizon, problem.model
    if horizon is None:
        return False
    cut = problem.copies.habits.cut if problem.copies else None
    faded = gamma ** min(horizon, cut or horizon) <= _NEGLIGIBLE
    if gamma in (0, 1) or not (use_model and mdp) or (horizon < 4 and not faded):
        return not faded
    # Stationary values are those of a far longer horizon. They will do if the discount has left little of the
    # difference, or if episodes end by themselves well before the horizon at every level.
    steps, tolerance = (horizon, _NEGLIGIBLE) if faded else (horizon // 2, 1e-6)
    endless, starts = Discounting(gamma, None).steps, np.flatnonzero(mdp.start)
    if steps >= endless:
        return False
    layers = (value[starts] for value, _ in backups(mdp, Discounting(gamma, endless), Grid(_CELLS, "mid")))
    short = deque(islice(layers, steps), maxlen=1)[0]
    size = np.maximum(np.abs(short), np.median(np.abs(short)))
    return any((np.abs(longer - short) > tolerance * size).any() for longer in islice(layers, 9 * horizon))
