"""Where episodes begin and what it means that one stops, as far as a log does not say."""

from dataclasses import replace

import numpy as np

from varq_torch.datafiles.table import Tell
from varq_torch.offline.assumptions import SURE, ranks_within, shifts
from varq_torch.offline.log import Log, Rows
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting

_LEAST_EPISODES = 5
_ADVICE = 'If a column tells them apart, name it: --columns \'{"episode": "customer"}\'.'
_ORDER = 'Add a column step, or name one that puts the rows in order: --columns \'{"time": "day"}\'.'
_BY_CHANCE = 1e-3
_DONORS, _AXES = 20_000, 8  # at most, in the search for a like step
_ASK = (
    "Add a column terminated that is true where an episode has ended for good, and false where it was cut short; or "
    "name yours with --columns."
)


def with_episodes(rows: Rows, warn: Tell, loose: bool = False) -> Rows:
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


def _found(rows: Rows, warn: Tell) -> Rows:
    """By the steps' numbers, by each row's leading to the next, or by the flags. Otherwise every row stands alone."""
    count = len(rows.reward)
    alone = np.arange(len(rows.reward))
    flags = [each for each in (rows.terminated, rows.truncated, rows.closing) if each is not None]
    stops = np.logical_or.reduce([np.zeros(count, bool), *flags])
    if rows.next_observation is None and rows.step is None and not flags:
        warn(f"it has no episodes, so each row is taken for one with a single decision. {_ADVICE}")
        return replace(rows, episode=alone, terminated=~stops, flag="terminated", single=True)
    newest_first = rows.time is not None and (np.diff(rows.time) <= 0).all() and rows.time[0] > rows.time[-1]
    order = alone[::-1] if newest_first else alone
    if stops.all() and rows.truncated is None and rows.closing is None:
        return replace(rows, episode=alone)
    stops = stops[order]
    guessed = False
    if rows.closing is not None:
        found = rows.closing[order] | (stops & ~np.roll(rows.closing[order], -1))
        how = "at its closing rows"
    elif rows.step is not None and _starts_again(rows.step[order]):
        found = np.append(np.diff(rows.step[order]) <= 0, True)
        how = "where the step starts again"
    elif rows.next_observation is None:
        found = stops
        how = "at its flags"
        clocks = [each[order] for each in (rows.step, rows.time) if each is not None]
        guessed = any(((each[1:] < each[:-1]) & ~stops[:-1]).any() for each in clocks)
    else:
        (found, guessed) = _chained(rows, order, stops)
        how = "where a row does not lead to the next"
        if found.sum() < _LEAST_EPISODES:
            return _loose(rows, warn)
    episode = np.empty(count, int)
    episode[order] = np.cumsum(np.append(False, found[:-1]))
    warn(f"it names no episodes, so its rows are taken in order, and split {how}: {episode.max() + 1:,}. {_ADVICE}")
    rows = replace(rows, episode=episode, step=None)
    return _doubted(rows, f"Where its episodes begin is only guessed. {_ADVICE}") if guessed else rows


def _starts_again(step: np.ndarray) -> bool:
    return bool((np.diff(step) <= 0).any() and ((np.diff(step) == 1) | (step[1:] == step.min())).all())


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


def _loose(rows: Rows, warn: Tell) -> Rows:
    warn(f"its rows are not episodes in order, so each is learned from alone, and any may be a start. {_ADVICE}")
    ended = _dead_ends(rows, _LEAST_EPISODES) if rows.terminated is None else rows.terminated
    if rows.terminated is None and ended.any():
        guess = "States that are never acted in are taken for ends. If they are not, add a column terminated."
        warn(guess)
        rows = _doubted(rows, guess) if rows.reward.min() < 0 else rows
    rows = replace(rows, terminated=ended, truncated=~ended, flag=rows.flag or "terminated")
    return replace(rows, episode=np.arange(len(ended)), step=None, time=None, loose=True)


