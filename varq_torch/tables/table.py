"""The one table that a CSV file, Parquet, a frame, an Arrow table or a mapping of columns becomes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tables.column import Column


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    delimiter: str = ","
    guessed: bool = False  # whether a file's encoding was
    heading: str = ""  # where the titles stand, to begin a message
    levels: int = 0  # so many of the first columns were a frame's index
    files: np.ndarray | None = None  # [rows, 2]: the numbers of each row's folder and file, if there were several


def named_cells(data: Any) -> tuple[list[tuple[Any, Any]], int]:
    """Each title with its cells, or with its cell if `data` is one row; and how many of the first are index levels."""
    if hasattr(data, "collect_schema"):  # Polars
        return [(each.name, each) for each in data.lazy().collect().get_columns()], 0
    data = _in_pandas(data)
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        levels = []
        for level in map(data.index.get_level_values, range(data.index.nlevels)):
            times = level.dtype.kind in "mM" or hasattr(level, "to_timestamp")
            if level.name not in data.columns and (level.name is not None or times):
                levels.append(("index" if level.name is None else level.name, level))
        return [*levels, *data.items()], len(levels)
    if isinstance(data, Mapping) or hasattr(data, "keys"):
        return [(key, data[key]) for key in data.keys() if isinstance(key, str)], 0  # noqa: SIM118 (a Series)
    if hasattr(data, "_fields"):
        return list(zip(data._fields, data, strict=True)), 0
    return [(name, data[name]) for name in getattr(getattr(data, "dtype", None), "names", None) or ()], 0


def _in_pandas(data: Any) -> Any:
    """Arrow's tables, batches, streams and data sets go through pandas, which restores the index that they note."""
    if hasattr(data, "read_all"):
        data = data.read_all()
    elif hasattr(data, "get_fragments"):
        data = data.to_table()
    if hasattr(data, "to_pandas") and (hasattr(data, "column_names") or hasattr(data, "columns")):
        return data.to_pandas()
    return data


def table_of(data: Any) -> Table:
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


def read_parquet(path: Path, as_text: bool = False) -> Table:
    """A folder's keys become columns. Its files go by the numbers in their names, 2 before 10, unless `as_text`."""
    try:
        import pyarrow.parquet

        dataset = pyarrow.parquet.ParquetDataset(path)
        names = dataset.files
        sizes = [each.metadata.num_rows for each in dataset.fragments]
        padded = names if as_text else [re.sub(r"\d+", lambda digits: digits[0].zfill(30), name) for name in names]
        folders = [name.rpartition("/")[0] for name in padded]
        files = np.repeat(
            np.transpose([np.unique(each, return_inverse=True)[1] for each in (folders, padded)]), sizes, 0
        )
        order = np.argsort(files[:, 1], kind="stable")
        frame = dataset.read().take(order).to_pandas()
    except ImportError:
        raise InputError("Parquet needs pandas and pyarrow. Install this package with its extra, parquet.") from None
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"it cannot be read as Parquet: {error}") from None
    return replace(table_of(frame), files=files[order])
