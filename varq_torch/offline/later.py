"""A later log: which of its episodes some weights have learned from, and the rest in their run's terms.

A run keeps `Marks` of its log, and of each log that a run before it learned from. Equal rows also occur by chance,
above all with discrete states and rewards, so a match counts only beyond what chance explains.
"""

import math
from dataclasses import replace

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.datafiles.table import Tell
from varq_torch.offline.log import ODD, Log, hashed
from varq_torch.spaces.features import spelled_like
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError

Marks = np.ndarray  # `Log.marks`, and a last column that is 1 in the rows that were learned from
BY_CHANCE = 0.002  # a hash identifies episodes if at most this share of them would match by chance
_STRETCH = 64  # rows


class _Keys:
    """Hashes of larger parts of a log."""

    def __init__(self, marks: Marks) -> None:
        self.rows, self.rough, self.names, self.learned = *marks.T[:3], marks[:, -1] > 0
        begins = np.append(True, self.names[1:] != self.names[:-1])
        self.episode = np.cumsum(begins) - 1
        self.last = np.roll(begins, -1)
        first = np.flatnonzero(begins)
        terms = hashed(self.rows, np.arange(len(marks)) - first[self.episode])
        sums = np.cumsum(terms)
        self.so_far = sums - (sums - terms)[first][self.episode]  # of each episode up to a row
        weights = np.cumprod(np.full(_STRETCH, ODD))
        self.stretch = np.convolve(self.rows, weights)[: len(marks)]  # of the rows that lead up to one

    def any_row(self, rows: np.ndarray) -> np.ndarray:
        """[episodes]: whether one of its rows is marked."""
        return np.bincount(self.episode, rows) > 0


def marked(log: Log, held: np.ndarray) -> Marks:
    return np.c_[log.marks, np.repeat(~held, np.diff(log.first)).astype(np.uint64)]


def seen_before(marks: Marks, earlier: tuple[Marks, ...]) -> tuple[np.ndarray, bool, tuple[Marks, ...]]:
    """Which episodes were learned from, and whether surely no other was. Also the `earlier` logs that hold more."""
    new = _Keys(marks)
    seen = np.zeros(new.episode[-1] + 1, bool)
    sure = True
    beyond = []
    for each in earlier:
        old = _Keys(each)
        found, complete = _among(old, new)
        seen = seen | found
        sure = sure and complete
        if not complete or not np.isin(old.so_far[old.last & old.learned], new.so_far[found[new.episode]]).all():
            beyond.append(each)
    return seen, sure, tuple(beyond)


def _among(old: _Keys, new: _Keys) -> tuple[np.ndarray, bool]:
    whole = old.so_far[old.last]
    learned = old.learned[old.last]
    shared = np.isin(old.names[old.last], new.names)
    identified = bool(shared.any()) and _ids_hold(whole[shared], old.names[old.last][shared], new)
    seen = new.any_row(np.isin(new.names, old.names[old.learned])) & identified
    for own, flags, theirs in ((old.rows, old.learned, new.rows), (whole, learned, new.so_far)):
        matches = np.isin(theirs, own[flags])
        if max(len(each) - len(np.unique(each)) for each in (own, theirs[matches])) <= BY_CHANCE * len(whole):
            seen = seen | new.any_row(matches)
            identified = True
            break
    rest = ~seen[new.episode]
    later = new.so_far[new.last]
    # A log that holds all of the old one under other ids may have grown from it, unless its ids are all new.
    if not identified and (shared.any() or len(later) == len(whole)) and _contains(later, whole):
        return seen, False
    keys = (old.rows, old.learned, new.rows[rest]), (old.rough, old.learned, new.rough[rest])
    recurring = any(_recurs(*each) for each in (*keys, (whole, learned, later[~seen])))
    return seen, not recurring and not _recurs(old.stretch, old.learned, new.stretch[rest], clump=_STRETCH // 4)


def _ids_hold(episodes: np.ndarray, names: np.ndarray, new: _Keys) -> bool:
    """Whether these old episodes recur under their own ids, and not as often under their neighbours' (McNemar)."""
    given = hashed(new.so_far, new.names)
    same, control = (np.isin(hashed(episodes, each), given) for each in (names, np.roll(names, 1)))
    more = int((same & ~control).sum())
    fewer = int((control & ~same).sum())
    return bool(same.all() or (same.mean() >= 0.9 and more - fewer > 4 * math.sqrt(more + fewer)))


def _contains(new: np.ndarray, old: np.ndarray) -> bool:
    (keys, counts) = np.unique(old, return_counts=True)
    new = np.sort(new)
    return bool((np.searchsorted(new, keys, "right") - np.searchsorted(new, keys) >= counts).all())


def _recurs(old: np.ndarray, learned: np.ndarray, new: np.ndarray, clump: int = 1) -> bool:
    """Whether hashes that occurred once recur far more often than in a fresh log, where those that occurred twice
    tell the rate (Good and Turing). Matches may come a `clump` at a time.
    """
    keys, first, counts = np.unique(old, return_index=True, return_counts=True)
    matches = np.isin(keys[(counts == 1) & learned[first]], new).sum() / clump
    expected = 2 * ((counts == 2).sum() / clump + 1) * len(new) / len(old)
    return bool(matches > 2 * expected + 4 * math.sqrt(expected) + 3)


def renumbered(log: Log, interface: Interface, warn: Tell) -> Log:
    """The run's states and actions keep their numbers. New ones come after them."""
    assert interface.action_ids is not None
    if (log.state_ids is None) != (interface.state_ids is None):
        raise InputError("The run's log and this one must both have states, or both have observations.")
    action_ids, actions = _extended(interface.action_ids, log.action_ids)
    known, new = (", ".join(each) for each in np.split(action_ids, [len(interface.action_ids)]))
    if (actions >= len(interface.action_ids)).all():
        raise InputError(f"It has none of the run's actions, which are {known:.200}.")
    if new:
        warn(f"the run knows no action {new:.200}, so its policy never plays it.")
    log = replace(log, action=actions[log.action], action_ids=action_ids)
    if log.mask is not None:
        mask = np.ones((len(log.mask), len(action_ids)), bool)
        mask[:, actions] = log.mask
        log = replace(log, mask=mask)
    if log.state_ids is None or interface.state_ids is None:
        return rebased(log, interface)
    ids, own = _extended(interface.state_ids, log.state_ids)
    return replace(log, observation=own[log.observation], next_observation=own[log.next_observation], state_ids=ids)


def rebased(log: Log, interface: Interface) -> Log:
    """With the run's offset taken off its observations, in place of its own."""
    if log.state_ids is not None or isinstance(interface.observation_space, Discrete):
        return log
    seen = log.observation, log.next_observation
    if (count := seen[0][0].size) != interface.width:
        raise InputError(f"Its observations have {count} numbers, and the run's have {interface.width}.")
    if log.offset is None and interface.offset is None:
        return log
    shift = np.subtract(*(np.zeros(count) if each is None else each for each in (log.offset, interface.offset)))
    now, later = ((each + shift.reshape(each.shape[1:])).astype(np.float32) for each in seen)
    return replace(log, observation=now, next_observation=later, offset=interface.offset)


def _extended(known: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `known` ids and then the new ones, and the place of each of `ids` among them."""
    places = {name: place for place, name in enumerate(known.astype(str).tolist())}
    own = np.array([places.setdefault(name, len(places)) for name in spelled_like(known.astype(str), ids).tolist()])
    return np.array(list(places)), own
