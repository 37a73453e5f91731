"""Finding the episodes of a log that does not name them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from varq_torch.offline.log import Rows

_LEAST_EPISODES = 5
_ADVICE = 'If a column tells them apart, name it: --columns \'{"episode": "customer"}\'.'
_ORDER = 'Add a column step, or name one that puts the rows in order: --columns \'{"time": "day"}\'.'


def with_episodes(rows: Rows, warn: Callable[[str], None], loose: bool = False) -> Rows:
    """The rows with their episodes, and with a doubt if those, or the order within them, are only guessed."""
    if rows.episode is None:
        rows = _loose(rows, warn) if loose else _found(rows, warn)
    order = np.argsort(rows.episode, kind="stable")
    within = rows.episode[order][1:] == rows.episode[order][:-1]
    if rows.unclear is None or rows.next_observation is not None or not within.any():
        return rows
    fault = rows.unclear
    if rows.files is not None:  # an episode may run on from the end of one file into the next
        other_folder, other_file = (np.diff(rows.files[order], axis=0) != 0).T
        if (within & (other_folder | (other_file & (np.diff(order) != 1)))).any():
            fault = "its episodes are scattered over several files"
    return _doubted(rows, f"The order of its steps is only guessed, since {fault}. {_ORDER}") if fault else rows


def _doubted(rows: Rows, doubt: str) -> Rows:
    return replace(rows, doubts=(*rows.doubts, doubt))


def _found(rows: Rows, warn: Callable[[str], None]) -> Rows:
    """By the steps' numbers, by each row's leading to the next, or by the flags. Otherwise every row stands alone."""
    count, alone = len(rows.reward), np.arange(len(rows.reward))
    flags = [each for each in (rows.terminated, rows.truncated, rows.closing) if each is not None]
    stops = np.logical_or.reduce([np.zeros(count, bool), *flags])
    if rows.next_observation is None and rows.step is None and not flags:
        warn(f"it has no episodes, so each row is taken for one with a single decision. {_ADVICE}")
        return replace(rows, episode=alone, terminated=~stops, single=True)
    order = alone if rows.time is None else _in_time(rows.time)
    if stops.all() and rows.truncated is None and rows.closing is None:
        return replace(rows, episode=alone)
    stops, guessed = stops[order], False
    if rows.closing is not None:
        found, how = rows.closing[order] | (stops & ~np.roll(rows.closing[order], -1)), "at its closing rows"
    elif rows.step is not None and (np.diff(rows.step[order]) <= 0).any() and _counts_up(rows.step[order]):
        found, how = np.append(np.diff(rows.step[order]) <= 0, True), "where the step starts again"
    elif rows.next_observation is None:
        found, how = stops, "at its flags"
        for clock in (rows.step, rows.time):
            if clock is not None and ((clock[order][1:] < clock[order][:-1]) & ~stops[:-1]).any():
                guessed = True
    else:
        (found, guessed), how = _chained(rows, order, stops), "where a row does not lead to the next"
        if found.sum() < _LEAST_EPISODES:
            return _loose(rows, warn)
    episode = np.empty(count, int)
    episode[order] = np.cumsum(np.append(False, found[:-1]))
    warn(f"it names no episodes, so its rows are taken in order, and split {how}: {episode.max() + 1:,}. {_ADVICE}")
    rows = replace(rows, episode=episode, step=None)
    return _doubted(rows, f"Where its episodes begin is only guessed. {_ADVICE}") if guessed else rows


def _in_time(time: np.ndarray) -> np.ndarray:
    """Time orders the rows only if it runs one way through the file. Otherwise each episode may have its own."""
    return np.arange(len(time))[:: -1 if (np.diff(time) <= 0).all() and time[0] > time[-1] else 1]


def _counts_up(step: np.ndarray) -> bool:
    return bool(((np.diff(step) == 1) | (step[1:] == step.min())).all())


def _chained(rows: Rows, order: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, bool]:
    """Where episodes stop, and whether that is a guess. Nowhere, if the rows are not episodes in order."""
    assert rows.next_observation is not None
    now, later = (each[order].reshape(len(order), -1) for each in (rows.observation, rows.next_observation))
    breaks = np.append((later[:-1] != now[1:]).any(axis=1), False) & ~stops
    stops = stops | (breaks & _dead_ends(rows, 1)[order])
    ends = np.flatnonzero(stops | breaks)
    cut = np.diff(ends, prepend=-1)[~stops[ends]]
    if not len(cut):
        return stops, False
    if cut.min() > 1 and not (cut % cut.min()).any():  # a time limit, at which some may end where the next begins
        begins = np.append(0, ends + 1)
        timed = (np.arange(len(now)) - np.repeat(begins, np.diff(begins, append=len(now))) + 1) % cut.min() == 0
        hidden = (timed & ~stops & ~breaks)[:-1]
        if np.isin(now[1:][hidden], now[begins[begins < len(now)]]).all() and len(cut) >= _LEAST_EPISODES:
            return stops | timed, bool(hidden.any())
    # Discrete states also follow each other by chance, as often as those of rows that lie far apart do.
    unrelated = (later != np.roll(now, len(now) // 2, axis=0)).any(axis=1) & ~stops
    if 2 * (breaks & ~stops).sum() < unrelated.sum():
        return stops | breaks, rows.observation.ndim == 1
    return np.zeros_like(stops), False


def _dead_ends(rows: Rows, least: int) -> np.ndarray:
    """Without flags, the rows that lead to a state that is reached at `least` so often, and never acted in."""
    assert rows.next_observation is not None
    if rows.observation.ndim > 1 or rows.terminated is not None:
        return np.zeros(len(rows.reward), bool)
    states, places, counts = np.unique(rows.next_observation, return_inverse=True, return_counts=True)
    return (~np.isin(states, rows.observation) & (counts >= least))[places]


def _loose(rows: Rows, warn: Callable[[str], None]) -> Rows:
    warn(f"its rows are not episodes in order, so each is learned from alone, and any may be a start. {_ADVICE}")
    ended = _dead_ends(rows, _LEAST_EPISODES) if rows.terminated is None else rows.terminated
    if rows.terminated is None and ended.any():
        guess = "States that are never acted in are taken for ends. If they are not, add a column terminated."
        warn(guess)
        rows = _doubted(rows, guess) if rows.reward.min() < 0 else rows
    alone = np.arange(len(ended))
    return replace(rows, episode=alone, step=None, time=None, terminated=ended, truncated=~ended, loose=True)
