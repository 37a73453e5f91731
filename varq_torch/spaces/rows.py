"""A log's columns, picked out of whatever a policy is handed: a dictionary, a row, a frame or a plain array."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from varq_torch.spaces.features import Feature, Features
from varq_torch.support.errors import InputError
from varq_torch.tables.column import Column, as_text
from varq_torch.tables.header import plain_title
from varq_torch.tables.table import named_cells

SEPARATOR = "|"
_FLAGS = {"true": "1", "false": "0"}


def by_name(observation: Any, columns: Sequence[str]) -> list[Any] | None:
    """Each column's cell, or its cells for a batch; None if the observation has no names."""
    if isinstance(observation, list) and observation and titles_of(observation[0]):
        return [list(cells) for cells in zip(*(by_name(row, columns) or () for row in observation), strict=True)]
    titles = titles_of(observation)
    if not titles:
        return None
    keys = [name if name in titles else plain_title(name) or name for name in columns]
    missing = [name for name, key in zip(columns, keys, strict=True) if key not in titles]
    if missing:
        raise InputError(
            f"The observation lacks {', '.join(missing)}. The policy reads {', '.join(columns)} by name; "
            "a plain array is read in that order."
        )
    return [titles[key] for key in keys]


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


def observed(features: Features, parts: Sequence[Any]) -> np.ndarray:
    """The observation [D] or [B, D], from each column's cell or cells."""
    columns, sizes = [], set()
    for feature, part in zip(features.columns, parts, strict=True):
        batch = _is_batch(feature, part)
        columns.append(Column.of(feature.name, part if batch else [part], lambda row: f"Observation {row}"))
        sizes.add(len(part) if batch else None)
    if 0 in sizes:
        raise InputError("The batch of observations is empty.")
    if len(sizes) > 1:
        raise InputError(f"The observation's columns differ in batch size: {sorted(each or 1 for each in sizes)}.")
    rows = features.read(columns, lambda note: warnings.warn(note, stacklevel=8))
    return rows[0] if sizes == {None} else rows


def _is_batch(feature: Feature, part: Any) -> bool:
    if not isinstance(part, list | tuple) and not np.ndim(part):
        return False
    if feature.size is None:
        return True
    nested = any(np.ndim(each) or isinstance(each, str) for each in part)
    return nested and (feature.size == 1 or len(part) == 1 or sum(map(np.size, part)) != feature.size)


def joined_ids(parts: Sequence[Any]) -> np.ndarray:
    """One id for a state of several columns. A row that mixes types may hold its whole numbers as floats."""

    def spelled(cell: Any) -> str:
        whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        text = str(int(cell) if whole else _FLAGS.get(str(cell).lower(), as_text(cell)))
        return text.replace("\\", "\\\\").replace(SEPARATOR, f"\\{SEPARATOR}")

    joined: Any = None
    for part in map(np.asarray, parts):
        distinct, places = part.ravel(), np.arange(part.size)
        if part.dtype != object:
            distinct, places = np.unique(part, return_inverse=True)
        words = np.array(list(map(spelled, distinct)))[places].reshape(part.shape)
        joined = words if joined is None else np.char.add(np.char.add(joined, SEPARATOR), words)
    return joined


def spelled_like(known: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The `given` ids as text. One that differs from a `known` one only as `plain_id` allows is taken for it."""
    texts = np.array([as_text(cell) for cell in given.ravel()], object)
    new = ~np.isin(texts.astype(str), known)
    if new.any():
        own = {plain_id(each): each for each in known.tolist()}
        texts[new] = [own.get(plain_id(text), text) for text in texts[new]]
    return texts.astype(str).reshape(given.shape)


def plain_id(text: str) -> str:
    """Without what exports change: padding, how accents are stored, 1.0 or true for 1."""
    parts = [part.strip() for part in unicodedata.normalize("NFC", text).split(SEPARATOR)]
    return SEPARATOR.join(
        _FLAGS.get(part.lower(), re.sub(r"^(-?\d+)(\.0*|(?<=^0)E-\d+)$", r"\1", part)) for part in parts
    )


def titles_of(observation: Any) -> dict[str, Any]:
    """The cells of whatever has titles: by their text, and by their plain form where that is clear."""
    cells = {title: each for title, each in named_cells(observation)[0] if isinstance(title, str)}
    plain = Counter(map(plain_title, cells))
    return {plain_title(title): each for title, each in cells.items() if plain[plain_title(title)] == 1} | cells
