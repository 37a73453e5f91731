"""This module finds the episodes of a new log that some weights have already learned from.

Weights have fitted the noise in those episodes, so no bound may rest on them. A run keeps a *fingerprint* of its log,
and of each log that a run before it learned from. Equal rows also occur by coincidence, above all with discrete states
and rewards, so a match counts only beyond what coincidence explains.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from varq_torch.offline import hashing
from varq_torch.offline.hashing import combine_hashes
from varq_torch.offline.log import Log

# A fingerprint is uint64 [N, 4]: `Log.hashes`, and a last column that is 1 in the rows that were learned from.
Fingerprint: TypeAlias = np.ndarray

# A kind of hash identifies episodes if at most this share of them would match by coincidence.
COINCIDENCE_RATE = 0.002
# A rolling hash covers this many consecutive rows.
_WINDOW = 64


class Overlap(NamedTuple):
    """An overlap says what a new log shares with the logs that some weights have learned from."""

    seen: np.ndarray  # [episodes]: True for the new log's episodes that were learned from
    certain: bool  # False if more may have been learned from, which cannot be picked out
    still_needed: tuple[Fingerprint, ...]  # the earlier logs with learned episodes that the new one lacks


class _Hashes:
    """This holds the hashes of a log's rows, of its episodes, and of windows of its rows."""

    def __init__(self, hashes: np.ndarray) -> None:
        """Compute them from `Log.hashes` or a fingerprint. All attributes are [N] unless they say otherwise."""
        self.exact = hashes[:, hashing.EXACT]
        self.rough = hashes[:, hashing.ROUGH]
        self.episode_id = hashes[:, hashing.EPISODE_ID]

        is_first = np.append(True, self.episode_id[1:] != self.episode_id[:-1])
        self.is_last = np.roll(is_first, -1)
        self.episode = np.cumsum(is_first) - 1

        # A prefix is an episode up to and including a row. By it an episode is known even if it has gone on since.
        first_rows = np.flatnonzero(is_first)
        step = np.arange(len(hashes)) - first_rows[self.episode]
        terms = combine_hashes(self.exact, step)
        sums = np.cumsum(terms)
        self.prefix = sums - (sums - terms)[first_rows][self.episode]
        self.whole_episodes = self.prefix[self.is_last]  # [episodes]

        # A window is the rows that lead up to a row, across episodes.
        powers = np.cumprod(np.full(_WINDOW, hashing.MULTIPLIER))
        self.window = np.convolve(self.exact, powers)[: len(hashes)]

    def episodes_with(self, rows: np.ndarray) -> np.ndarray:
        """Return a mask [episodes] of the episodes that have any of the rows in the mask `rows` [N]."""
        return np.bincount(self.episode, rows) > 0


def make_fingerprint(log: Log, held_out: np.ndarray) -> Fingerprint:
    """Return the fingerprint of a log whose episodes are all learned from, but those in the mask `held_out`."""
    learned = np.repeat(~held_out, log.lengths).astype(np.uint64)
    return np.c_[log.hashes, learned]


def learned_rows(fingerprint: Fingerprint) -> np.ndarray:
    """Return a mask [N] of the rows that were learned from."""
    return fingerprint[:, -1] > 0


def find_overlap(hashes: np.ndarray, fingerprints: tuple[Fingerprint, ...]) -> Overlap:
    """Compare a new log's `Log.hashes` with the fingerprints of all logs that some weights have learned from."""
    new = _Hashes(hashes)
    seen = np.zeros(len(new.whole_episodes), bool)
    certain = True
    still_needed = []
    for fingerprint in fingerprints:
        old = _Hashes(fingerprint)
        learned = learned_rows(fingerprint)
        found, found_all = _find_learned_episodes(old, learned, new)
        seen = seen | found
        certain = certain and found_all

        learned_episodes = old.prefix[old.is_last & learned]
        is_covered = found_all and np.isin(learned_episodes, new.prefix[found[new.episode]]).all()
        if not is_covered:
            still_needed.append(fingerprint)
    return Overlap(seen, certain, tuple(still_needed))


