"""Features turn the columns of a log into a numeric observation.

They are fitted to the training log and saved with the run, so a later log and a deployed policy are read in the same
way. A gap is a missing value, and a word is one value of a categorical column.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from types import ModuleType
from typing import Any, Self

import numpy as np

from varq_torch.datafiles.cells import DURATION, FLAGS, MISSING_CELL, looks_like_number, parse_seconds, read_numbers
from varq_torch.datafiles.table import Column, Warn
from varq_torch.support.errors import InputError

# Only this many of a column's commonest words get a one-hot entry.
MAX_WORDS = 100

# A column's kind is inferred from this many of its distinct texts.
KIND_SAMPLE_SIZE = 2000

# These match a list as Python, NumPy or torch prints it, and everything in that text but the numbers and commas.
_LIST = re.compile(r"(array\(|tensor\()?\[.*\].*|\(.*[\d)](,\s|\s|,.*,).*\)", re.DOTALL)
_LIST_SYNTAX = re.compile(r"(np\.)?(float|int)\d+\(|array\(|tensor\(|,\s*dtype=\w+|[][()]")

# This matches digits with several dots, such as the version 1.2.3.
_DOTTED_CODE = re.compile(r"\d+(\.\d+){2,}")

# This is how pandas and NumPy print a missing value.
_PRINTED_GAPS = ("nan", "<NA>", "NaT")


class ColumnKind(StrEnum):
    """The kind of a column says what its cells hold."""

    NUMBERS = "numbers"
    FLAGS = "flags"
    LISTS = "lists"
    DURATIONS = "durations"
    DATES = "dates"
    WORDS = "words"


def infer_kind(column: Column) -> ColumnKind:
    """Infer what a column holds from the majority of its cells.

    A stray word among numbers does not make the column categorical. Reading the column reports it as an error.
    """
    if column.numeric:
        return ColumnKind.NUMBERS

    sample = zip(column.texts[:KIND_SAMPLE_SIZE], np.bincount(column.codes), strict=False)
    counts = {text: count for text, count in sample if not MISSING_CELL.fullmatch(text)}

    if _holds_for_most(_LIST.fullmatch, counts):
        return ColumnKind.LISTS
    if any(count > 1 and _is_dotted_code(text) for text, count in counts.items()):
        return ColumnKind.WORDS
    if not counts or _holds_for_most(looks_like_number, counts):
        return ColumnKind.NUMBERS
    if _holds_only_times(column):
        if _holds_for_most(DURATION.fullmatch, counts):
            return ColumnKind.DURATIONS
        return ColumnKind.DATES
    if all(text.lower() in FLAGS for text in counts):
        return ColumnKind.FLAGS
    return ColumnKind.WORDS


def _holds_for_most(test: Callable[[str], object], counts: dict[str, int]) -> bool:
    """Return whether more than half of the cells pass `test`. `counts` gives the number of cells with each text."""
    passed = sum(count for text, count in counts.items() if test(text))
    return 2 * passed > sum(counts.values())


def _is_dotted_code(text: str) -> bool:
    return _DOTTED_CODE.fullmatch(text) is not None and not looks_like_number(text)


def _holds_only_times(column: Column) -> bool:
    """Return whether every cell of a column is a date, a duration or a gap."""
    try:
        for text in column.texts:
            if not MISSING_CELL.fullmatch(text):
                parse_seconds(text)
    except ValueError:
        return False
    return True


def _list_entries(text: str) -> list[str]:
    """Split a printed list into the texts of its numbers. Any other text is returned as the only entry."""
    if not _LIST.fullmatch(text):
        return [text]
    return re.findall(r"[^\s,;]+", _LIST_SYNTAX.sub(" ", text))


@dataclass(frozen=True)
class Feature:
    """A feature says how one column is read: as a number, as a list of numbers, or as a categorical word.

    The names of the fields are keys of run.json.

    Attributes:
        name: The title of the column.
        size: The length of each list, if the column holds lists.
        fills: For each number, the value that replaces a gap, or None if the training log had no gap there.
        words: The known words of a categorical column, the commonest first.
        others: True if the log had more than `MAX_WORDS` words. Any other word then sets no one-hot entry.
        timed: True if the column holds durations or dates, which are converted to seconds.
    """

    name: str
    size: int | None = None
    fills: Sequence[float | None] = (None,)
    words: Sequence[str] = ()
    others: bool = False
    timed: bool = False

    @classmethod
    def fit(cls, column: Column, warn: Warn) -> Self:
        """Learn how to read a column from its cells. Gaps in numbers are filled with the median."""
        kind = infer_kind(column)
        if kind is ColumnKind.WORDS:
            words = _words_by_frequency(column)
            return cls(column.name, words=words[:MAX_WORDS], others=len(words) > MAX_WORDS)

        size = None
        if kind is ColumnKind.LISTS:
            first_list = next(text for text in column.texts if _LIST.fullmatch(text))
            size = max(1, len(_list_entries(first_list)))

        feature = cls(column.name, size, timed=kind in (ColumnKind.DURATIONS, ColumnKind.DATES))
        numbers = feature.read_numbers(column, warn)
        return replace(feature, fills=tuple(_fill_value(entries) for entries in numbers.T))

    @property
    def number_names(self) -> list[str]:
        """This lists a name for each number in the column. A categorical column has none."""
        if self.words:
            return []
        if self.size is None:
            return [self.name]
        return [f"{self.name}[{index}]" for index in range(self.size)]

    def code(self, word: str) -> int | None:
        """Return the index of `word` among the known words. All spellings of a gap count as the same word.

        An unknown word gives −1 if the log had `others`, and otherwise None.
        """
        word = unicodedata.normalize("NFC", word)
        if word in self.words:
            return self.words.index(word)

        if MISSING_CELL.fullmatch(word):
            for index, known in enumerate(self.words):
                if MISSING_CELL.fullmatch(known):
                    return index
        return -1 if self.others else None

    def read_codes(self, column: Column, warn: Warn) -> np.ndarray:
        """Return the `code` of each row's word. A new word is read as the commonest, with a warning."""
        codes = [self.code(word) for word in column.texts]
        if None in codes:
            new = column.texts[codes.index(None)]
            warn(f"{self.name} {new!r:.60} is new, and is read as the commonest, {self.words[0]!r}.")
        return np.array([0 if code is None else code for code in codes])[column.codes]

    def read_numbers(self, column: Column, warn: Warn) -> np.ndarray:
        """Return the column's numbers [rows, size], with NaN for a gap."""
        size = self.size or 1
        if column.numeric and size == 1:
            return column.cells.astype(np.float64)[:, None]

        if not self.timed and column.cells is not None and column.cells.dtype.kind in "mM":
            warn(f"{self.name} had plain numbers in the run's log, so its {column.cells.dtype} is read as raw ticks.")
            ticks = np.where(np.isnat(column.cells), np.nan, column.cells.astype(np.int64))
            return ticks[:, None]

        parsed = []
        for code, text in enumerate(column.texts):
            numbers = self._parse_cell(text, size)
            if numbers is None and self.size is None and not self.timed:
                # The cell may be a formatted number, such as $1,200.50, whose format the whole column has to settle.
                return read_numbers([column], ",", warn, gaps_from=0)[0][:, None]
            if numbers is None or len(numbers) != size:
                where = column.where(int(np.argmax(column.codes == code)))
                expected = "a time" if self.timed else f"{size} number(s)"
                raise InputError(f"{where}: {column.name} must hold {expected}; got {text!r:.100}.")
            parsed.append(numbers)
        return np.array(parsed)[column.codes]

    def _parse_cell(self, text: str, size: int) -> list[float] | None:
        """Return the numbers in a cell, or None if it cannot be parsed."""
        if MISSING_CELL.fullmatch(text):
            return [np.nan] * size
        try:
            return [self._parse_number(entry) for entry in _list_entries(text)]
        except ValueError:
            return None

    def _parse_number(self, text: str) -> float:
        """Read one cell as a number. A gap gives NaN, a time its seconds, and a flag 0 or 1."""
        if MISSING_CELL.fullmatch(text):
            return np.nan
        if self.timed and not looks_like_number(text):
            return parse_seconds(text)
        return float(FLAGS.get(text.lower(), text))


