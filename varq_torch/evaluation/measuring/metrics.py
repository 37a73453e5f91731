"""These functions turn episodes into the measured fields of a report, and apply a `Verdict` to their bounds."""

import math

import numpy as np

from varq_torch.evaluation.measuring.independence import bounds_by_group, typical_indices
from varq_torch.evaluation.measuring.withholding import Reason, Verdict
from varq_torch.evaluation.rollout import Episodes
from varq_torch.policies.objectives import Objective
from varq_torch.support.confidence import cvar_lower_bound, var_lower_bound
from varq_torch.support.returns import Distribution
from varq_torch.support.types import JsonObject


def episode_metrics(
    episodes: Episodes, objective: Objective, least_return: float | None = None, known_loss: float = 0.0
) -> JsonObject:
    """Return the statistics of some episodes, with the bounds that hold if they are independent.

    Args:
        episodes: At least one.
        objective: Gives the level, and the risk measure that is reported as `objective`.
        least_return: The least possible return, if that is known. It makes the bound on CVaR exact.
        known_loss: A loss of one step that the bound on CVaR must allow for, even if these episodes missed it.
    """
    returns = episodes.returns
    alpha = objective.alpha
    sample = Distribution.of(returns)
    score = float(episodes.scores.mean())

    cvar_bound = cvar_lower_bound(returns, alpha, least_return, known_loss)
    cvar_bound_kind = None
    if cvar_bound is not None:
        cvar_bound_kind = "approximate" if least_return is None else "exact"

    return {
        **objective.sample_metrics(returns),
        "episodes": len(episodes),
        "independent_draws": math.ceil(len(episodes) / episodes.group_size),
        "objective": objective.of(returns),
        "var": sample.var(alpha),
        "var_lower_bound": var_lower_bound(returns, alpha),
        "cvar": sample.cvar(alpha),
        "cvar_lower_bound": cvar_bound,
        "cvar_bound": cvar_bound_kind,
        "mean": float(returns.mean()),
        "score": None if math.isnan(score) else score,
    }


def judged_metrics(verdict: Verdict, objective: Objective, known_loss: float = 0.0) -> JsonObject:
    """Return the statistics of the episodes that count, with their bounds withheld or widened as the verdict says."""
    episodes = verdict.episodes
    metrics = episode_metrics(episodes, objective, known_loss=known_loss)
    if Reason.REPEATS_TRAINING in verdict.reasons:
        metrics["repeats_training"] = True
    if not verdict.allows_bounds:
        metrics["independent_draws"] = None
        return with_lower_bounds(metrics, {})

    if Reason.SHARED_RESETS in verdict.reasons:
        threshold = objective.threshold_with_tolerance
        by_reset = bounds_by_group(episodes.returns, episodes.group_size, objective.alpha, threshold, known_loss)
        metrics = with_lower_bounds(metrics, by_reset)

    for size in verdict.effective_sizes:
        metrics = with_lower_bounds(metrics, _as_if_fewer(episodes.returns, objective, size))
        metrics["independent_draws"] = min(metrics["independent_draws"], size)
    return metrics


def with_lower_bounds(metrics: JsonObject, others: JsonObject) -> JsonObject:
    """Return the metrics with each bound lowered to that of the `others`, or withheld if either side lacks it."""
    lowered = dict(metrics)
    for name, bound in metrics.items():
        if not name.endswith("_lower_bound"):
            continue
        other = others.get(name)
        if bound is None or other is None:
            lowered[name] = None
        else:
            lowered[name] = min(bound, other)

    if lowered["cvar_lower_bound"] is None:
        lowered["cvar_bound"] = None
    return lowered


def _as_if_fewer(returns: np.ndarray, objective: Objective, size: int) -> JsonObject:
    """Return the metrics that only `size` independent episodes with such returns would give."""
    typical = returns[typical_indices(returns, size)]
    return episode_metrics(Episodes(typical, scores=typical), objective)
