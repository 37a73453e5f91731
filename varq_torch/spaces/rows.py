"""A log's columns, picked out of whatever a policy is handed: a dictionary, a row, a frame or a plain array."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tables.header import plain_title

SEPARATOR = "|"


def by_name(observation: Any, columns: Sequence[str]) -> list[Any] | None:
    """Each column's cell, or its cells for a batch; None if the observation has no names."""
    if isinstance(observation, list) and observation and titles_of(observation[0]):
        return [list(cells) for cells in zip(*(by_name(row, columns) or () for row in observation), strict=True)]
    if not (titles := titles_of(observation)):
        return None
    keys = [titles.get(name, titles.get(plain_title(name) or name)) for name in columns]
    if missing := [name for name, key in zip(columns, keys, strict=True) if key is None]:
        raise InputError(
            f"The observation lacks {', '.join(missing)}. The policy reads {', '.join(columns)} by name; "
            "a plain array is read in that order."
        )
    return [getattr(observation, str(key)) if isinstance(observation, tuple) else observation[key] for key in keys]


def by_place(observation: Any, columns: Sequence[str], offered: Sequence[str] | None) -> list[Any]:
    """The same from a row or rows of cells, in the order of the `columns` or of all that were `offered`."""
    rows = observation.tolist() if hasattr(observation, "tolist") else observation
    if isinstance(rows, list | tuple) and rows:
        batch = all(isinstance(row, list | tuple | np.ndarray) and len(row) == len(rows[0]) for row in rows)
        for order in filter(None, (columns, offered)):
            if batch and len(rows[0]) == len(order):
                return [[row[order.index(name)] for row in rows] for name in columns]
            if len(rows) == len(order):
                return [rows[order.index(name)] for name in columns]
    if len(columns) == 1:
        return [rows]
    raise InputError(
        f"The observation must hold {', '.join(columns)}, by name or in that order; got {observation!r:.200}."
    )


def joined_ids(parts: Sequence[Any]) -> np.ndarray:
    """One id for a state of several columns. A row that mixes types may hold its whole numbers as floats."""

    def spelled(cell: Any) -> str:
        whole = isinstance(cell, bool | np.bool_) or (
            isinstance(cell, float | np.floating) and float(cell).is_integer()
        )
        text = str(int(cell) if whole else {"true": 1, "false": 0}.get(str(cell).lower(), cell))
        return text.replace("\\", "\\\\").replace(SEPARATOR, f"\\{SEPARATOR}")

    joined: Any = None
    for part in map(np.asarray, parts):
        distinct, places = (
            np.unique(part, return_inverse=True) if part.dtype != object else (part.ravel(), np.arange(part.size))
        )
        words = np.array(list(map(spelled, distinct)))[places].reshape(part.shape)
        joined = words if joined is None else np.char.add(np.char.add(joined, SEPARATOR), words)
    return joined


def titles_of(observation: Any) -> dict[str, Any]:
    """The keys of a dictionary, a frame, a row, a named tuple or a record: by their text, and by their plain form."""
    keys = getattr(observation, "_fields", None) or getattr(getattr(observation, "dtype", None), "names", None)
    words = [key for key in keys or getattr(observation, "keys", tuple)() if isinstance(key, str)]
    plain = Counter(map(plain_title, words))
    return {plain_title(key): key for key in words if plain[plain_title(key)] == 1} | {key: key for key in words}
