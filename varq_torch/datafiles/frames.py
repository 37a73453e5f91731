"""These functions read typed tables: Parquet files, frames of pandas or Polars, Arrow tables, and mappings of columns.

None of those libraries is required, so their objects are recognised by their attributes.
"""

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from varq_torch.datafiles.table import Column, Table
from varq_torch.support.errors import InputError

# This is a table, or one row of a table, from any of those libraries.
Frame: TypeAlias = Any

# This is a column's title with its cells, in the form that its library gives them.
NamedCells: TypeAlias = tuple[Hashable, Any]


def to_table(data: Frame) -> Table:
    """Convert a frame, an Arrow table, a structured array or a mapping of columns to a `Table`."""
    data = _arrow_to_pandas(data)
    named, index_levels = named_cells(data)
    if not named:
        raise InputError(f"data must be a path, a table, a dictionary of arrays or a Minari set; got {data!r:.100}.")

    def name_row(row: int) -> str:
        label = data.index[row] if hasattr(data, "iloc") else row
        return f"row {label}"

    columns = [Column.of(str(title), cells, name_row) for title, cells in named]
    for column in columns:
        if column.cells.ndim == 0 or len(column.cells) != len(columns[0].cells):
            raise InputError(f"its column {column.name} must have a cell for each row.")
    if len(columns[0].cells) == 0:
        raise InputError("it holds no steps.")
    return Table(columns, levels=index_levels)


def named_cells(data: Frame) -> tuple[list[NamedCells], int]:
    """Return each title with its cells, and how many of the first titles are levels of a frame's index.

    If `data` is a single row, each title comes with its one cell. If it has no titles, the list is empty.
    """
    if hasattr(data, "collect_schema"):  # Polars
        series = data.lazy().collect().get_columns()
        return [(each.name, each) for each in series], 0

    data = _arrow_to_pandas(data)
    if hasattr(data, "iloc") and hasattr(data, "columns"):  # a frame of pandas
        levels = _index_levels(data)
        return [*levels, *data.items()], len(levels)
    if hasattr(data, "keys"):  # a mapping, or a Series, which iterates over its values and not its keys
        titles = data.keys()
        return [(title, data[title]) for title in titles if isinstance(title, str)], 0
    if hasattr(data, "_fields"):  # a named tuple
        return list(zip(data._fields, data, strict=True)), 0

    dtype = getattr(data, "dtype", None)
    if dtype is not None and getattr(dtype, "names", None):  # a structured array
        return [(title, data[title]) for title in dtype.names], 0
    return [], 0


def is_timed(cells: Iterable[object]) -> bool:
    """Return whether the cells are typed as dates, durations or periods."""
    first = next(iter(cells), None)
    return isinstance(first, date | timedelta | np.datetime64 | np.timedelta64) or hasattr(first, "freq")


def read_parquet(path: Path, by_text: bool = False) -> Table:
    """Read a Parquet file, or a folder of them, whose partition keys become columns.

    The files of a folder are ordered by the numbers in their names, with 2 before 10, or with `by_text` alphabetically.
    """
    try:
        import pyarrow.parquet

        dataset = pyarrow.parquet.ParquetDataset(path)
        rows_per_file = [fragment.metadata.num_rows for fragment in dataset.fragments]
        files = np.repeat(_rank_files(dataset.files, by_text), rows_per_file, axis=0)
        order = np.argsort(files[:, 1], kind="stable")
        frame = dataset.read().take(order).to_pandas()
    except ImportError:
        raise InputError("Parquet needs pandas and pyarrow. Install this package with its extra, parquet.") from None
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"it cannot be read as Parquet: {error}") from None
    return replace(to_table(frame), files=files[order])


def _rank_files(paths: list[str], by_text: bool) -> np.ndarray:
    """Return an array [files, 2] with the rank of each file's folder among the folders, and its own among the files."""
    if not by_text:  # padding numbers with zeros makes the alphabetical order the numerical one
        paths = [re.sub(r"\d+", lambda number: number[0].zfill(30), path) for path in paths]
    folders = [path.rpartition("/")[0] for path in paths]

    _, folder_ranks = np.unique(folders, return_inverse=True)
    _, file_ranks = np.unique(paths, return_inverse=True)
    return np.stack([folder_ranks, file_ranks], axis=1)


def _index_levels(frame: Frame) -> list[NamedCells]:
    """Return the levels of a frame's index that hold data: those with a name of their own, and those that are times."""
    levels: list[NamedCells] = []
    for number in range(frame.index.nlevels):
        level = frame.index.get_level_values(number)
        if level.name in frame.columns:
            continue
        if level.name is not None:
            levels.append((level.name, level))
        elif is_timed(level):
            levels.append(("index", level))
    return levels


def _arrow_to_pandas(data: Frame) -> Frame:
    """Convert Arrow's tables, batches, streams and data sets to pandas, which restores the index that they note."""
    if hasattr(data, "read_all"):  # a stream
        data = data.read_all()
    elif hasattr(data, "get_fragments"):  # a data set
        data = data.to_table()

    if hasattr(data, "to_pandas") and (hasattr(data, "column_names") or hasattr(data, "columns")):
        return data.to_pandas()
    return data