def settled(log: Log, discounting: Discounting, warn: Tell, doubt: Tell, ask: Tell) -> Log:
    """The log with ends told from time limits, and a next observation for every step.

    A `doubt` is a reason to give no bound. It will `ask` where either reading could be badly wrong.
    """
    log = _with_ends(log, discounting, warn, doubt, ask) if log.flag is None else log
    timed = _ended_by_the_clock(log)
    length = int(log.step.max()) + 1
    if timed.any() and discounting.steps > length:
        if log.flag == "done" or log.state_ids is not None:
            ask(
                f"Every episode that lasts {length} steps is marked as ended there, whatever its state, and the "
                f"horizon is longer. If they do end there, give --horizon {length}. If that is a time limit, mark it "
                "as truncated."
            )
        timed[:] = False
    log = replace(log, terminated=log.terminated & ~timed, whole=log.whole & ~timed)
    if not log.whole.any() and discounting.steps > 1:
        raise InputError("No step has a next observation, or ends its episode. Add next_state or terminated.")
    return _with_borrowed_steps(replace(log, closing=_closing(log, discounting)), timed)


def _with_ends(log: Log, discounting: Discounting, warn: Tell, doubt: Tell, ask: Tell) -> Log:
    """For a log with no flag for ends."""
    stops = log.last
    early = log.last & (log.step < log.step.max())
    if log.truncated is not None:
        ends = stops & ~log.truncated & (early | log.truncated[stops].any())
        if ends.any():
            warn("episodes that stop without being truncated are taken to have ended.")
        return replace(log, terminated=ends, whole=log.whole | ends)
    dead_end = np.zeros(len(stops), bool)
    if log.state_ids is not None:  # a state that is never acted in, or without one, a step that nothing ever follows
        known = log.whole.all()
        key = log.next_observation if known else log.pair
        dead_end = stops & ~np.isin(key, log.observation if known else key[~stops])
    if not early.any():
        if dead_end[stops].all() and log.episodes >= 5 and discounting.steps > log.step.max() + 1:
            ask(f"All episodes stop after {log.step.max() + 1} steps, and nothing shows what follows. {_ASK}")
        return log
    if dead_end[early].all():
        # Where no reward is negative, an end is the worst that can follow, so no bound rests on this guess.
        tell = doubt if log.reward.min() < 0 else warn
        tell(f"Episodes that stop where none ever goes on are taken to have ended. {_ASK}")
        ends = dead_end & np.isin(key, key[early])
        return replace(log, terminated=ends, whole=log.whole | ends)
    if _foreseeable(log, early):
        ask(f"Where its episodes stop depends on what happens in them, so they may have ended. {_ASK}")
    else:
        doubt(f"Episodes stop at different lengths, and are taken as cut short, though they may have ended. {_ASK}")
    return log


def _foreseeable(log: Log, early: np.ndarray) -> bool:
    """Whether the steps at which episodes stop differ from the steps of the same number at which others go on."""
    rows = np.flatnonzero(log.step < log.step.max())[:200_000]
    seen = [log.observation[rows], *([log.next_observation[rows]] if log.whole.all() else [])]
    numbers = [each for part in seen if part.ndim > 1 for each in part.reshape(len(rows), -1).T[:64]]
    ids = [log.action[rows], *(part for part in seen if part.ndim == 1)]
    traits = [each == value for each in ids for value in np.argsort(-np.bincount(each[early[rows]], minlength=1))[:8]]
    ranks = [ranks_within(column, log.step[rows]) for column in (log.reward[rows], *numbers)]
    traits += [*ranks, *map(abs, ranks)]
    return any(abs(shifts(each, early[rows], log.step[rows], pooled=True)[0]) > SURE for each in traits)


