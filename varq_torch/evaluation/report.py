"""Measuring a policy on fresh episodes."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import rollout
from varq_torch.mdp.model import TabularMDP
from varq_torch.objective import Objective
from varq_torch.policies.base import Policy
from varq_torch.risk import Distribution, level_gap, value_at_risk, var_lower_bound
from varq_torch.seeds import Stream
from varq_torch.solvers.bounds import solve_bounds

MODEL_EPISODES = 100_000
REFERENCE_QUANTILES = 4096
_REFERENCE_WORK = 2e10  # outcomes × steps × cells: under a minute
_REFERENCE_CELLS = 1e7  # states × cells: about a gigabyte


@dataclass(frozen=True)
class Optimum:
    """Bounds on the optimal quantile function at the start."""

    lower: Distribution
    upper: Distribution


_optima: WeakKeyDictionary[TabularMDP, dict[Objective, Optimum]] = WeakKeyDictionary()


def find_optimum(mdp: TabularMDP, objective: Objective) -> Optimum:
    """The bounds at J = 4096, or on a coarser grid for a model so large that those would take minutes."""
    known = _optima.setdefault(mdp, {})
    if objective not in known:
        cells = REFERENCE_QUANTILES
        while cells > 64 and (
            len(mdp.reward) * objective.steps * cells > _REFERENCE_WORK or mdp.states * cells > _REFERENCE_CELLS
        ):
            cells //= 2
        lower, upper = solve_bounds(mdp, objective, cells)
        known[objective] = Optimum(lower.start, upper.start)
    return known[objective]


@dataclass(frozen=True)
class Report:
    """How a policy did, in the rewards' own units. What was not measured, or is not known, is None."""

    env: str
    gamma: float
    horizon: int | None
    start: int | str | None  # None when the start is random
    alpha: float
    episodes: int
    predicted: float | None = None  # VaR according to the values
    var: float | None = None  # VaR of the fresh episodes
    var_lower_bound: float | None = None  # holds with 95% confidence; None if the episodes are too few
    mean: float | None = None
    lower: float | None = None  # the optimal VaR lies between `lower` and `upper`
    upper: float | None = None
    level_gap: float | None = None


def fresh_returns(problem: Problem, policy: Policy, episodes: int, seed: int) -> np.ndarray:
    """Returns of episodes that played no part in training or calibration."""
    return rollout(problem, policy, episodes, Stream.MEASUREMENT.rng(seed))


def measures(problem: Problem, alpha: float, returns: np.ndarray, optimum: Optimum | None) -> dict[str, Any]:
    """The fields of a `Report`, but for the prediction."""
    fields = problem.describe() | {"alpha": alpha, "episodes": len(returns)}
    if optimum:
        fields |= {"lower": optimum.lower.var(alpha), "upper": optimum.upper.var(alpha)}
    if len(returns):
        var = value_at_risk(returns, alpha)
        fields |= {"var": var, "var_lower_bound": var_lower_bound(returns, alpha), "mean": float(returns.mean())}
        if optimum:
            fields["level_gap"] = level_gap(var, alpha, optimum.lower)
    return fields
