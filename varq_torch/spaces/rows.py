"""A policy that was trained on a log takes raw rows of that log as observations. These functions read such rows.

A row may have named cells, as a dict, a pandas Series or a DataFrame does, or hold its cells in the log's order.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from varq_torch.datafiles.csv_file import normalize_title
from varq_torch.datafiles.frames import named_cells
from varq_torch.datafiles.table import Column
from varq_torch.exceptions import DataWarning
from varq_torch.spaces.features import Feature, Features
from varq_torch.spaces.ids import join_ids
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import Observation

# One column's cell of a single row, or its cells of a batch, in whatever container the user has them.
Cells: TypeAlias = Any

# A warning about a cell is raised this many calls below the user's call of the policy.
_CALLS_BELOW_USER = 7


def read_state_ids(observation: Observation, columns: Sequence[str], offered: Sequence[str] | None) -> Observation:
    """Convert a row, or a batch of rows, to the ids of its states. Ids that are given directly are returned as is.

    Args:
        observation: What the user gave the policy.
        columns: The titles of the columns that make up a state.
        offered: The same titles together with those that training left out, if it left any out.
    """
    if len(columns) == 1 and _is_labelled_batch(observation, columns[0]):
        return observation

    cells = _cells_by_name(observation, columns)
    if cells is None:
        if len(columns) == 1:
            return _drop_unused_columns(observation, columns, offered)
        cells = _cells_by_position(observation, columns, offered)

    if len(cells) == 1:
        return cells[0]
    return join_ids(cells)


def read_numeric_rows(
    observation: Observation, columns: Sequence[str], offered: Sequence[str] | None, features: Features | None
) -> Observation:
    """Convert a row to a numeric observation [D], or a batch of rows to [B, D].

    Args:
        observation: What the user gave the policy.
        columns: The titles of the columns that make up an observation.
        offered: The same titles together with those that training left out, if it left any out.
        features: How the columns are encoded, or None if they all hold plain numbers.
    """
    cells = _cells_by_name(observation, columns)
    if features is None:
        if cells is None:
            return _drop_unused_columns(observation, columns, offered)
        try:
            return np.stack([np.asarray(part).astype(float, casting="same_kind") for part in cells], axis=-1)
        except (TypeError, ValueError):  # Some cells need parsing, or an error message that names them.
            features = Features([Feature(name) for name in columns])

    if cells is None:
        count = len(features.number_names)
        if not features.categorical and _is_array_of_numbers(observation, count):
            rows = features.encode(np.asarray(observation, float).reshape(-1, count), codes=None)
            return rows if np.ndim(observation) == 2 else rows[0]
        cells = _cells_by_position(observation, columns, offered)

    table, single = _as_table(features, cells)
    rows = features.read(table, _warn_of_cell)
    return rows[0] if single else rows


def _warn_of_cell(message: str) -> None:
    warn(message, DataWarning, stacklevel=_CALLS_BELOW_USER)


def _is_labelled_batch(observation: Observation, title: str) -> bool:
    """Return whether a pandas object is a batch of ids, whose labels are not the titles of a row's cells."""
    if not hasattr(observation, "iloc"):
        return False
    titles = _cells_by_title(observation)
    if title in titles:
        return False
    has_several_columns = len(np.shape(observation)) == 2 and len(titles) > 1
    return not has_several_columns


def _is_array_of_numbers(observation: Observation, count: int) -> bool:
    """Return whether the observation is a vector of `count` numbers, or a batch of such vectors."""
    try:
        return np.shape(observation)[-1:] == (count,) and np.asarray(observation, float).ndim <= 2
    except (TypeError, ValueError):
        return False


def _drop_unused_columns(
    observation: Observation, columns: Sequence[str], offered: Sequence[str] | None
) -> Observation:
    """Keep only `columns` of an array that has all the `offered` ones. Return anything else as it is."""
    if offered and np.shape(observation)[-1:] == (len(offered),):
        return np.asarray(observation)[..., [offered.index(name) for name in columns]]
    return observation


