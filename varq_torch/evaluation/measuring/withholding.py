"""This module decides when a confidence bound is withheld or widened, and when a comparison gives no interval.

A bound is valid only for independent episodes of one unchanging policy and environment. Episodes that are simulated on
a known model are such by construction. An environment's episodes must show it: `Reason` lists every way in which they
can fail, with its effect and its warning, and `judge_episodes` decides which apply. `judge_gain` does so for the one
reason that only a comparison can show. `metrics.judged_metrics` then withholds or widens the bounds.

A declared history is judged in `backtest.py`, and the length of its blocks is chosen in `blocks.py`.

If an environment claims a model, some real episodes are judged too. Each bound is then the lower of the model's and
theirs, and is withheld if theirs is.

Apart from these reasons, a bound is None only if the sample is too small for its formula in `support/confidence.py`:

- The bound on VaR needs about 3/α independent episodes. Without it there is no interval either.
- The bound on CVaR needs 10/α. It also needs α ≥ 0.005, unless a known model gives the least possible return.

An estimate from a log plays no episodes. The reasons to withhold its bound are in `offline/no_bound.py`.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from varq_torch.envs.pool import EnvPool
from varq_torch.evaluation.measuring.history import ReplayDetector
from varq_torch.evaluation.measuring.independence import (
    are_serially_correlated,
    groups_differ,
    history_length,
    typical_indices,
    variance_inflation,
)
from varq_torch.evaluation.measuring.model_check import contradicts_model
from varq_torch.evaluation.rollout import Episodes
from varq_torch.exceptions import BoundWarning, EnvWarning, VarqWarning
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import warn
from varq_torch.support.returns import ROUNDING

# A network's continuous actions differ in their last bits from row to row, by about this share of the rewards' spread.
_NETWORK_ROUNDING = 1e-6
# Episodes count as independent if at least this share of their steps show data that no earlier step did.
_MIN_DISTINCT_SHARE = 0.99


class Effect(Enum):
    """An effect is what a reason does to the bounds of a report, and to the intervals of a comparison."""

    NO_BOUND = auto()  # Every bound is withheld, and so is every interval.
    NO_INTERVAL = auto()  # The bounds are given, perhaps from fewer episodes. Every interval is withheld.
    WIDER_BOUND = auto()  # The bounds rest on fewer draws than episodes, and are withheld if those are too few.
    NOT_CONFIRMED = auto()  # The bounds are given, but the report is flagged, and they confirm no limit.


@dataclass(frozen=True, eq=False)
class _Rule:
    """A rule holds a reason's effect, and the text of its warning, in which `{count}` stands for a number."""

    effect: Effect
    warning: str | None = None
    category: type[VarqWarning] = BoundWarning


