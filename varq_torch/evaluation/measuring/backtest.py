"""A backtest plays each first day of a period once. This module gives its statistics, with the bounds that hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from varq_torch.envs.history.calendar import Calendar
from varq_torch.envs.history.periods import CALIBRATION, TRAINING, Period, Periods
from varq_torch.evaluation.measuring.blocks import independent_episodes
from varq_torch.evaluation.measuring.history import ReplayDetector
from varq_torch.evaluation.measuring.independence import typical_indices
from varq_torch.evaluation.measuring.metrics import episode_metrics, with_lower_bounds
from varq_torch.evaluation.measuring.withholding import Reason, Verdict
from varq_torch.evaluation.rollout import Episodes
from varq_torch.policies.objectives import Objective
from varq_torch.support.types import JsonObject


@dataclass(frozen=True)
class Backtest:
    """This says on which days the episodes of a measurement began.

    Attributes:
        calendar: All the history's days.
        periods: Its periods, of which `reported` was played.
    """

    calendar: Calendar
    periods: Periods

    @property
    def first_days(self) -> range:
        """These are the positions of the episodes' first days, in the order of their returns."""
        return self.periods.first_days(self.periods.reported)


def independent_sample(returns: np.ndarray, horizon: int, alpha: float) -> np.ndarray:
    """Return as many typical returns of a backtest as it is worth in independent ones, for formulas that need those."""
    return returns[typical_indices(returns, independent_episodes(returns, horizon, alpha))]


def judge_backtest(
    episodes: Episodes,
    periods: Periods,
    objective: Objective,
    used_days: Sequence[Period],
    known_loss: float,
    replays: ReplayDetector | None,
) -> tuple[JsonObject, Verdict]:
    """Return the metrics of a backtest, and the verdict on its bounds.

    Args:
        episodes: One for each first day of the reported period, in order.
        periods: The history's periods.
        objective: The risk measure and the level to report.
        used_days: The periods that have shaped the policy.
        known_loss: A loss of one step that the bound on CVaR must allow for.
        replays: The detector that watched the episodes, if the policy was trained on a history that was not declared.
    """
    period = periods.reported
    verdict = Verdict(episodes, {Reason.OVERLAPPING_DAYS})
    if period.first_shared_with(used_days) or (replays and replays.repeats_training()):
        verdict.reasons.add(Reason.REPEATS_TRAINING)
        verdict.reasons.add(Reason.USED_DAYS)
        if period.name not in (TRAINING, CALIBRATION):  # Whoever asks for one of those two knows it.
            Reason.USED_DAYS.warn()

    sample = independent_sample(episodes.returns, periods.horizon, objective.alpha)
    as_if_independent = episode_metrics(Episodes(sample, scores=sample), objective, known_loss=known_loss)
    metrics = episode_metrics(episodes, objective, known_loss=known_loss)
    metrics = with_lower_bounds(metrics, as_if_independent if verdict.allows_bounds else {})
    metrics.update(
        independent_draws=len(sample),
        repeats_training=Reason.REPEATS_TRAINING in verdict.reasons,
        cut_episodes=episodes.cut,
        measured_on="history",
        period=period.name,
        period_start=period.first,
        period_end=period.last,
    )
    if verdict.allows_bounds and metrics["var_lower_bound"] is None:
        verdict.add(Reason.SHORT_HISTORY, len(sample))
    return metrics, verdict
