"""Finding the episodes of a log that does not name them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from varq_torch.offline.log import Rows

_LEAST_EPISODES = 5
_ADVICE = 'If a column tells them apart, name it: --columns \'{"episode": "customer"}\'.'


def with_episodes(rows: Rows, warn: Callable[[str], None]) -> Rows:
    """By the steps' numbers, by each row's leading to the next, or by the flags. Otherwise every row stands alone."""
    count, alone = len(rows.reward), np.arange(len(rows.reward))
    flags = [each for each in (rows.terminated, rows.truncated) if each is not None]
    stops = np.logical_or.reduce([np.zeros(count, bool), *flags])
    if rows.next_observation is None and rows.step is None and not flags:
        warn(f"it has no episodes, so each row is taken for one with a single decision. {_ADVICE}")
        return replace(rows, episode=alone, terminated=~stops, single=True)
    order = alone if rows.time is None else _in_time(rows.time)
    if stops.all() and rows.truncated is None:
        return replace(rows, episode=alone)
    stops = stops[order]
    if rows.step is not None and (np.diff(rows.step[order]) <= 0).any() and _counts_up(rows.step[order]):
        found, how = np.append(np.diff(rows.step[order]) <= 0, True), "where the step starts again"
    elif rows.next_observation is None:
        found, how = stops, "at its flags"
    elif (found := _chained(rows, order, stops)).sum() >= _LEAST_EPISODES:
        how = "where a row does not lead to the next"
    else:
        return _loose(rows, warn)
    episode = np.empty(count, int)
    episode[order] = np.cumsum(np.append(False, found[:-1]))
    warn(f"it names no episodes, so its rows are taken in order, and split {how}: {episode.max() + 1:,}. {_ADVICE}")
    return replace(rows, episode=episode, step=None)


def _in_time(time: np.ndarray) -> np.ndarray:
    """Time orders the rows only if it runs one way through the file. Otherwise each episode may have its own."""
    return np.arange(len(time))[:: -1 if (np.diff(time) <= 0).all() and time[0] > time[-1] else 1]


def _counts_up(step: np.ndarray) -> bool:
    return bool(((np.diff(step) == 1) | (step[1:] == step.min())).all())


def _chained(rows: Rows, order: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Where episodes stop; nowhere, if the rows are not episodes in order. Discrete states also follow by chance."""
    assert rows.next_observation is not None
    now, later = rows.observation[order], rows.next_observation[order]
    breaks = np.append((later[:-1] != now[1:]).reshape(len(now) - 1, -1).any(axis=1), False) & ~stops
    stops = stops | (breaks & _dead_ends(rows)[order])
    ends = np.flatnonzero(stops | breaks)
    lengths = np.diff(ends, prepend=-1)
    if not len(cut := lengths[~stops[ends]]):
        return stops
    if (limit := cut.min()) > 1 and not (cut % limit).any():  # a time limit, at which some end where the next begins
        begins = np.append(0, ends + 1)
        return stops | ((np.arange(len(now)) - np.repeat(begins, np.diff(begins, append=len(now))) + 1) % limit == 0)
    varied = 2 * len(np.unique(now[:2000], axis=0)) > min(len(now), 2000)
    return stops | breaks if varied and 2 * breaks.sum() < len(now) else np.zeros_like(stops)


def _dead_ends(rows: Rows) -> np.ndarray:
    """Without flags, the rows that lead to a state that is often reached, and never acted in."""
    assert rows.next_observation is not None
    if rows.observation.ndim > 1 or rows.terminated is not None:
        return np.zeros(len(rows.reward), bool)
    states, places, counts = np.unique(rows.next_observation, return_inverse=True, return_counts=True)
    return (~np.isin(states, rows.observation) & (counts >= _LEAST_EPISODES))[places]


def _loose(rows: Rows, warn: Callable[[str], None]) -> Rows:
    warn(f"its rows are not episodes in order, so each is learned from alone, and any may be a start. {_ADVICE}")
    if (ended := _dead_ends(rows)).any():
        warn("states that are never acted in are taken for ends. If they are not, add a column terminated.")
    terminated = ended if rows.terminated is None else rows.terminated
    alone = {"step": None, "time": None, "terminated": terminated, "truncated": ~terminated, "loose": True}
    return replace(rows, episode=np.arange(len(ended)), **alone)  # type: ignore[arg-type]
