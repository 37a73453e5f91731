"""A log's columns as numbers, where they hold words, flags, gaps or lists. A policy reads raw rows by the same rule."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tables.numbers import FLAGS, GAP

_DRESS = re.compile(r"(np\.)?(float|int)\d+\(|array\(|tensor\(|,\s*dtype=\w+|[][()]")
_LIST = re.compile(r"(array\(|tensor\()?\[.*\].*|\(.*[\d)](,\s|\s|,.*,).*\)", re.DOTALL)


@dataclass(frozen=True)
class Feature:
    """A column of numbers, or of lists of `size` numbers, or of `words`."""

    name: str
    size: int | None = None
    fills: Sequence[float | None] = (None,)  # for each number that had gaps, what stands in for them
    words: Sequence[str] = ()  # the commonest first
    others: bool = False  # whether the log had more words, which all count as none of these

    @property
    def numbers(self) -> list[str]:
        if self.words:
            return []
        return [self.name] if self.size is None else [f"{self.name}[{place}]" for place in range(self.size)]

    def code(self, word: str) -> int:
        """Its place among the `words`; −1 for none of them, and −2 for one that is new. All gaps are alike."""
        word = unicodedata.normalize("NFC", word.strip())
        alike = (place for place, own in enumerate(self.words) if GAP.fullmatch(word) and GAP.fullmatch(own))
        return self.words.index(word) if word in self.words else next(alike, -1 if self.others else -2)

    def codes(self, words: Sequence[str], warn: Callable[[str], None]) -> np.ndarray:
        codes = np.array([self.code(word) for word in words])
        if (new := codes == -2).any():
            warn(f"{self.name} {words[new.argmax()]!r:.60} is new, and is read as the commonest, {self.words[0]!r}.")
        return np.where(new, 0, codes)


def is_list(text: str) -> bool:
    return bool(_LIST.fullmatch(text))


def numbers_in(text: str) -> list[float]:
    """Those of a list, as Python or NumPy prints it, or the one of a flag or a number. A gap is NaN."""
    cells = [cell for cell in re.split(r"[\s,;]+", _DRESS.sub(" ", text)) if cell] if is_list(text) else [text.strip()]
    return [np.nan if GAP.fullmatch(cell) else float(FLAGS.get(cell.lower(), cell)) for cell in cells]


@dataclass(frozen=True)
class Features:
    """The observation holds all the numbers, then a flag for each that may have gaps, then one for each word."""

    columns: Sequence[Feature]

    @cached_property
    def numbers(self) -> list[str]:
        return [name for column in self.columns for name in column.numbers]

    @cached_property
    def worded(self) -> list[Feature]:
        return [column for column in self.columns if column.words]

    @cached_property
    def _fills(self) -> np.ndarray:
        return np.array([fill for column in self.columns if not column.words for fill in column.fills], float)

    @property
    def owners(self) -> list[str]:
        """The column of each entry of the observation."""
        owners = np.array([column.name for column in self.columns for _ in column.numbers], object)
        return [*owners, *owners[~np.isnan(self._fills)], *(each.name for each in self.worded for _ in each.words)]

    @property
    def plain(self) -> bool:
        """Whether they are the observation as they stand."""
        return all(column == Feature(column.name) for column in self.columns)

    def without(self, names: Collection[str]) -> Self:
        return type(self)([column for column in self.columns if column.name not in names])

    def encoded(self, numbers: Any, codes: Any, library: Any = np) -> Any:
        """From float64 `numbers` [B, n] and the words' `codes` [B, k]: arrays, or tensors if the `library` is torch."""
        parts = []
        if self.numbers:
            parts.append(library.where(gaps := library.isnan(numbers), library.asarray(self._fills), numbers))
            if len(gappy := np.flatnonzero(~np.isnan(self._fills))):
                parts.append(gaps[:, gappy.tolist()])
        parts += [codes[:, [place]] == library.arange(len(each.words)) for place, each in enumerate(self.worded)]
        return library.concat([library.asarray(part, dtype=library.float64) for part in parts], axis=1)

    def read(self, parts: Sequence[Any]) -> np.ndarray:
        """The observation [D] or [B, D], from each column's cell or cells."""
        numbers, codes, batches = [], [], set()
        for column, part in zip(self.columns, parts, strict=True):
            cells = part.tolist() if hasattr(part, "tolist") else part
            many = isinstance(cells, list | tuple)
            many = many and (column.size is None or any(np.ndim(each) or isinstance(each, str) for each in cells))
            many = many and (column.size in (None, 1) or len(cells) == 1 or _count(cells) != column.size)
            if many and not cells:
                raise InputError("The batch of observations is empty.")
            batches.add(len(cells) if many else None)
            texts = [as_text(cell) for cell in (cells if many else [cells])]
            if column.words:
                codes.append(column.codes(texts, lambda note: warnings.warn(note, stacklevel=6)))
            else:
                numbers.append(np.array([_checked(column, text) for text in texts]))
        if len(batches) > 1:
            raise InputError(
                f"The observation's columns differ in batch size: {sorted(each or 1 for each in batches)}."
            )
        rows = self.encoded(np.hstack(numbers) if numbers else None, np.transpose(codes))
        return rows[0] if batches == {None} else rows

    def to_json(self) -> list[dict[str, Any]]:
        return [vars(column) for column in self.columns]

    @classmethod
    def from_json(cls, described: list[dict[str, Any]]) -> Self:
        return cls([Feature(**each) for each in described])


def as_text(cell: Any) -> str:
    """An array would print only its first digits."""
    if isinstance(cell, np.ndarray | list | tuple) and np.iterable(cell):
        return f"[{', '.join(map(as_text, cell))}]"
    return "" if cell is None else str(cell.item() if isinstance(cell, np.generic) else cell)


def _count(cells: Any) -> int:
    return sum(map(_count, cells)) if isinstance(cells, list | tuple | np.ndarray) else 1


def _checked(column: Feature, text: str) -> list[float]:
    try:
        numbers = [np.nan] * len(column.fills) if GAP.fullmatch(text) else numbers_in(text)
    except ValueError:
        numbers = []
    if len(numbers) != len(column.fills):
        raise InputError(f"The observation's {column.name} must hold {len(column.fills)} number(s); got {text!r:.100}.")
    if any(np.isnan(number) and fill is None for number, fill in zip(numbers, column.fills, strict=True)):
        raise InputError(f"The observation's {column.name} has a gap, and the run's log had none there. Fill it in.")
    return numbers
