"""This module finds where episodes begin, if a log does not say. docs/reference/logs.md states the rules."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varq_torch.datafiles.table import Warn
from varq_torch.offline.log import EndFlag
from varq_torch.offline.no_bound import EPISODE_ADVICE, NoBound
from varq_torch.offline.reading.rows import Rows

# A pattern must show in this many episodes to be believed.
_MIN_EPISODES = 5


class _Boundaries(NamedTuple):
    """This holds where episodes stop, among rows that are in order."""

    stops: np.ndarray  # [N]: True in each episode's last row
    guessed: bool = False  # True if they might as well stop elsewhere


def with_episodes(rows: Rows, warn: Warn, loose: bool = False) -> Rows:
    """Return the rows with their episodes, and with a doubt if those, or the order within them, are only guessed.

    With `loose`, rows that name no episodes are taken for single transitions, and no episodes are looked for.
    """
    if rows.episode is None:
        rows = _as_loose_transitions(rows, warn) if loose else _infer_episodes(rows, warn)
    fault = _find_order_fault(rows)
    if fault is not None:
        rows = rows.with_doubt(NoBound.ORDER_GUESSED.explain(cause=fault))
    return rows


def _find_order_fault(rows: Rows) -> str | None:
    """Return what speaks against the order of each episode's rows, or None if nothing does."""
    assert rows.episode is not None
    if rows.order_confirmed or rows.next_observation is not None:  # next observations confirm it, or show a fault
        return None
    order = np.argsort(rows.episode, kind="stable")
    same_episode = rows.episode[order][1:] == rows.episode[order][:-1]
    if not same_episode.any():
        return None

    if rows.files is not None:
        changes_folder, changes_file = (np.diff(rows.files[order], axis=0) != 0).T
        # An episode may run on from the end of one file into the next.
        jumps = changes_folder | (changes_file & (np.diff(order) != 1))
        if (same_episode & jumps).any():
            return "its episodes are scattered over several files"
    return rows.order_fault


def _infer_episodes(rows: Rows, warn: Warn) -> Rows:
    """Split the rows into episodes, by the best sign that they have. If there is none, each row stands alone."""
    count = len(rows.reward)
    row_numbers = np.arange(count)
    flags = [flag for flag in (rows.terminated, rows.truncated, rows.observation_only) if flag is not None]
    if rows.next_observation is None and rows.step is None and not flags:
        warn(f"it has no episodes, so each row is taken for one with a single decision. {EPISODE_ADVICE}")
        all_end = np.ones(count, bool)
        return replace(rows, episode=row_numbers, terminated=all_end, end_flag=EndFlag.TERMINATED, single_steps=True)

    flagged = np.logical_or.reduce([np.zeros(count, bool), *flags])
    if flagged.all() and rows.truncated is None and rows.observation_only is None:
        return replace(rows, episode=row_numbers)

    order = row_numbers[::-1] if _is_newest_first(rows.time) else row_numbers
    flagged = flagged[order]
    if rows.observation_only is not None:
        observation_only = rows.observation_only[order]
        boundaries = _Boundaries(observation_only | (flagged & ~np.roll(observation_only, -1)))
        how = "at its closing rows"
    elif rows.step is not None and _starts_again(rows.step[order]):
        boundaries = _Boundaries(np.append(np.diff(rows.step[order]) <= 0, True))
        how = "where the step starts again"
    elif rows.next_observation is None:
        boundaries = _Boundaries(flagged, guessed=_runs_backwards(rows, order, flagged))
        how = "at its flags"
    else:
        boundaries = _follow_next_observations(rows, order, flagged)
        how = "where a row does not lead to the next"
        if boundaries.stops.sum() < _MIN_EPISODES:
            return _as_loose_transitions(rows, warn)

    episode = np.empty(count, int)
    episode[order] = np.cumsum(np.append(False, boundaries.stops[:-1]))
    episodes = episode.max() + 1
    warn(f"it names no episodes, so its rows are taken in order, and split {how}: {episodes:,}. {EPISODE_ADVICE}")
    rows = replace(rows, episode=episode, step=None)
    if boundaries.guessed:
        rows = rows.with_doubt(NoBound.EPISODES_GUESSED.explain())
    return rows


def _is_newest_first(time: np.ndarray | None) -> bool:
    return time is not None and bool((np.diff(time) <= 0).all() and time[0] > time[-1])


def _starts_again(step: np.ndarray) -> bool:
    """Return whether the steps count up one by one, and now and then start again from their least value."""
    changes = np.diff(step)
    return bool((changes <= 0).any() and ((changes == 1) | (step[1:] == step.min())).all())


