"""A CSV file, a Parquet file, a frame, an Arrow table and a mapping of columns all become one `Table` of `Column`s."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from varq_torch.support.errors import InputError

# A reader passes each warning to such a function, and its caller decides how to show it.
Warn: TypeAlias = Callable[[str], None]


def _name_row(row: int) -> str:
    return f"row {row}"


@dataclass(frozen=True, eq=False)
class Column:
    """A column holds either typed cells or the texts of a file.

    Typed numbers are used as they are. Everything else is parsed from its text, so that every source obeys the same
    rules as a file. Each distinct text is parsed only once: row i has the text `texts[codes[i]]`.

    Attributes:
        name: The column's title.
        where: Names a row as the user knows it, such as "line 12", for messages.
        cells: An array with a cell for each row, if the source has types. Otherwise it is None.
        written: The `texts` and the `codes`, if the source is a text file.
    """

    name: str
    where: Callable[[int], str]
    cells: Any = None
    written: tuple[list[str], np.ndarray] | None = None

    @classmethod
    def of(cls, name: str, values: object, where: Callable[[int], str] = _name_row) -> Self:
        """Make a column from a sequence or an array. Objects that are all numbers become an array of numbers."""
        if isinstance(values, list | tuple):
            cells = np.fromiter(values, object)
        else:
            cells = np.asarray(values)

        if cells.dtype == object:
            cells = _as_numbers_if_exact(cells)
        return cls(name, where, cells)

    @property
    def numeric(self) -> bool:
        """Return whether the source has typed each cell as one number or boolean."""
        return self.cells is not None and self.cells.ndim == 1 and self.cells.dtype.kind in "iubf"

    @property
    def texts(self) -> list[str]:
        """Return the column's distinct texts."""
        return self._texts_and_codes[0]

    @property
    def codes(self) -> np.ndarray:
        """Return each row's index into `texts`."""
        return self._texts_and_codes[1]

    @cached_property
    def _texts_and_codes(self) -> tuple[list[str], np.ndarray]:
        """This pairs the column's distinct texts with each cell's index among them."""
        if self.written is not None:
            return self.written

        code_of: dict[str, int] = {}
        codes = []
        for cell in self.cells:
            text = as_text(cell).strip()
            codes.append(code_of.setdefault(text, len(code_of)))
        return list(code_of), np.array(codes)

    def at(self, rows: np.ndarray) -> Self:
        """Return a column with only these rows."""
        if self.cells is not None:
            return self.of(self.name, self.cells[rows], self.where)

        used_codes, codes = np.unique(self.codes[rows], return_inverse=True)
        texts = [self.texts[code] for code in used_codes]
        return replace(self, written=(texts, codes))

    def error(self, code: int, fault: str) -> InputError:
        """Return an error that names the first row with the text `texts[code]`, quotes that, and ends with `fault`."""
        row = int(np.argmax(self.codes == code))
        return InputError(f"{self.where(row)}: {self.name} {self.texts[code]!r:.60} {fault}")


@dataclass(frozen=True)
class Table:
    """A table holds columns of equal length, and what parsing them needs to know about their source.

    Attributes:
        columns: The columns, in the source's order.
        delimiter: A text file's delimiter, which hints at its decimal mark.
        guessed: Whether a text file's encoding was guessed.
        heading: Says where the titles stand, such as "line 3: ", to begin a message about them.
        levels: This many of the first columns were the levels of a frame's index.
        files: For Parquet, an array [rows, 2] with the numbers of each row's folder and file.
    """

    columns: list[Column]
    delimiter: str = ","
    guessed: bool = False
    heading: str = ""
    levels: int = 0
    files: np.ndarray | None = None


def as_text(cell: object) -> str:
    """Return a cell as a file would hold it, with all its digits. A time gives the same text in any unit."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")  # in microseconds, `tolist` gives Python's own types
    if hasattr(cell, "tolist"):
        cell = cell.tolist()

    if cell is None:
        return ""
    if isinstance(cell, list | tuple):
        return f"[{', '.join(as_text(item) for item in cell)}]"
    if isinstance(cell, timedelta):
        time_of_day = timedelta(seconds=cell.seconds, microseconds=cell.microseconds)
        return f"{cell.days} days {time_of_day}"
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return str(cell)


def _as_numbers_if_exact(cells: np.ndarray) -> np.ndarray:
    """Convert an array of objects to one of numbers, if they are all numbers and no integer would lose digits."""
    types = {type(cell) for cell in cells}
    if not all(issubclass(each, int | float | np.number | np.bool_) for each in types):
        return cells

    numbers = np.array(cells.tolist())
    has_floats = any(issubclass(each, float | np.floating) for each in types)
    if numbers.dtype.kind == "f" and not has_floats:  # NumPy has rounded a mix of int64 and uint64 to floats
        return cells
    return numbers