def _cells_by_title(observation: Observation) -> dict[str, Cells]:
    """Map the titles in an observation to their cells. A title's plain form is a key too, unless it is ambiguous."""
    titled = {title: cells for title, cells in named_cells(observation)[0] if isinstance(title, str)}
    uses = Counter(normalize_title(title) for title in titled)

    result = {normalize_title(title): cells for title, cells in titled.items() if uses[normalize_title(title)] == 1}
    result.update(titled)
    return result


def _cells_by_name(observation: Observation, columns: Sequence[str]) -> list[Cells] | None:
    """Return the cells of each of `columns`, found by title. Return None if the observation has no titles."""
    if isinstance(observation, list) and observation and _cells_by_title(observation[0]):
        rows = [_cells_by_name(row, columns) or [] for row in observation]
        return [list(cells) for cells in zip(*rows, strict=True)]

    titled = _cells_by_title(observation)
    if not titled:
        return None

    found = []
    missing = []
    for name in columns:
        title = name
        if title not in titled:
            title = normalize_title(name) or name
        if title in titled:
            found.append(titled[title])
        else:
            missing.append(name)
    if missing:
        raise InputError(f"The observation lacks {', '.join(missing)}. The policy reads {', '.join(columns)} by name.")

    # Arrow's scalars have to be converted to Python's.
    return [cells.as_py() if hasattr(cells, "as_py") else cells for cells in found]


def _cells_by_position(observation: Observation, columns: Sequence[str], offered: Sequence[str] | None) -> list[Cells]:
    """Return the cells of each of `columns`, from a row or rows in the order of `columns` or of `offered`."""
    rows = observation.tolist() if hasattr(observation, "tolist") else observation
    if isinstance(rows, list | tuple) and rows:
        is_batch = all(isinstance(row, list | tuple | np.ndarray) and len(row) == len(rows[0]) for row in rows)
        orders = [columns, offered] if offered else [columns]
        for order in orders:
            if is_batch and len(rows[0]) == len(order):
                return [[row[order.index(name)] for row in rows] for name in columns]
            if len(rows) == len(order):
                return [rows[order.index(name)] for name in columns]

    if len(columns) == 1:
        return [rows]
    raise InputError(f"The observation must hold {', '.join(columns)}, by name or in that order; got {rows!r:.200}.")


def _as_table(features: Features, cells: Sequence[Cells]) -> tuple[list[Column], bool]:
    """Return a `Column` for each feature's cells, and whether they are a single row and not a batch."""
    table = []
    batch_sizes: set[int | None] = set()
    for feature, part in zip(features.columns, cells, strict=True):
        if _is_batch(feature, part):
            batch_sizes.add(len(part))
        else:
            batch_sizes.add(None)
            part = [part]
        table.append(Column.of(feature.name, part, lambda row: f"Observation {row}"))

    if 0 in batch_sizes:
        raise InputError("The batch of observations is empty.")
    if len(batch_sizes) > 1:
        sizes = sorted(1 if size is None else size for size in batch_sizes)
        raise InputError(f"The observation's columns differ in batch size: {sizes}.")
    return table, batch_sizes == {None}


def _is_batch(feature: Feature, cells: Cells) -> bool:
    """Return whether `cells` belong to several rows. In a column of lists, one row's cell is a sequence too."""
    is_sequence = isinstance(cells, list | tuple) or np.ndim(cells) > 0
    if not is_sequence or not feature.size:
        return is_sequence

    holds_lists = any(np.ndim(item) or isinstance(item, str) for item in cells)
    if not holds_lists:
        return False
    if feature.size == 1 or len(cells) == 1:
        return True
    # Nested lists with exactly `size` numbers in all are one row's matrix.
    return sum(np.size(item) for item in cells) != feature.size
