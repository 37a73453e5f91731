"""`measure` is the one measurement: of any policy, on fresh episodes of an opened environment, for every caller."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varq_torch.envs.history.periods import Period
from varq_torch.envs.pool import EnvPool
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.backtest import Backtest, judge_backtest
from varq_torch.evaluation.measuring.history import History, ReplayDetector
from varq_torch.evaluation.measuring.level_gap import level_gaps
from varq_torch.evaluation.measuring.metrics import episode_metrics, judged_metrics, with_lower_bounds
from varq_torch.evaluation.measuring.withholding import Reason, Verdict, judge_episodes
from varq_torch.evaluation.rollout import Episodes, Step, Watch, fresh_episodes
from varq_torch.exceptions import EnvWarning
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player
from varq_torch.policies.provenance import Provenance
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import warn
from varq_torch.support.types import JsonObject
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.reference import Optimum, solve_cached

_CONFIRMING_EPISODES = 2000  # At most so many real episodes check a model, unless a bound needs more.
_SEQUENTIAL_GROUPS = 40  # If one copy plays all episodes in turn, an interval resamples them in so many stretches.


@dataclass(frozen=True)
class Measurement:
    """A measurement holds what some fresh episodes showed, and what is needed to compare it with another.

    Attributes:
        metrics: The fields of a `Report`.
        returns: [N], of the episodes that count, in the order in which they were played.
        group_size: So many episodes in a row may depend on each other, and an interval resamples them together. It is
            None if no interval may be given.
        known_loss: A loss of one step that the bounds allow for, even if these episodes missed it.
        paired: Whether another policy that is measured with the same seed gets the same random draws.
        shares_draws: Whether the episodes of a group are known to share a draw, and are not merely allowed to.
        training_returns: The same policy's returns in the training environment, if these are from a test environment or
            a test period.
        backtest: The days on which the episodes began, if they are a history's.
    """

    metrics: JsonObject
    returns: np.ndarray
    group_size: int | None = None
    known_loss: float = 0.0
    paired: bool = True
    shares_draws: bool = False
    training_returns: np.ndarray | None = None
    backtest: Backtest | None = None


class _Sample(NamedTuple):
    """A sample is the metrics of the episodes that count, and the verdict that holds those episodes."""

    metrics: JsonObject
    verdict: Verdict


def measure(
    problem: Problem,
    player: Player,
    objective: Objective,
    predicted: float | None,
    episodes: int,
    seed: int,
    optima: list[Optimum],
    provenance: Provenance | None = None,
    watch: Watch | None = None,
) -> Measurement:
    """Play fresh episodes, and return their statistics with every bound that `withholding.py` allows.

    Args:
        problem: Where to play. If its model is known, the episodes are simulated, and real ones only confirm them.
        player: Plays the policy.
        objective: The risk measure and the level to report.
        predicted: The risk measure according to the policy's values, if it has any.
        episodes: The number of episodes to play. With 0, only the prediction and the optimum are reported.
        seed: Seeds the episodes.
        optima: Bounds on the optimum of a known model. The first is reported, and all serve to narrow the level gap.
        provenance: What the policy's run knows, such as the recorded data that it was trained on.
        watch: Is called after each step.
    """
    if provenance is None:
        provenance = Provenance()
    pool = problem.pool
    steps_before = problem.env_steps
    replays = _replay_detector(problem, provenance) if episodes else None
    played = fresh_episodes(problem, player, episodes, seed, objective.alpha, watch=combine_watches(replays, watch))
    if pool:
        _warn_of_overdue(problem, pool, played)

    backtest = None
    if episodes and problem.periods:
        backtest = Backtest(problem.calendar, problem.periods)
        used_days = [Period.from_dict(saved) for saved in provenance.used_days]
        metrics, verdict = judge_backtest(played, problem.periods, objective, used_days, provenance.known_loss, replays)
    elif episodes and problem.model:
        metrics, verdict = _judge_on_model(problem, player, played, objective, seed)
    elif episodes and pool:
        metrics, verdict = _judge_in_environment(played, objective, pool, provenance.known_loss, replays)
    else:
        metrics, verdict = _Sample({"episodes": 0}, Verdict(played))
    if Reason.MODEL_CONTRADICTED in verdict.reasons:
        optima = []

    metrics.update(objective.prediction_metrics(predicted))
    metrics.update(_optimum_metrics(problem, metrics, objective, optima))
    metrics.update(_limit_metrics(metrics, objective, verdict))
    metrics["alpha"] = objective.alpha
    metrics["measuring_steps"] = problem.env_steps - steps_before

    counted = verdict.episodes
    group_size = None
    shares_draws = False
    if backtest and verdict.allows_intervals:
        group_size = backtest.periods.horizon
    elif verdict.allows_intervals and metrics.get("var_lower_bound") is not None:
        group_size = _group_size(problem, counted)
        shares_draws = bool(counted.group_size > 1 and pool and pool.profile.shares_draws)
    return Measurement(
        metrics=problem.describe() | metrics,
        returns=counted.returns,
        group_size=group_size,
        known_loss=0.0 if problem.model else provenance.known_loss,
        paired=played.paired,
        shares_draws=shares_draws,
        backtest=backtest,
    )


def _replay_detector(problem: Problem, provenance: Provenance) -> ReplayDetector | None:
    """Return a detector of recorded data, or None if it is known whether the episodes replay any."""
    pool = problem.pool
    if problem.model or not pool:
        return None
    if problem.periods and (provenance.used_days or not provenance.histories):  # Its days are known.
        return None
    if pool.profile.built_in and not provenance.histories:
        return None
    return ReplayDetector([History(**saved) for saved in provenance.histories])


def combine_watches(*watches: Watch | None) -> Watch | None:
    """Return a watch that calls all those that are not None, or None if there is none to call."""
    present = [watch for watch in watches if watch]
    if not present:
        return None

    def call_all(step: Step) -> None:
        for watch in present:
            watch(step)

    return call_all


def _judge_in_environment(
    played: Episodes,
    objective: Objective,
    pool: EnvPool,
    known_loss: float = 0.0,
    replays: ReplayDetector | None = None,
    model_returns: np.ndarray | None = None,
) -> _Sample:
    """Return the metrics of a real environment's episodes, which have to show that they are independent."""
    verdict = judge_episodes(played, pool, objective.alpha, known_loss, replays, model_returns)
    metrics = judged_metrics(verdict, objective, known_loss)
    metrics["cut_episodes"] = played.cut
    metrics["measured_on"] = "environment"
    return _Sample(metrics, verdict)


