"""This module hashes a log's rows, so that a run can recognise them later without keeping them.

Saved runs hold these hashes, so the functions must never change what they return.
"""

import hashlib

import numpy as np

from varq_torch.spaces.ids import normalize_id

# This odd multiplier, 2^64 over the golden ratio, mixes bits well.
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

# The columns of the array that `hash_rows` returns.
EXACT = 0
ROUGH = 1
EPISODE_ID = 2


def hash_rows(episode: np.ndarray, numbers: np.ndarray, ids: list[np.ndarray]) -> np.ndarray:
    """Return uint64 [N, 3]: an exact and a rough hash of each row, and a hash of its episode's id.

    The exact hash survives a cast to float32. The rough one takes only two ids and four numbers, each to about 1%, so
    it often survives rounding too.

    Args:
        episode: [N], the user's id of each row's episode.
        numbers: [N, K], the row's real numbers.
        ids: The row's columns of ids, each [N].
    """
    bits = (numbers.astype(np.float32) + np.float32(0)).view(np.uint32)  # the sum turns −0 into 0
    rounded_bits = (bits[:, :4].T + 2**16) >> 17
    id_hashes = [_hash_ids(column) for column in ids]
    exact = combine_hashes(*id_hashes, *bits.T)
    rough = combine_hashes(*id_hashes[:2], *rounded_bits)
    return np.stack([exact, rough, _hash_ids(episode)], axis=1)


def combine_hashes(*columns: np.ndarray) -> np.ndarray:
    """Return one uint64 hash [N] of several columns of whole numbers, each [N]."""
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        total = (total + column.astype(np.uint64) + np.uint64(1)) * MULTIPLIER
        total ^= total >> np.uint64(29)
    return total


def _hash_ids(ids: np.ndarray) -> np.ndarray:
    """Return a uint64 hash [N] of each id's text, so that it is the same however the id is typed."""
    distinct, index = np.unique(ids, return_inverse=True)
    to_text = normalize_id if ids.dtype.kind == "U" else str
    digests = [hashlib.sha256(to_text(name).encode()).digest()[:8] for name in distinct.tolist()]
    return np.frombuffer(b"".join(digests), "<u8")[index]
