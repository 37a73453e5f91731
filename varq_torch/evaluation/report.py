"""Measuring a policy on fresh episodes."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.evaluation.independence import history_length, run_together
from varq_torch.evaluation.optimum import Optimum, level_gaps
from varq_torch.evaluation.rollout import Episodes, rollout
from varq_torch.maths.distribution import Distribution, var_lower_bound
from varq_torch.policies.player import Player
from varq_torch.problems.base import Problem
from varq_torch.problems.model import ModelProblem
from varq_torch.recipes.defaults import measured_episodes
from varq_torch.support.seeds import Stream

_FALSE_ALARM = 1e-5  # of taking a true model for a false one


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
    var_lower_bound: float | None = None  # holds with 95% confidence; None if the episodes cannot support one
    mean: float | None = None
    lower: float | None = None  # the optimal VaR lies between `lower` and `upper`
    upper: float | None = None
    level_gap: float | None = None  # against the best policy to hand
    level_gap_upper: float | None = None  # against the upper bound
    cvar: float | None = None  # the mean of the worst share α of the fresh episodes
    score: float | None = None  # their mean return without discount
    measured_on: str | None = None  # "environment" or "model"
    confirming_episodes: int = 0  # real episodes that bore out the model's
    measuring_steps: int | None = None  # in the user's environment


@dataclass(frozen=True, kw_only=True)
class RunReport(Report):
    run_dir: str
    algo: str
    time_index: bool
    acting: str  # the way to act that was played
    first_target: float | None  # what the policy aims at, after calibration; None for a Markov policy
    calibration_episodes: int  # the budget that chose it; 0 if it is just the prediction
    overestimates: bool  # the predicted VaR is well above the measured one
    # Steps in the user's environment. Simulating a known model takes none.
    training_steps: int | None = None
    monitoring_steps: int | None = None  # for TensorBoard's curves
    calibration_steps: int | None = None


def fresh_episodes(problem: Problem, player: Player, count: int, seed: int, real: bool = False) -> Episodes:
    """Episodes that played no part in training or calibration."""
    return rollout(problem, player, count, Stream.MEASUREMENT.rng(seed), real)


def measure(
    problem: Problem, player: Player, alpha: float, count: int, seed: int, optima: list[Optimum]
) -> tuple[dict[str, Any], np.ndarray]:
    """The fields of a `Report`, but for the prediction, and the returns. The first of `optima` is the one to report."""
    fields, before = problem.describe() | {"alpha": alpha, "episodes": 0}, problem.env_steps
    episodes = fresh_episodes(problem, player, count, seed)
    if count and not (known := isinstance(problem, ModelProblem)):
        fields |= _real_figures(episodes, alpha)
    elif count:
        fields |= _figures(episodes, alpha) | {"measured_on": "model"}
    if count and known and problem.copies and problem.copies.available:
        # Enough for a bound even at a low level.
        wanted = max(min(measured_episodes(problem, real=True), 2000), math.ceil(10 / alpha))
        real = fresh_episodes(problem, player, min(count, wanted), seed, real=True)
        confirming = _real_figures(real, alpha)
        if _differ(real.returns, episodes.returns):
            warnings.warn(
                "Real episodes contradict the environment's model, unwrapped.P, so they are reported instead, with no "
                "optimum. Correct P, or delete it and train again.",
                stacklevel=2,
            )
            fields, episodes, optima = fields | confirming, real, []
        else:  # the bound holds even if the model is a little off
            bounds = fields["var_lower_bound"], confirming["var_lower_bound"]
            fields |= {"confirming_episodes": len(real), "var_lower_bound": None if None in bounds else min(bounds)}
    if optima:
        fields |= {"lower": optima[0].lower.var(alpha), "upper": optima[0].upper.var(alpha)}
    if optima and count:
        fields["level_gap"], fields["level_gap_upper"] = level_gaps(problem, fields["var"], alpha, optima)
    return fields | {"measuring_steps": problem.env_steps - before}, episodes.returns[: fields["episodes"]]


def _figures(episodes: Episodes, alpha: float) -> dict[str, Any]:
    sample, score = Distribution.of(episodes.returns), float(episodes.scores.mean())
    return {
        "episodes": len(episodes),
        "var": sample.var(alpha),
        "var_lower_bound": var_lower_bound(episodes.returns, alpha),
        "cvar": sample.cvar(alpha),
        "mean": float(episodes.returns.mean()),
        "score": None if math.isnan(score) else score,
    }


def _real_figures(episodes: Episodes, alpha: float) -> dict[str, Any]:
    """A model's episodes are independent by construction. An environment's have to show it."""
    place = {"measured_on": "environment"}
    if length := history_length(episodes.returns):
        warnings.warn(
            f"The environment repeats a history of {length:,} episodes, so the figures rest on those alone. If it was "
            "trained on them too, measure it on another stretch: varq evaluate RUN --env ...",
            stacklevel=2,
        )
        if np.array_equal(episodes.returns[length:], episodes.returns[:-length]):
            return _figures(episodes.first(length), alpha) | place
        return _figures(Episodes(*_each_once(episodes)), alpha) | place
    if run_together(episodes.returns):
        warnings.warn(
            "Episodes that follow each other have similar returns, so they are not independent, and there is no "
            "confidence bound. If the environment walks through a history, raise --episodes to twice its length, or "
            "let reset draw the day from self.np_random. Otherwise try --max-envs 1.",
            stacklevel=2,
        )
        return _figures(episodes, alpha) | place | {"var_lower_bound": None}
    return _figures(episodes, alpha) | place


def _each_once(episodes: Episodes) -> tuple[np.ndarray, np.ndarray]:
    returns, first = np.unique(episodes.returns, return_index=True)
    return returns, episodes.scores[first]


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """The two-sample Kolmogorov-Smirnov test, blind to rounding in the rewards."""
    samples, slack = (np.sort(first), np.sort(second)), 1e-6 * np.abs(np.concatenate([first, second])).mean()
    distance = max(
        (np.arange(1, len(own) + 1) / len(own) - np.searchsorted(other, own + slack, "right") / len(other)).max()
        for own, other in (samples, samples[::-1])
    )
    return bool(distance > math.sqrt(math.log(2 / _FALSE_ALARM) / 2 * (1 / len(first) + 1 / len(second))))