class Reason(Enum):
    """These are all the reasons why measured episodes cannot be taken for independent draws."""

    # The first three are found by probing the environment, and `envs` has already warned of them.

    # A wrapper rescales by running statistics, so the environment drifts while it is measured.
    NORMALIZING_WRAPPER = _Rule(Effect.NO_BOUND)

    # The rows of a vector environment carry state over, and some wait with a fixed action while others finish.
    ROWS_TAKE_TURNS = _Rule(Effect.NO_BOUND)

    # An `ArrayEnv` declares its rows independent, but was seen to draw one number for them all.
    UNDECLARED_SHARED_DRAWS = _Rule(Effect.NO_BOUND)

    # The others are found in the measured episodes.

    SERIAL_DEPENDENCE = _Rule(
        Effect.NO_BOUND,
        "Episodes that follow each other have similar returns, so they are not independent, and there is no "
        "confidence bound. If the environment walks through a history, raise --episodes to twice its length, or "
        "declare it as a varq_torch.HistoryEnv. Otherwise try --max-envs 1.",
    )

    # One copy plays all episodes in turn, and may have a dependence that is too faint to be sure of.
    FAINT_DEPENDENCE = _Rule(Effect.WIDER_BOUND)

    # The rows that one reset begins may share a shock, so each reset counts as one draw.
    SHARED_RESETS = _Rule(Effect.WIDER_BOUND)

    REPEATED_HISTORY = _Rule(
        Effect.NO_INTERVAL,
        "The environment repeats a history of {count:,} episodes, so the figures rest on those alone. If it was "
        "trained on them too, measure it on another stretch, with --test-env, or declare it as a "
        "varq_torch.HistoryEnv.",
    )

    # A few steps show the same recorded data as earlier ones, but fewer than one in a hundred.
    FEW_REPLAYED_DAYS = _Rule(Effect.WIDER_BOUND)

    REPLAYED_DAYS = _Rule(
        Effect.NO_INTERVAL,
        "The episodes replay the same days of a history, so they are not independent. The bounds count them as "
        "{count:,}, and a comparison gives no interval. A varq_torch.HistoryEnv gets intervals by blocks of days.",
    )

    REPEATS_TRAINING = _Rule(
        Effect.NOT_CONFIRMED,
        "The measured episodes repeat data that training saw, so the policy may have learned it by heart, and "
        "neither the figures nor the bound speak of other days. Keep a later stretch apart, as --test-env, or "
        "declare the data as a varq_torch.HistoryEnv, which does so for you.",
    )

    # Episodes that repeat training also replay each other's days. The warning above has covered that.
    REPLAYED_TRAINING_DAYS = _Rule(Effect.NO_INTERVAL)

    FEW_DISTINCT_RETURNS = _Rule(
        Effect.NO_INTERVAL,
        "The episodes have only {count:,} different returns, each about as often, as if they replayed a history. So "
        "the bounds count them as fewer, and a comparison gives no interval. If they do replay one, declare it as a "
        "varq_torch.HistoryEnv. If each is an independent draw, say so with --independent.",
    )

    # The next three are for the backtest of a declared history, which `backtest.py` judges.

    # Its episodes share most of their days. They count as fewer, and an interval resamples blocks of days.
    OVERLAPPING_DAYS = _Rule(Effect.WIDER_BOUND)

    SHORT_HISTORY = _Rule(
        Effect.WIDER_BOUND,
        "The period is too short for this level: it is worth about {count:,} independent episodes, and a bound or an "
        "interval on the tail needs 3/α. Give it more days, or raise α.",
    )

    USED_DAYS = _Rule(
        Effect.NO_BOUND,
        "This period holds days on which the policy, or a run that it started from, was trained or calibrated. So it "
        "is no test, and there is no bound. Let the test begin later, with --split.",
    )

    MODEL_CONTRADICTED = _Rule(
        Effect.NO_INTERVAL,
        "Real episodes contradict the environment's model, unwrapped.P, so they are reported instead, with "
        "no optimum. Correct P, or delete it and train again.",
        EnvWarning,
    )

    UNSEEN_SHOCK = _Rule(
        Effect.NO_INTERVAL,
        "The rows of the environment share a random draw, and none of the {count:,} resets shows what it does to the "
        "gain. It may be a shock that is too rare for them, so there is no interval. A lower --max-envs gives more "
        "resets, and 1 gives each episode its own.",
    )

    def warn(self, count: int | None = None) -> None:
        """Give this reason's warning, if it has one."""
        if self.value.warning:
            warn(self.value.warning.format(count=count), self.value.category, stacklevel=2)


@dataclass
class Verdict:
    """A verdict says what the confidence bounds of some measured episodes may rest on.

    Attributes:
        episodes: The episodes that count. They are fewer than were played if the environment repeats a history.
        reasons: Every reason that applies.
        effective_sizes: For each of these sizes, no bound may be higher than so many independent episodes would give.
    """

    episodes: Episodes
    reasons: set[Reason] = field(default_factory=set)
    effective_sizes: list[int] = field(default_factory=list)

    @property
    def allows_bounds(self) -> bool:
        return not self._has(Effect.NO_BOUND)

    @property
    def allows_intervals(self) -> bool:
        return self.allows_bounds and not self._has(Effect.NO_INTERVAL)

    @property
    def can_confirm_a_limit(self) -> bool:
        return not self._has(Effect.NOT_CONFIRMED)

    def add(self, reason: Reason, count: int | None = None) -> None:
        """Record a reason, and give its warning."""
        self.reasons.add(reason)
        reason.warn(count)

    def _has(self, effect: Effect) -> bool:
        return any(reason.value.effect is effect for reason in self.reasons)


