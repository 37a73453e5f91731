"""Frames."""

import re
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.datafiles.table import Column, Table
from varq_torch.support.errors import InputError


def named_cells(data: Any) -> tuple[list[tuple[Any, Any]], int]:
    """Each title with its cells, or with its cell if `data` is one row; and how many of the first are index levels."""
    if hasattr(data, "collect_schema"):  # Polars
        return [(each.name, each) for each in data.lazy().collect().get_columns()], 0
    data = _in_pandas(data)
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        levels = []
        for level in map(data.index.get_level_values, range(data.index.nlevels)):
            if level.name not in data.columns and (level.name is not None or is_timed(level)):
                levels.append(("index" if level.name is None else level.name, level))
        return [*levels, *data.items()], len(levels)
    if hasattr(data, "keys"):
        return [(key, data[key]) for key in data.keys() if isinstance(key, str)], 0  # noqa: SIM118 (a Series)
    if hasattr(data, "_fields"):
        return list(zip(data._fields, data, strict=True)), 0
    return [(name, data[name]) for name in getattr(getattr(data, "dtype", None), "names", None) or ()], 0


def is_timed(cells: Any) -> bool:
    """Whether they are typed as dates, durations or periods."""
    first = next(iter(cells), None)
    return isinstance(first, date | timedelta | np.datetime64 | np.timedelta64) or hasattr(first, "freq")


def _in_pandas(data: Any) -> Any:
    """Arrow's tables, batches, streams and data sets go through pandas, which restores the index that they note."""
    if hasattr(data, "read_all"):
        data = data.read_all()
    elif hasattr(data, "get_fragments"):
        data = data.to_table()
    if hasattr(data, "to_pandas") and (hasattr(data, "column_names") or hasattr(data, "columns")):
        return data.to_pandas()
    return data


def to_table(data: Any) -> Table:
    data = _in_pandas(data)
    cells, levels = named_cells(data)
    if not cells:
        raise InputError(f"data must be a path, a table, a dictionary of arrays or a Minari set; got {data!r:.100}.")

    def where(row: int) -> str:
        return f"row {data.index[row] if hasattr(data, 'iloc') else row}"

    columns = [Column.of(str(title), values, where) for title, values in cells]
    for column in columns:
        if not column.cells.ndim or len(column.cells) != len(columns[0].cells):
            raise InputError(f"its column {column.name} must have a cell for each row.")
    if not len(columns[0].cells):
        raise InputError("it holds no steps.")
    return Table(columns, levels=levels)


def read_parquet(path: Path, by_text: bool = False) -> Table:
    """A folder's keys become columns. Its files go by the numbers in their names, 2 before 10, unless `by_text`."""
    try:
        import pyarrow.parquet

        dataset = pyarrow.parquet.ParquetDataset(path)
        names = [name if by_text else re.sub(r"\d+", lambda run: run[0].zfill(30), name) for name in dataset.files]
        folders = [name.rpartition("/")[0] for name in names]
        ranks = [np.unique(each, return_inverse=True)[1] for each in (folders, names)]
        files = np.repeat(np.transpose(ranks), [each.metadata.num_rows for each in dataset.fragments], axis=0)
        order = np.argsort(files[:, 1], kind="stable")
        frame = dataset.read().take(order).to_pandas()
    except ImportError:
        raise InputError("Parquet needs pandas and pyarrow. Install this package with its extra, parquet.") from None
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"it cannot be read as Parquet: {error}") from None
    return replace(to_table(frame), files=files[order])
