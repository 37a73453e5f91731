"""This module decides what it means that a recorded episode stops: a real end, a time limit, or a cut.

After a real end nothing more is earned. After the other two more would have followed, so the step needs a next
observation to bootstrap from, and one is imputed if the log has none.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from varq_torch.datafiles.table import Warn
from varq_torch.offline.imputation import impute_next_observations
from varq_torch.offline.log import EndFlag, Log
from varq_torch.offline.no_bound import NoBound
from varq_torch.offline.statistics import SIGNIFICANT_Z, dense_index, ranks_within, z_scores
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting

# It takes this many episodes that all stop at one length to suggest that they have ended there.
_MIN_EPISODES = 5
# Ends at the longest length are a time limit if ordinary ends would all fall there with less than this probability.
_TIME_LIMIT_P_VALUE = 1e-3
# The test of whether stops can be predicted reads at most so many rows, numbers of an observation, and values of an id.
_MAX_ROWS = 200_000
_MAX_FEATURES = 64
_MAX_ID_VALUES = 8


@dataclass
class Guesses:
    """This collects what had to be guessed about a log's endings, in three grades.

    Attributes:
        warn: Takes a guess on which no bound rests.
        strict: If true, a guess that could be badly wrong is refused. Otherwise it is one more doubt.
        doubts: The reasons to give no bound, so far.
    """

    warn: Warn
    strict: bool
    doubts: list[str] = field(default_factory=list)

    def withhold_bound(self, reason: str) -> None:
        """Note a guess that is good enough to learn from, but not for a bound."""
        self.doubts.append(reason)

    def refuse_if_strict(self, reason: str) -> None:
        """Note a guess that could be badly wrong either way."""
        if self.strict:
            raise InputError(reason)
        self.doubts.append(reason)


def resolve_endings(log: Log, discounting: Discounting, guesses: Guesses) -> Log:
    """Return the log with real ends told from time limits, its closing steps marked, and every step complete."""
    if log.end_flag is EndFlag.NONE:
        ends = _infer_ends(log, discounting, guesses)
        log = replace(log, terminated=ends, complete=log.complete | ends)

    at_time_limit = _find_time_limit(log)
    length = int(log.step.max()) + 1
    if at_time_limit.any() and discounting.steps > length:
        # What follows the limit would count, so the flag is taken at its word.
        if log.end_flag is EndFlag.DONE or log.state_ids is not None:
            guesses.refuse_if_strict(NoBound.END_MAY_BE_TIME_LIMIT.explain(length=length))
        at_time_limit[:] = False
    log = replace(log, terminated=log.terminated & ~at_time_limit, complete=log.complete & ~at_time_limit)

    if not log.complete.any() and discounting.steps > 1:
        raise InputError("No step has a next observation, or ends its episode. Add next_state or terminated.")
    log = replace(log, closing=_find_closing_steps(log, discounting))
    return impute_next_observations(log, may_end=at_time_limit)


def _infer_ends(log: Log, discounting: Discounting, guesses: Guesses) -> np.ndarray:
    """Return a mask [N] of the steps that end their episode, for a log that has no flag for ends."""
    length = log.step.max() + 1
    stops_early = log.last & (log.step < length - 1)
    no_ends = np.zeros(len(log.step), bool)

    if log.truncated is not None:
        # If no episode is marked as truncated, the longest ones may still have met a time limit.
        marks_truncation = log.truncated[log.last].any()
        ends = log.last & ~log.truncated & (stops_early | marks_truncation)
        if ends.any():
            guesses.warn("episodes that stop without being truncated are taken to have ended.")
        return ends

    dead_end = _find_dead_ends(log)
    if not stops_early.any():
        if dead_end[log.last].all() and log.episodes >= _MIN_EPISODES and discounting.steps > length:
            guesses.refuse_if_strict(NoBound.ALL_STOP_BEFORE_HORIZON.explain(length=length))
        return no_ends

    if dead_end[stops_early].all():
        if log.reward.min() < 0:
            guesses.withhold_bound(NoBound.ENDS_GUESSED.explain())
        else:  # an end is then the worst that can follow, so no bound rests on this guess
            guesses.warn(NoBound.ENDS_GUESSED.explain())
        destination = _destinations(log)
        return dead_end & np.isin(destination, destination[stops_early])

    if _are_stops_predictable(log, stops_early):
        guesses.refuse_if_strict(NoBound.STOPS_ARE_PREDICTABLE.explain())
    else:
        guesses.withhold_bound(NoBound.TRUNCATIONS_GUESSED.explain())
    return no_ends


def _destinations(log: Log) -> np.ndarray:
    """Return where each step [N] leads: its next state, or its state-action pair if some next states are unknown."""
    return log.next_observation if log.complete.all() else log.pair


def _find_dead_ends(log: Log) -> np.ndarray:
    """Return a mask [N] of the last steps from whose destination no episode ever goes on. It needs discrete states."""
    if log.state_ids is None:
        return np.zeros(len(log.step), bool)
    continued = log.observation if log.complete.all() else log.pair[~log.last]
    return log.last & ~np.isin(_destinations(log), continued)


def _are_stops_predictable(log: Log, stops_early: np.ndarray) -> bool:
    """Return whether steps at which episodes stop differ from steps of the same number at which others go on."""
    rows = np.flatnonzero(log.step < log.step.max())[:_MAX_ROWS]
    stops = stops_early[rows]
    step = log.step[rows]
    observations = [log.observation[rows]]
    if log.complete.all():
        observations.append(log.next_observation[rows])

    id_columns = [log.action[rows]]
    number_columns = [log.reward[rows]]
    for observation in observations:
        if observation.ndim == 1:
            id_columns.append(observation)
        else:
            number_columns.extend(observation.reshape(len(rows), -1).T[:_MAX_FEATURES])

    # An id is tested by the values that are commonest at a stop, and a number by its rank and by how extreme it is.
    features = []
    for column in id_columns:
        commonest = np.argsort(-np.bincount(column[stops], minlength=1))[:_MAX_ID_VALUES]
        features += [column == value for value in commonest]
    for column in number_columns:
        ranks = ranks_within(column, step)
        features += [ranks, abs(ranks)]
    return any(abs(z_scores(feature, stops, step, pooled=True)[0]) > SIGNIFICANT_Z for feature in features)


def _find_time_limit(log: Log) -> np.ndarray:
    """Return a mask [N] of the steps that are flagged as ends, but seem only to have met a time limit.

    Those are the last steps of the longest episodes, if all of them are flagged and such steps seldom end one sooner.
    """
    at_longest = log.step == log.step.max()
    if not log.step.max() or not log.terminated[at_longest].all():
        return np.zeros(len(at_longest), bool)

    group = np.zeros_like(log.step) if log.state_ids is None else dense_index(log.pair)
    earlier_visits = np.bincount(group, ~at_longest)
    earlier_ends = np.bincount(group, ~at_longest & log.terminated)
    end_probability = (earlier_ends + 1) / (earlier_visits + 1)
    is_unlikely = np.log(end_probability[group[at_longest]]).sum() < np.log(_TIME_LIMIT_P_VALUE)
    has_gone_on_earlier = (earlier_ends < earlier_visits)[group]
    return at_longest & has_gone_on_earlier & is_unlikely


def _find_closing_steps(log: Log, discounting: Discounting) -> np.ndarray:
    """Return a mask [N] of the steps at the horizon that must be counted apart from earlier ones of their pair.

    A last step often pays differently, with a final bill or a sale of what is left. A pair's last steps are counted
    apart if their rewards differ significantly, or if they far outnumber its earlier steps.
    """
    at_horizon = log.last & (log.step == discounting.steps - 1)
    if log.state_ids is None or not at_horizon.any() or discounting.steps == 1:
        return np.zeros(len(at_horizon), bool)

    pair = dense_index(log.pair)
    final_visits = np.bincount(pair, at_horizon)
    earlier_visits = np.bincount(pair, ~at_horizon)
    ranks = ranks_within(log.reward, pair)
    scores = [abs(z_scores(values, at_horizon, pair)) for values in (log.reward, ranks, abs(ranks))]
    pays_differently = np.max(scores, axis=0) > SIGNIFICANT_Z

    counted_apart = (pays_differently | (final_visits > 2 * earlier_visits)) & (earlier_visits > 0)
    return at_horizon & counted_apart[pair]