def judge_episodes(
    episodes: Episodes,
    pool: EnvPool,
    alpha: float,
    known_loss: float = 0.0,
    replays: ReplayDetector | None = None,
    model_returns: np.ndarray | None = None,
) -> Verdict:
    """Decide which reasons apply to episodes of a real environment, and warn of each.

    Args:
        episodes: The measured episodes, in the order in which they were played.
        pool: The pool of the environment that played them.
        alpha: The level of VaR and CVaR.
        known_loss: The largest loss of one step in training, which gives the scale of the rewards.
        replays: The detector that watched the episodes for recorded data, if one did.
        model_returns: The same policy's returns on the environment's model, if these episodes are to confirm it.
    """
    verdict = Verdict(episodes)
    profile = pool.profile
    returns = episodes.returns
    # Returns that are all the same but for rounding can show neither a period nor a correlation.
    returns_vary = np.ptp(returns) > max(ROUNDING * np.abs(returns).max(), _NETWORK_ROUNDING * known_loss)

    # Does the environment go through a finite history again and again? Then only one pass counts.
    period = None
    if returns_vary and episodes.group_size == 1 and (pool.sequential or pool.facts.independent):
        period = history_length(returns)
    if period:
        verdict.add(Reason.REPEATED_HISTORY, period)
        verdict.episodes = _one_pass(episodes, period)

    # Did probing the environment rule a bound out?
    if profile.normalizes:
        verdict.add(Reason.NORMALIZING_WRAPPER)
    if pool.rows_take_turns:
        verdict.add(Reason.ROWS_TAKE_TURNS)
    if profile.independent_rows and profile.shares_draws:
        verdict.add(Reason.UNDECLARED_SHARED_DRAWS)

    # Do episodes depend on those before them, or on the other rows of their reset?
    if verdict.allows_bounds and returns_vary and not period:
        inflation = variance_inflation(returns, alpha) if pool.sequential else 1.0
        if inflation is None or are_serially_correlated(returns[:: episodes.group_size]):
            verdict.add(Reason.SERIAL_DEPENDENCE)
        elif inflation > 1:
            verdict.add(Reason.FAINT_DEPENDENCE)
            least_size = min(len(returns), enough_episodes(alpha))  # A mere doubt does not cost the bound.
            verdict.effective_sizes.append(max(int(len(returns) / inflation), least_size))
    if episodes.group_size > 1:
        verdict.add(Reason.SHARED_RESETS)

    # Do the observations replay recorded data, from training or from each other?
    if replays is not None:
        distinct_share = replays.distinct_share()
        replays_many = distinct_share < _MIN_DISTINCT_SHARE
        if replays.repeats_training():
            verdict.add(Reason.REPEATS_TRAINING)
            if replays_many:
                verdict.add(Reason.REPLAYED_TRAINING_DAYS)
        elif distinct_share < 1:
            distinct = max(1, int(distinct_share * len(verdict.episodes)))
            verdict.add(Reason.REPLAYED_DAYS if replays_many else Reason.FEW_REPLAYED_DAYS, distinct)
            if distinct < len(verdict.episodes):
                verdict.effective_sizes.append(distinct)

        elif not (period or pool.facts.independent):
            _judge_distinct_returns(verdict, replays)

    if model_returns is not None and contradicts_model(verdict.episodes.returns, model_returns, alpha):
        verdict.add(Reason.MODEL_CONTRADICTED)
    return verdict


def judge_gain(returns: np.ndarray, against: np.ndarray | None, group_size: int) -> Reason | None:
    """Decide whether a gain may have an interval, where the rows of each reset are known to share a random draw.

    If all resets gain alike, the draw may be a crash that never came. Two policies that earn the same are exempt.

    Args:
        returns: [N], of one policy.
        against: [N], of the other policy on the same draws, or None to judge the returns themselves.
        group_size: So many episodes in a row came from one reset.
    """
    gains = returns if against is None else returns - against
    if not gains.any():
        return None
    is_constant = np.ptp(gains) <= ROUNDING * np.abs(returns).max()
    if is_constant or not groups_differ(gains, group_size):
        return Reason.UNSEEN_SHOCK
    return None


def _judge_distinct_returns(verdict: Verdict, replays: ReplayDetector) -> None:
    """Add the reason for a history that only the returns give away, since the observations hide it."""
    first_days = replays.hidden_first_days(verdict.episodes.returns)
    if first_days:
        verdict.add(Reason.FEW_DISTINCT_RETURNS, first_days)
        verdict.effective_sizes.append(max(1, int(first_days / replays.episode_length)))


def _one_pass(episodes: Episodes, period: int) -> Episodes:
    """Return the first pass through a repeated history, or as many typical episodes if the passes differ."""
    returns = episodes.returns
    if np.array_equal(returns[period:], returns[:-period]):
        kept = np.arange(period)
    else:
        kept = typical_indices(returns, period)
    return Episodes(returns[kept], episodes.scores[kept])