def _find_learned_episodes(old: _Hashes, learned: np.ndarray, new: _Hashes) -> tuple[np.ndarray, bool]:
    """Return a mask of the new episodes that are among the `learned` rows [N] of `old`, and whether that is all."""
    learned_episodes = learned[old.is_last]
    has_shared_id = np.isin(old.episode_id[old.is_last], new.episode_id)

    # Episodes are picked out by their ids, if those are stable, and by their content, if that is distinctive.
    seen = np.zeros(len(new.whole_episodes), bool)
    by_id = bool(has_shared_id.any()) and _are_ids_stable(old, has_shared_id, new)
    if by_id:
        seen |= new.episodes_with(np.isin(new.episode_id, old.episode_id[learned]))
    matching_rows = _match_by_content(old, learned, new)
    if matching_rows is not None:
        seen |= new.episodes_with(matching_rows)

    # A log that holds all of the old one under other ids may have grown from it, unless its ids are all new.
    if not by_id and matching_rows is None:
        may_be_renumbered = has_shared_id.any() or len(new.whole_episodes) == len(old.whole_episodes)
        if may_be_renumbered and _contains_all(new.whole_episodes, old.whole_episodes):
            return seen, False

    # What is left should share no more with the old log than a fresh log would.
    rest = ~seen[new.episode]
    shares_more = (
        _recurs_too_often(old.exact, learned, new.exact[rest])
        or _recurs_too_often(old.rough, learned, new.rough[rest])
        or _recurs_too_often(old.whole_episodes, learned_episodes, new.whole_episodes[~seen])
        or _recurs_too_often(old.window, learned, new.window[rest], cluster_size=_WINDOW // 4)
    )
    return seen, not shares_more


def _are_ids_stable(old: _Hashes, has_shared_id: np.ndarray, new: _Hashes) -> bool:
    """Return whether the old episodes in the mask `has_shared_id` recur in the new log under their own ids.

    Unless all do, nine in ten must, and by McNemar's test far more than recur under a neighbour's id.
    """
    episodes = old.whole_episodes[has_shared_id]
    ids = old.episode_id[old.is_last][has_shared_id]
    new_keys = combine_hashes(new.prefix, new.episode_id)
    under_own_id = np.isin(combine_hashes(episodes, ids), new_keys)
    if under_own_id.all():
        return True

    under_other_id = np.isin(combine_hashes(episodes, np.roll(ids, 1)), new_keys)
    only_own = int((under_own_id & ~under_other_id).sum())
    only_other = int((under_other_id & ~under_own_id).sum())
    return bool(under_own_id.mean() >= 0.9 and only_own - only_other > 4 * math.sqrt(only_own + only_other))


def _match_by_content(old: _Hashes, learned: np.ndarray, new: _Hashes) -> np.ndarray | None:
    """Return a mask [N] of the new rows that match learned rows, or failing that learned episodes.

    It returns None if both rows and episodes repeat so often within a log that a match proves nothing.
    """
    max_duplicates = COINCIDENCE_RATE * len(old.whole_episodes)
    by_row = (old.exact, learned, new.exact)
    by_episode = (old.whole_episodes, learned[old.is_last], new.prefix)
    for old_hashes, is_learned, new_hashes in (by_row, by_episode):
        matches = np.isin(new_hashes, old_hashes[is_learned])
        if max(_count_duplicates(old_hashes), _count_duplicates(new_hashes[matches])) <= max_duplicates:
            return matches
    return None


def _count_duplicates(hashes: np.ndarray) -> int:
    return len(hashes) - len(np.unique(hashes))


def _contains_all(new: np.ndarray, old: np.ndarray) -> bool:
    """Return whether every hash occurs in `new` at least as often as in `old`."""
    keys, old_counts = np.unique(old, return_counts=True)
    new = np.sort(new)
    new_counts = np.searchsorted(new, keys, "right") - np.searchsorted(new, keys, "left")
    return bool((new_counts >= old_counts).all())


def _recurs_too_often(old: np.ndarray, learned: np.ndarray, new: np.ndarray, cluster_size: int = 1) -> bool:
    """Return whether learned hashes that occur once in `old` recur in `new` far more often than in a fresh log.

    The rate in a fresh log is Good and Turing's estimate, from the hashes that occur twice. Matches may come
    `cluster_size` at a time.
    """
    keys, first_rows, counts = np.unique(old, return_index=True, return_counts=True)
    singletons = keys[(counts == 1) & learned[first_rows]]
    matches = np.isin(singletons, new).sum() / cluster_size
    expected = 2 * ((counts == 2).sum() / cluster_size + 1) * len(new) / len(old)
    return bool(matches > 2 * expected + 4 * math.sqrt(expected) + 3)