def _judge_on_model(problem: Problem, player: Player, played: Episodes, objective: Objective, seed: int) -> _Sample:
    """Return the metrics of a model's episodes. If it has an environment, real episodes confirm or replace them."""
    mdp = problem.known_model("measure")
    least_return, _ = solve_cached(mdp, ("range", problem.discounting), lambda: return_range(mdp, problem.discounting))
    metrics = episode_metrics(played, objective, least_return)
    metrics["measured_on"] = "model"
    pool = problem.pool
    if not (pool and pool.available):
        return _Sample(metrics, Verdict(played))

    affordable = min(problem.measured_episodes(real=True), _CONFIRMING_EPISODES)
    count = min(len(played), max(affordable, enough_episodes(objective.alpha)))
    real_episodes = fresh_episodes(problem, player, count, seed, objective.alpha, real=True)
    real = _judge_in_environment(real_episodes, objective, pool, model_returns=played.returns)
    if Reason.MODEL_CONTRADICTED in real.verdict.reasons:
        return real

    metrics = with_lower_bounds(metrics, real.metrics)  # The bounds then hold even if the model is a little off.
    metrics["confirming_episodes"] = len(real.verdict.episodes)
    metrics["cvar_bound"] = real.metrics["cvar_bound"]
    return _Sample(metrics, Verdict(played))


def _optimum_metrics(problem: Problem, metrics: JsonObject, objective: Objective, optima: list[Optimum]) -> JsonObject:
    """Return the report's bounds on the optimum, and for VaR the level gap between it and the measured `metrics`."""
    found = objective.optimum_metrics(optima[0]) if optima else {}
    if not (metrics["episodes"] and objective.is_quantile):
        return found

    if optima and objective.limit is None:
        found["level_gap"], found["level_gap_upper"] = level_gaps(problem, metrics["var"], objective.alpha, optima)
    best_var = problem.best_var(objective.alpha)
    if best_var is not None:
        found["lower"] = best_var
        found["upper"] = best_var
    return found


def _limit_metrics(metrics: JsonObject, objective: Objective, verdict: Verdict) -> JsonObject:
    """Return the report's fields about the limit. With a limit, the measured `objective` is the mean."""
    if objective.limit is None or not metrics["episodes"]:
        return {"limit": objective.limit}
    bound = metrics.get(f"{objective.statistic}_lower_bound")
    confirmed = bound is not None and bound >= objective.limit_with_tolerance and verdict.can_confirm_a_limit
    return {"limit": objective.limit, "limit_confirmed": bool(confirmed), "objective": metrics["mean"]}


def _group_size(problem: Problem, episodes: Episodes) -> int:
    """Return how many episodes in a row an interval must resample together."""
    if problem.pool and problem.pool.sequential and not problem.model:  # Any stretch may then share its draws.
        return max(1, len(episodes) // _SEQUENTIAL_GROUPS)
    return episodes.group_size


def _warn_of_overdue(problem: Problem, pool: EnvPool, episodes: Episodes) -> None:
    """Warn if episodes were not over at a horizon that the user did not choose."""
    if not episodes.overdue:
        return
    horizon = problem.discounting.steps
    overdue = f"{episodes.overdue:,} of {len(episodes):,} episodes"
    if problem.max_steps > horizon:
        which = "the run's horizon" if pool.facts.time_limit else "the horizon that was found"
        warn(
            f"{overdue} outlasted {which}, {horizon:,} steps. They count to their end, or to {problem.max_steps:,} "
            "steps, but the policy plans no further. If that matters, train with a longer --horizon.",
            EnvWarning,
        )
    elif not (problem.horizon_given or problem.model):
        warn(
            f"{overdue} were stopped after {horizon:,} steps, before the environment ended them, and what they would "
            "have earned later is left out. --horizon sets their length.",
            EnvWarning,
        )