def _ended_by_the_clock(log: Log) -> np.ndarray:
    """The last steps of the longest episodes, if all those end there and such steps seldom end one sooner."""
    longest = log.step == log.step.max()
    if not log.step.max() or not log.terminated[longest].all():
        return np.zeros(len(longest), bool)
    group = np.unique(log.pair, return_inverse=True)[1] if log.state_ids is not None else np.zeros_like(log.step)
    tried, ended = (np.bincount(group, ~longest & each) for each in (True, log.terminated))
    hazard = (ended + 1) / (tried + 1)
    seldom = (ended < tried)[group]  # of a kind that was tried sooner, and then did not always end
    return longest & seldom & (np.log(hazard[group[longest]]).sum() < np.log(_BY_CHANCE))


def _closing(log: Log, discounting: Discounting) -> np.ndarray:
    """A last step often pays otherwise, with a final bill or a sale of what is left. It is then counted apart."""
    final = log.last & (log.step == discounting.steps - 1)
    if log.state_ids is None or not final.any() or discounting.steps == 1:
        return np.zeros(len(final), bool)
    group = np.unique(log.pair, return_inverse=True)[1]
    late = np.bincount(group, final)
    earlier = np.bincount(group, ~final)
    ranks = ranks_within(log.reward, group)
    differs = np.max([abs(shifts(each, final, group)) for each in (log.reward, ranks, abs(ranks))], axis=0) > SURE
    return final & ((differs | (late > 2 * earlier)) & (earlier > 0))[group]


def _with_borrowed_steps(log: Log, may_end: np.ndarray) -> Log:
    """A step whose next observation is unknown keeps its reward, and goes on as the step most like it did.

    With discrete states that is one of the same state and action. If there is none, it leads to the unseen state.
    """
    following = log.next_observation.copy()
    terminated = log.terminated.copy()
    rng = np.random.default_rng(0)
    for needy, donors in ((~log.whole & ~may_end, log.whole & ~log.terminated), (may_end, log.whole)):
        rows = np.flatnonzero(needy)
        pool = rng.permutation(np.flatnonzero(donors))
        if log.state_ids is not None:
            following[rows] = len(log.state_ids)
        if len(rows) and len(pool):
            like = (_nearest if log.state_ids is None else _of_the_same_pair)(log, rows, pool, rng)
            rows = rows[like >= 0]
            like = like[like >= 0]
            following[rows], terminated[rows] = log.next_observation[like], log.terminated[like]
    return replace(log, next_observation=following, terminated=terminated, whole=np.ones_like(log.whole))


def _of_the_same_pair(log: Log, rows: np.ndarray, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of the `rows`, one of the `pool` with the same reward, or else a next higher or lower; -1 if none."""
    pair, kind = (np.unique(each, return_inverse=True)[1] for each in (log.pair, log.reward))
    key = pair * (kind.max() + 1) + kind
    pool = pool[np.argsort(key[pool], kind="stable")]
    low, high = (np.searchsorted(key[pool], key[rows], side) for side in ("left", "right"))
    first, end = (np.searchsorted(pair[pool], pair[rows], side) for side in ("left", "right"))
    place = np.clip(low + ((high - low) * rng.random(len(rows))).astype(int), first, end - 1)
    return np.where(end > first, pool[place], -1)


def _nearest(log: Log, rows: np.ndarray, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of the `rows`, the one of the `pool` with the nearest observation, and if possible the same action."""
    from scipy.spatial import KDTree

    pool = pool[:_DONORS]
    flat = log.observation.reshape(len(log.step), -1)
    width = flat.shape[1]
    deviation = flat[pool].std(axis=0, dtype=np.float64)
    axes = np.eye(width) if width <= _AXES else rng.standard_normal((width, _AXES)) / width**0.5
    axes /= np.where(deviation > 0, deviation, 1)[:, None]
    donors, needy = (np.column_stack([flat[each] @ axes, 1e3 * log.action[each]]) for each in (pool, rows))
    return pool[KDTree(donors).query(needy, eps=0.5)[1]]