def _words_by_frequency(column: Column) -> list[str]:
    """Return the distinct words of a column, the commonest first, with ties in alphabetical order."""
    counts: Counter[str] = Counter()
    for text, count in zip(column.texts, np.bincount(column.codes).tolist(), strict=True):
        word = "" if text in _PRINTED_GAPS else unicodedata.normalize("NFC", text)
        counts[word] += count
    return sorted(counts, key=lambda word: (-counts[word], word))


def _fill_value(numbers: np.ndarray) -> float | None:
    """Return the value that is to replace the gaps among `numbers`, or None if there are no gaps."""
    known = numbers[~np.isnan(numbers)]
    if len(known) == len(numbers):
        return None
    if len(known) == 0:
        return 0.0
    return float(np.median(known))


@dataclass(frozen=True)
class Features:
    """The features of all columns together make the observation.

    It holds all the numbers, then a flag for each number that may be missing, then a one-hot vector for each
    categorical column.
    """

    columns: Sequence[Feature]

    @cached_property
    def number_names(self) -> list[str]:
        """This lists a name for each number in the columns that are not categorical."""
        return [name for column in self.columns for name in column.number_names]

    @cached_property
    def categorical(self) -> list[Feature]:
        """This lists the columns that hold words."""
        return [column for column in self.columns if column.words]

    @cached_property
    def _fills(self) -> np.ndarray:
        """This holds the value that replaces a gap in each number, or NaN where no gap is expected."""
        return np.array([fill for column in self.columns if not column.words for fill in column.fills], float)

    @property
    def source_columns(self) -> list[str]:
        """This lists the title of the column from which each entry of the observation comes."""
        of_numbers = [column.name for column in self.columns for _ in column.number_names]
        of_gap_flags = [name for name, fill in zip(of_numbers, self._fills, strict=True) if not np.isnan(fill)]
        of_words = [column.name for column in self.categorical for _ in column.words]
        return of_numbers + of_gap_flags + of_words

    @property
    def is_identity(self) -> bool:
        """This is True if every column holds one plain number, so that a row is the observation as it stands."""
        return all(column == Feature(column.name) for column in self.columns)

    def encode(self, numbers: Any, codes: Any, library: ModuleType = np) -> Any:
        """Build float64 observations [B, D] from columns that have been parsed.

        Args:
            numbers: [B, n] in float64, with NaN for a gap. It is not read if all columns are categorical.
            codes: [B, k], the `Feature.code` of each word. It is not read if no column is categorical.
            library: NumPy if those are arrays, or torch if they are tensors, as for ONNX.
        """
        parts = []
        if self.number_names:
            is_gap = library.isnan(numbers)
            parts.append(library.where(is_gap, library.asarray(self._fills), numbers))
            may_have_gaps = np.flatnonzero(~np.isnan(self._fills)).tolist()
            if may_have_gaps:
                parts.append(is_gap[:, may_have_gaps])

        for index, column in enumerate(self.categorical):
            parts.append(codes[:, [index]] == library.arange(len(column.words)))
        return library.concat([library.asarray(part, dtype=library.float64) for part in parts], axis=1)

    def read(self, columns: Sequence[Column], warn: Warn, any_gap: bool = False) -> np.ndarray:
        """Parse and encode a table's columns as observations [rows, D].

        A gap where the training log had none is an error. With `any_gap`, it stays NaN instead.
        """
        numbers = []
        codes = []
        for feature, column in zip(self.columns, columns, strict=True):
            if feature.words:
                codes.append(feature.read_codes(column, warn))
                continue

            values = feature.read_numbers(column, warn)
            is_unfilled = np.isnan(values) & np.isnan(np.array(feature.fills, float))
            if is_unfilled.any() and not any_gap:
                where = column.where(int(np.argmax(is_unfilled.any(axis=1))))
                raise InputError(f"{where}: {column.name} has a gap, and the run's log had none there. Fill it in.")
            numbers.append(values)

        return self.encode(np.hstack(numbers) if numbers else None, np.transpose(codes))
