"""From a log's columns to an observation's numbers. Training, a later log and a policy all read by these rules."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tables.column import Column
from varq_torch.tables.numbers import FLAGS, GAP, looks_like_number, read_numbers
from varq_torch.tables.times import DURATION, seconds

MOST_WORDS = 100
SAMPLE = 2000  # of a column's distinct texts, to tell its kind
_DRESS = re.compile(r"(np\.)?(float|int)\d+\(|array\(|tensor\(|,\s*dtype=\w+|[][()]")
_LIST = re.compile(r"(array\(|tensor\()?\[.*\].*|\(.*[\d)](,\s|\s|,.*,).*\)", re.DOTALL)
_CODE = re.compile(r"\d+(\.\d+){2,}")  # such as a version


def kind_of(column: Column) -> str:
    """numbers, flags, lists, durations, dates or words. A stray word among numbers is a fault, which reading names."""
    if column.numeric:
        return "numbers"
    rows = zip(column.texts[:SAMPLE], np.bincount(column.codes), strict=False)
    sample = {text: count for text, count in rows if not GAP.fullmatch(text)}

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(count for text, count in sample.items() if test(text)) > sum(sample.values())

    if mostly(_LIST.fullmatch):
        return "lists"
    if any(count > 1 and _CODE.fullmatch(text) and not looks_like_number(text) for text, count in sample.items()):
        return "words"
    if not sample or mostly(looks_like_number):
        return "numbers"
    with suppress(ValueError):
        for text in column.texts:
            if not GAP.fullmatch(text):
                seconds(text)
        return "durations" if mostly(DURATION.fullmatch) else "dates"
    return "flags" if set(map(str.lower, sample)) <= set(FLAGS) else "words"


@dataclass(frozen=True)
class Feature:
    """A column of numbers, or of lists of `size` numbers, or of `words`."""

    name: str
    size: int | None = None
    fills: Sequence[float | None] = (None,)  # for each number that had gaps, what stands in for them
    words: Sequence[str] = ()  # the commonest first
    others: bool = False  # whether the log had more words, which all count as none of these
    timed: bool = False  # whether it holds durations or dates, which count in seconds

    @classmethod
    def fitted(cls, column: Column, warn: Callable[[str], None]) -> Self:
        kind = kind_of(column)
        if kind == "words":
            counts: Counter[str] = Counter()
            for text, count in zip(column.texts, np.bincount(column.codes).tolist(), strict=True):
                counts["" if text in ("nan", "<NA>", "NaT") else unicodedata.normalize("NFC", text)] += count
            words = sorted(counts, key=lambda word: (-counts[word], word))
            return cls(column.name, words=words[:MOST_WORDS], others=len(words) > MOST_WORDS)
        size = len(_entries(next(filter(_LIST.fullmatch, column.texts)))) or 1 if kind == "lists" else None
        feature = cls(column.name, size, timed=kind in ("durations", "dates"))
        fills: list[float | None] = []
        for numbers in feature.numbers_of(column, warn).T:
            known = numbers[~np.isnan(numbers)]
            fills.append(None if len(known) == len(numbers) else float(np.median(known if len(known) else 0)))
        return replace(feature, fills=tuple(fills))

    @property
    def numbers(self) -> list[str]:
        if self.words:
            return []
        return [self.name] if self.size is None else [f"{self.name}[{place}]" for place in range(self.size)]

    def code(self, word: str) -> int | None:
        """Its place among the `words`; −1 for none of them, and None for one that is new. All gaps are alike."""
        word = unicodedata.normalize("NFC", word)
        alike = (place for place, own in enumerate(self.words) if GAP.fullmatch(word) and GAP.fullmatch(own))
        return self.words.index(word) if word in self.words else next(alike, -1 if self.others else None)

    def codes_of(self, column: Column, warn: Callable[[str], None]) -> np.ndarray:
        codes = [self.code(word) for word in column.texts]
        if None in codes:
            new = column.texts[codes.index(None)]
            warn(f"{self.name} {new!r:.60} is new, and is read as the commonest, {self.words[0]!r}.")
        return np.array([code or 0 for code in codes])[column.codes]

    def numbers_of(self, column: Column, warn: Callable[[str], None]) -> np.ndarray:
        """[rows, numbers], with NaN for a gap."""
        size = self.size or 1
        if column.numeric and size == 1:
            return column.cells.astype(np.float64)[:, None]
        if not self.timed and column.cells is not None and column.cells.dtype.kind in "mM":
            warn(f"{self.name} had plain numbers in the run's log, so its {column.cells.dtype} is read as raw ticks.")
            return np.where(np.isnat(column.cells), np.nan, column.cells.astype(np.int64))[:, None]
        rows = []
        for code, text in enumerate(column.texts):
            try:
                rows.append([np.nan] * size if GAP.fullmatch(text) else [self._number(each) for each in _entries(text)])
            except ValueError:
                if self.size is None and not self.timed:  # such as $1,200.50
                    return read_numbers([column], ",", warn, gaps_from=0)[0][:, None]
                rows.append([])
            if len(rows[-1]) != size:
                where = column.where(int(np.argmax(column.codes == code)))
                wanted = "a time" if self.timed else f"{size} number(s)"
                raise InputError(f"{where}: {column.name} must hold {wanted}; got {text!r:.100}.")
        return np.array(rows)[column.codes]

    def _number(self, text: str) -> float:
        if GAP.fullmatch(text):
            return np.nan
        if self.timed and not looks_like_number(text):
            return seconds(text)
        return float(FLAGS.get(text.lower(), text))


def _entries(text: str) -> list[str]:
    """Those of a list, as Python or NumPy prints it."""
    return re.findall(r"[^\s,;]+", _DRESS.sub(" ", text)) if _LIST.fullmatch(text) else [text]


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

    def encoded(self, numbers: Any, codes: Any, library: Any = np) -> Any:
        """From float64 `numbers` [B, n] and the words' `codes` [B, k]: arrays, or tensors if the `library` is torch."""
        parts = []
        if self.numbers:
            gaps, gappy = library.isnan(numbers), np.flatnonzero(~np.isnan(self._fills)).tolist()
            parts.append(library.where(gaps, library.asarray(self._fills), numbers))
            if gappy:
                parts.append(gaps[:, gappy])
        parts += [codes[:, [place]] == library.arange(len(each.words)) for place, each in enumerate(self.worded)]
        return library.concat([library.asarray(part, dtype=library.float64) for part in parts], axis=1)

    def read(self, columns: Sequence[Column], warn: Callable[[str], None], any_gap: bool = False) -> np.ndarray:
        """The observations [rows, D]. With `any_gap`, a gap that nothing stands in for stays NaN."""
        numbers, codes = [], []
        for feature, column in zip(self.columns, columns, strict=True):
            if feature.words:
                codes.append(feature.codes_of(column, warn))
                continue
            numbers.append(feature.numbers_of(column, warn))
            unfilled = np.isnan(numbers[-1]) & np.isnan(np.array(feature.fills, float))
            if unfilled.any() and not any_gap:
                where = column.where(int(np.argmax(unfilled.any(axis=1))))
                raise InputError(f"{where}: {column.name} has a gap, and the run's log had none there. Fill it in.")
        return self.encoded(np.hstack(numbers) if numbers else None, np.transpose(codes))

    def to_json(self) -> list[dict[str, Any]]:
        return [vars(column) for column in self.columns]

    @classmethod
    def from_json(cls, described: list[dict[str, Any]]) -> Self:
        return cls([Feature(**each) for each in described])
