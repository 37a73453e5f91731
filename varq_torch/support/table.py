"""The one table that a CSV file, Parquet, a frame, an Arrow table or a mapping of columns becomes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from varq_torch.support.errors import InputError

Tell = Callable[[str], None]  # takes a warning, or a doubt


@dataclass(frozen=True, eq=False)
class Column:
    """Plain numbers are read from the `cells`. All else is read from its text, so every source obeys a file's rules."""

    name: str
    where: Callable[[int], str]  # names a row as the user knows it
    cells: Any = None  # an array, if the source has types
    written: tuple[list[str], np.ndarray] | None = None  # otherwise the `texts` and the `codes`

    @classmethod
    def of(cls, name: str, values: Any, where: Callable[[int], str] = "row {}".format) -> Self:
        cells = np.fromiter(values, object) if isinstance(values, list | tuple) else np.asarray(values)
        kinds = set(map(type, cells)) if cells.dtype == object else {object}
        if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
            numbers = np.array(cells.tolist())
            # NumPy would round a mix of int64 and uint64 to floats.
            if numbers.dtype.kind != "f" or any(issubclass(kind, float | np.floating) for kind in kinds):
                cells = numbers
        return cls(name, where, cells)

    @property
    def numeric(self) -> bool:
        return self.cells is not None and self.cells.ndim == 1 and self.cells.dtype.kind in "iubf"

    @cached_property
    def _spelled(self) -> tuple[list[str], np.ndarray]:
        if self.written:
            return self.written
        places: dict[str, int] = {}
        codes = [places.setdefault(as_text(cell).strip(), len(places)) for cell in self.cells]
        return list(places), np.array(codes)

    @property
    def texts(self) -> list[str]:
        """Each distinct text, so that it is parsed once."""
        return self._spelled[0]

    @property
    def codes(self) -> np.ndarray:
        """Each row's position in `texts`."""
        return self._spelled[1]

    def at(self, rows: np.ndarray) -> Self:
        if self.cells is not None:
            return self.of(self.name, self.cells[rows], self.where)
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(self, written=([self.texts[code] for code in used], codes))

    def error(self, code: int, fault: str) -> InputError:
        row = int(np.argmax(self.codes == code))
        return InputError(f"{self.where(row)}: {self.name} {self.texts[code]!r:.60} {fault}")


def as_text(cell: Any) -> str:
    """A cell as a file would hold it, with all its digits. Times come out alike in any unit."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")
    if hasattr(cell, "tolist"):
        cell = cell.tolist()
    if isinstance(cell, list | tuple):
        return f"[{', '.join(map(as_text, cell))}]"
    if isinstance(cell, timedelta):
        return f"{cell.days} days {timedelta(0, cell.seconds, cell.microseconds)}"
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell)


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
    return replace(table_of(frame), files=files[order])
