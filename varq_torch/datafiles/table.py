"""The one table that a CSV file, Parquet, a frame, an Arrow table or a mapping of columns becomes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.support.machine import memory_size  # noqa: F401  # TEMP-ALIAS

Warn = Callable[[str], None]  # takes a warning, or a doubt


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


Tell = Warn  # TEMP-ALIAS


def __getattr__(name: str) -> Any:  # TEMP-ALIAS
    if name.startswith("__"):
        raise AttributeError(name)
    from varq_torch.datafiles import csv_file, frames

    name = {"places_of": "find_columns", "plain_title": "normalize_title", "table_of": "to_table"}.get(name, name)
    return getattr(frames if hasattr(frames, name) else csv_file, name)
