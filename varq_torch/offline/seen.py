"""Which of a log's episodes some weights have learned from, whatever their order, ids and types are now.

A run keeps `Marks`: hashes of the rows of its log, and of each log that a run before it learned from. Equal rows also
occur by chance, above all with discrete states and rewards, so a match counts only beyond what chance explains.
"""

import hashlib
import math

import numpy as np

from varq_torch.spaces.rows import plain_id

Marks = np.ndarray  # uint64 [rows, 4], in the order of the log
EXACT, ROUGH, EPISODE, LEARNED = range(4)
BY_CHANCE = 0.002  # a hash identifies episodes if at most this share of them would match by chance
_STRETCH = 64  # rows
_ODD = np.uint64(0x9E3779B97F4A7C15)


def marks_of(episode: np.ndarray, numbers: np.ndarray, ids: list[np.ndarray]) -> Marks:
    """The exact hash survives a cast to float32. The rough one, of a few numbers to 1%, often survives rounding."""
    bits = (numbers.astype(np.float32) + np.float32(0)).view(np.uint32)  # the sum turns −0 into 0
    named = [_named(each) for each in ids]
    exact, rough = _hashed(*named, *bits.T), _hashed(*named[:2], *((bits[:, :4].T + 2**16) >> 17))
    return np.stack([exact, rough, _named(episode), np.zeros_like(exact)], axis=1)


def _named(ids: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(ids, return_inverse=True)
    texts = map(plain_id if ids.dtype.kind == "U" else str, distinct.tolist())
    return np.frombuffer(b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in texts), "<u8")[places]


def _hashed(*columns: np.ndarray) -> np.ndarray:
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        total = (total + column.astype(np.uint64) + np.uint64(1)) * _ODD
        total ^= total >> np.uint64(29)
    return total


class _Keys:
    """Hashes of larger parts of a log."""

    def __init__(self, marks: Marks) -> None:
        self.rows, self.rough, self.names, self.learned = *marks.T[:LEARNED], marks[:, LEARNED] > 0
        begins = np.append(True, self.names[1:] != self.names[:-1])
        self.episode, self.last, first = np.cumsum(begins) - 1, np.roll(begins, -1), np.flatnonzero(begins)
        terms = _hashed(self.rows, np.arange(len(marks)) - first[self.episode])
        sums = np.cumsum(terms)
        self.so_far = sums - (sums - terms)[first][self.episode]  # of each episode up to a row
        weights = np.cumprod(np.full(_STRETCH, _ODD))
        self.stretch = np.convolve(self.rows, weights)[: len(marks)]  # of the rows that lead up to one

    def any_row(self, rows: np.ndarray) -> np.ndarray:
        """[episodes]: whether one of its rows is marked."""
        return np.bincount(self.episode, rows) > 0


def seen_before(marks: Marks, earlier: tuple[Marks, ...]) -> tuple[np.ndarray, bool, tuple[Marks, ...]]:
    """Which episodes were learned from, and whether surely no other was. Also the `earlier` logs that hold more."""
    new = _Keys(marks)
    seen, sure, beyond = np.zeros(new.episode[-1] + 1, bool), True, []
    for each in earlier:
        old = _Keys(each)
        found, complete = _among(old, new)
        seen, sure = seen | found, sure and complete
        if not complete or not np.isin(old.so_far[old.last & old.learned], new.so_far[found[new.episode]]).all():
            beyond.append(each)
    return seen, sure, tuple(beyond)


def _among(old: _Keys, new: _Keys) -> tuple[np.ndarray, bool]:
    whole, learned = old.so_far[old.last], old.learned[old.last]
    shared = np.isin(old.names[old.last], new.names)
    identified = bool(shared.any()) and _ids_hold(whole[shared], old.names[old.last][shared], new)
    seen = new.any_row(np.isin(new.names, old.names[old.learned])) & identified
    for own, flags, theirs in ((old.rows, old.learned, new.rows), (whole, learned, new.so_far)):
        if len(own) - len(np.unique(own)) <= BY_CHANCE * len(whole):
            seen, identified = seen | new.any_row(np.isin(theirs, own[flags])), True
            break
    rest, later = ~seen[new.episode], new.so_far[new.last]
    # A log that holds all of the old one under other ids may have grown from it, unless its ids are all new.
    if not identified and (shared.any() or len(later) == len(whole)) and _contains(later, whole):
        return seen, False
    recurring = (
        _recurs(old.rows, old.learned, new.rows[rest]),
        _recurs(old.rough, old.learned, new.rough[rest]),
        _recurs(whole, learned, later[~seen]),
        _recurs(old.stretch, old.learned, new.stretch[rest], clump=_STRETCH // 4),
    )
    return seen, not any(recurring)


def _ids_hold(episodes: np.ndarray, names: np.ndarray, new: _Keys) -> bool:
    """Whether these old episodes recur under their own ids, and not as often under their neighbours' (McNemar)."""
    given = _hashed(new.so_far, new.names)
    same, control = (np.isin(_hashed(episodes, each), given) for each in (names, np.roll(names, 1)))
    more, fewer = int((same & ~control).sum()), int((control & ~same).sum())
    return bool(same.all() or (same.mean() >= 0.9 and more - fewer > 4 * math.sqrt(more + fewer)))


def _contains(new: np.ndarray, old: np.ndarray) -> bool:
    (keys, counts), new = np.unique(old, return_counts=True), np.sort(new)
    return bool((np.searchsorted(new, keys, "right") - np.searchsorted(new, keys) >= counts).all())


def _recurs(old: np.ndarray, learned: np.ndarray, new: np.ndarray, clump: int = 1) -> bool:
    """Whether hashes that occurred once recur far more often than in a fresh log, where those that occurred twice
    tell the rate (Good and Turing). Matches may come a `clump` at a time.
    """
    keys, first, counts = np.unique(old, return_index=True, return_counts=True)
    matches = np.isin(keys[(counts == 1) & learned[first]], new).sum() / clump
    expected = 2 * ((counts == 2).sum() / clump + 1) * len(new) / len(old)
    return bool(matches > 2 * expected + 4 * math.sqrt(expected) + 3)