def _runs_backwards(rows: Rows, order: np.ndarray, stops: np.ndarray) -> bool:
    """Return whether the step or the time ever falls between two rows that no stop separates."""
    for clock in (rows.step, rows.time):
        if clock is not None:
            falls = clock[order][1:] < clock[order][:-1]
            if (falls & ~stops[:-1]).any():
                return True
    return False


def _follow_next_observations(rows: Rows, order: np.ndarray, flagged: np.ndarray) -> _Boundaries:
    """Find where episodes stop by where a row does not lead to the next. If the rows are shuffled, that is nowhere."""
    assert rows.next_observation is not None
    observation = rows.observation[order].reshape(len(order), -1)
    next_observation = rows.next_observation[order].reshape(len(order), -1)

    # A break is a row without a flag that does not lead to the next. It is explained if it leads to a dead end.
    breaks = np.append((next_observation[:-1] != observation[1:]).any(axis=1), False) & ~flagged
    stops = flagged | (breaks & _find_dead_ends(rows, min_arrivals=1)[order])
    unexplained = breaks & ~stops
    if not unexplained.any():
        return _Boundaries(stops)

    by_time_limit = _explain_by_time_limit(observation, stops, unexplained)
    if by_time_limit is not None:
        return by_time_limit

    # Discrete states also follow each other by coincidence, as often as those of rows that lie far apart do.
    far_observation = np.roll(observation, len(observation) // 2, axis=0)
    breaks_if_shuffled = (next_observation != far_observation).any(axis=1) & ~stops
    if 2 * unexplained.sum() < breaks_if_shuffled.sum():
        return _Boundaries(stops | unexplained, guessed=rows.observation.ndim == 1)
    return _Boundaries(np.zeros_like(stops))


def _explain_by_time_limit(observation: np.ndarray, stops: np.ndarray, breaks: np.ndarray) -> _Boundaries | None:
    """Return the boundaries if a time limit explains the `breaks`, or else None.

    It does if every run of rows that ends at a break is a multiple of one length. A longer run then hides a boundary,
    where one episode ended in the very state in which the next began.
    """
    count = len(observation)
    run_ends = np.flatnonzero(stops | breaks)
    cut_lengths = np.diff(run_ends, prepend=-1)[breaks[run_ends]]
    limit = cut_lengths.min()
    if limit <= 1 or (cut_lengths % limit).any() or len(cut_lengths) < _MIN_EPISODES:
        return None

    run_starts = np.append(0, run_ends + 1)
    step = np.arange(count) - np.repeat(run_starts, np.diff(run_starts, append=count))
    at_limit = (step + 1) % limit == 0
    hidden = (at_limit & ~stops & ~breaks)[:-1]
    start_observations = observation[run_starts[run_starts < count]]
    if not np.isin(observation[1:][hidden], start_observations).all():
        return None
    return _Boundaries(stops | at_limit, guessed=bool(hidden.any()))


def _find_dead_ends(rows: Rows, min_arrivals: int) -> np.ndarray:
    """Return a mask [N] of the rows that lead to a state with at least `min_arrivals` arrivals and no action.

    It marks none if the observations are numbers, or if the log has its own flag for ends.
    """
    assert rows.next_observation is not None
    if rows.observation.ndim > 1 or rows.terminated is not None:
        return np.zeros(len(rows.reward), bool)
    states, index, arrivals = np.unique(rows.next_observation, return_inverse=True, return_counts=True)
    is_dead_end = ~np.isin(states, rows.observation) & (arrivals >= min_arrivals)
    return is_dead_end[index]


def _as_loose_transitions(rows: Rows, warn: Warn) -> Rows:
    """Return the rows as episodes of one step each, which are cut short unless they end."""
    warn(f"its rows are not episodes in order, so each is learned from alone, and any may be a start. {EPISODE_ADVICE}")
    terminated = rows.terminated
    if terminated is None:
        terminated = _find_dead_ends(rows, min_arrivals=_MIN_EPISODES)
        if terminated.any():
            warn(NoBound.TERMINAL_STATES_GUESSED.explain())
            if rows.reward.min() < 0:  # otherwise an end is the worst that can follow
                rows = rows.with_doubt(NoBound.TERMINAL_STATES_GUESSED.explain())

    return replace(
        rows,
        episode=np.arange(len(terminated)),
        step=None,
        time=None,
        terminated=terminated,
        truncated=~terminated,
        end_flag=EndFlag.TERMINATED if rows.end_flag is EndFlag.NONE else rows.end_flag,
        loose=True,
    )
