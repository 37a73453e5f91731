"""A CSV file and a pandas frame, behind one way to read their columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from varq_torch.offline.arrays import as_flags, as_ids
from varq_torch.spaces.features import as_text
from varq_torch.support.errors import InputError
from varq_torch.tables.header import Column
from varq_torch.tables.ids import read_ids
from varq_torch.tables.numbers import GAP, read_flags, read_numbers


class Table(Protocol):
    """Columns by their place, read as what they hold."""

    header: list[str]
    guessed: bool  # its encoding

    def ids(self, *places: int) -> list[np.ndarray]: ...
    def numbers(self, places: Sequence[int], gappy: Sequence[int]) -> list[np.ndarray]:
        """Those of the `places`, then of the `gappy` ones, where a gap is NaN. One decimal mark serves all."""

    def flags(self, place: int) -> np.ndarray: ...
    def texts(self, place: int) -> tuple[list[str], np.ndarray]:
        """Each distinct text, and each row's position among them."""

    def typed_as_numbers(self, place: int) -> bool: ...
    def where(self, row: int) -> str: ...


@dataclass
class File:
    header: list[str]
    columns: dict[str, Column]
    delimiter: str
    guessed: bool
    warn: Callable[[str], None]

    def ids(self, *places: int) -> list[np.ndarray]:
        ids, positions = read_ids([self.columns[str(place)] for place in places], self.warn, self.guessed)
        return [ids[each] for each in positions]

    def numbers(self, places: Sequence[int], gappy: Sequence[int]) -> list[np.ndarray]:
        columns = [self.columns[str(place)] for place in (*places, *gappy)]
        return read_numbers(columns, self.delimiter, self.warn, gaps_from=len(places))

    def flags(self, place: int) -> np.ndarray:
        return read_flags(self.columns[str(place)])

    def texts(self, place: int) -> tuple[list[str], np.ndarray]:
        return self.columns[str(place)].texts, self.columns[str(place)].codes

    def typed_as_numbers(self, place: int) -> bool:
        return False

    def where(self, row: int) -> str:
        return f"line {next(iter(self.columns.values())).lines[row]}"


@dataclass
class Frame:
    header: list[str]
    frame: Any
    guessed: bool = False

    def ids(self, *places: int) -> list[np.ndarray]:
        return as_ids(self.header[places[0]], self.where, *map(self._whole, places))

    def numbers(self, places: Sequence[int], gappy: Sequence[int]) -> list[np.ndarray]:
        return [self._numbers(place, self._whole(place)) for place in places] + list(map(self._with_gaps, gappy))

    def flags(self, place: int) -> np.ndarray:
        return as_flags(self._whole(place), self.header[place], self.where)

    def texts(self, place: int) -> tuple[list[str], np.ndarray]:
        places: dict[str, int] = {}
        codes = [places.setdefault(as_text(cell).strip(), len(places)) for cell in self.frame.iloc[:, place].tolist()]
        return list(places), np.array(codes)

    def typed_as_numbers(self, place: int) -> bool:
        return self.frame.dtypes.iloc[place].kind in "iubfmM"

    def where(self, row: int) -> str:
        return f"row {self.frame.index[row]}"

    def _whole(self, place: int) -> np.ndarray:
        if (absent := (column := self.frame.iloc[:, place]).isna().to_numpy()).any():
            raise InputError(f"{self.where(int(np.argmax(absent)))}: {self.header[place]} is a missing value.")
        return column.to_numpy()

    def _with_gaps(self, place: int) -> np.ndarray:
        column = self.frame.iloc[:, place]
        known, numbers = column.notna().to_numpy(), np.full(len(column), np.nan)
        if not self.typed_as_numbers(place):
            known = known & np.array([not GAP.fullmatch(str(cell).strip()) for cell in column.tolist()])
        numbers[known] = self._numbers(place, column[known].to_numpy())
        return numbers

    def _numbers(self, place: int, values: np.ndarray) -> np.ndarray:
        try:
            return np.array(values.tolist() if values.dtype == object else values, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"its column {self.header[place]} must hold numbers: {error}.") from None
