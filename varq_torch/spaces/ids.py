"""These functions match the ids of a log's states and actions, however a file or a caller happens to spell them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.datafiles.table import as_text
from varq_torch.support.errors import InputError
from varq_torch.support.types import Observation

# It stands between the columns in the id of a state that has several.
SEPARATOR = "|"

# This matches an integer that was written as a float or a decimal, such as 3.0 or 0E-8.
_INTEGER_AS_FLOAT = re.compile(r"^(-?\d+)(\.0*|(?<=^0)E-\d+)$")

_BOOLEAN_IDS = {"true": "1", "false": "0"}


def join_ids(columns: Sequence[ArrayLike]) -> np.ndarray:
    """Join the columns of a state, each one cell or an array of them, into ids such as "3|north"."""
    joined = _spell_column(np.asarray(columns[0]))
    for column in columns[1:]:
        with_separator = np.char.add(joined, SEPARATOR)
        joined = np.char.add(with_separator, _spell_column(np.asarray(column)))
    return joined


def _spell_column(cells: np.ndarray) -> np.ndarray:
    """Spell each cell as text. Where the cells can be sorted, each distinct one is spelled only once."""
    if cells.dtype == object:
        distinct = cells.ravel()
        positions = np.arange(cells.size)
    else:
        distinct, positions = np.unique(cells, return_inverse=True)
    texts = np.array([_spell_cell(cell) for cell in distinct])
    return texts[positions].reshape(cells.shape)


def _spell_cell(cell: object) -> str:
    """Spell one part of a joined id, with any separator in it escaped."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        text = str(int(cell))  # A row that mixes types may hold its integers as floats.
    else:
        text = _BOOLEAN_IDS.get(str(cell).lower(), as_text(cell))
    return text.replace("\\", "\\\\").replace(SEPARATOR, f"\\{SEPARATOR}")


def normalize_id(text: str) -> str:
    """Undo what exporting data tends to change in an id: padding, how accents are stored, and 1.0 or true for 1."""
    parts = []
    for part in unicodedata.normalize("NFC", text).split(SEPARATOR):
        part = _INTEGER_AS_FLOAT.sub(r"\1", part.strip())
        parts.append(_BOOLEAN_IDS.get(part.lower(), part))
    return SEPARATOR.join(parts)


def match_spelling(known: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Convert the `given` ids to text. One that equals a `known` id after `normalize_id` takes that id's spelling."""
    texts = np.array([as_text(cell) for cell in given.ravel()], object)
    is_new = ~np.isin(texts.astype(str), known)
    if is_new.any():
        spellings = {normalize_id(text): text for text in known.tolist()}
        texts[is_new] = [spellings.get(normalize_id(text), text) for text in texts[is_new]]
    return texts.astype(str).reshape(given.shape)


def read_ids(observation: Observation) -> np.ndarray:
    """Convert an observation that is a state's id, or a batch of B ids, to an array with no axis or with one."""
    ids = np.asarray(observation)
    if ids.dtype == np.uint64 or (ids.dtype.kind == "f" and _is_list_of_integers(observation)):
        ids = np.array(observation, object)  # float64 would round large ids.
    if ids.ndim == 2 and ids.shape[1] == 1:
        ids = ids[:, 0]

    has_wrong_form = ids.ndim > 1 or ids.size == 0 or ids.dtype.kind not in "iubfUOMm"
    if has_wrong_form or (ids != ids).any():  # Only NaN and NaT differ from themselves.
        raise InputError(f"The observation must be one of the log's ids, or a batch of them; got {observation!r:.100}.")
    return ids


def _is_list_of_integers(observation: Observation) -> bool:
    return isinstance(observation, list | tuple) and all(isinstance(item, int | np.integer) for item in observation)


def find_ids(known: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the index in `known` of each `given` id, as an array [B]. An unknown id gets `len(known)`."""
    order = np.argsort(known, kind="stable")  # The ids are sorted already, unless numbers were turned into text.
    positions = np.searchsorted(known, given, sorter=order)
    nearest = order[np.minimum(positions, len(known) - 1)]
    return np.atleast_1d(np.where(known[nearest] == given, nearest, len(known)))
