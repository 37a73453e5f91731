"""From a log's columns to an observation. Training, a later log and a policy all read by these rules."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Self

import numpy as np

from varq_torch.datafiles.cells import DURATION, FLAGS, GAP, looks_like_number, read_numbers, seconds
from varq_torch.datafiles.table import Column, Tell, as_text, named_cells, plain_title
from varq_torch.support.errors import InputError

MOST_WORDS = 100
SAMPLE = 2000  # of a column's distinct texts, to tell its kind
_DRESS = re.compile(r"(np\.)?(float|int)\d+\(|array\(|tensor\(|,\s*dtype=\w+|[][()]")
_LIST = re.compile(r"(array\(|tensor\()?\[.*\].*|\(.*[\d)](,\s|\s|,.*,).*\)", re.DOTALL)
_CODE = re.compile(r"\d+(\.\d+){2,}")  # such as a version
_WHOLE = re.compile(r"^(-?\d+)(\.0*|(?<=^0)E-\d+)$")  # as a float or a decimal is written
SEPARATOR = "|"
_FLAGS = {"true": "1", "false": "0"}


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
    def fitted(cls, column: Column, warn: Tell) -> Self:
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

    @classmethod
    def fit(cls, column: Column, warn: Tell) -> Self:
        return cls.fitted(column, warn)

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

    def codes_of(self, column: Column, warn: Tell) -> np.ndarray:
        codes = [self.code(word) for word in column.texts]
        if None in codes:
            new = column.texts[codes.index(None)]
            warn(f"{self.name} {new!r:.60} is new, and is read as the commonest, {self.words[0]!r}.")
        return np.array([code or 0 for code in codes])[column.codes]

    def numbers_of(self, column: Column, warn: Tell) -> np.ndarray:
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
            gaps = library.isnan(numbers)
            gappy = np.flatnonzero(~np.isnan(self._fills)).tolist()
            parts.append(library.where(gaps, library.asarray(self._fills), numbers))
            if gappy:
                parts.append(gaps[:, gappy])
        parts += [codes[:, [place]] == library.arange(len(each.words)) for place, each in enumerate(self.worded)]
        return library.concat([library.asarray(part, dtype=library.float64) for part in parts], axis=1)

    def read(self, columns: Sequence[Column], warn: Tell, any_gap: bool = False) -> np.ndarray:
        """The observations [rows, D]. With `any_gap`, a gap that nothing stands in for stays NaN."""
        numbers = []
        codes = []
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

    @property
    def categorical(self) -> Any:
        return self.worded

    @property
    def source_columns(self) -> Any:
        return self.owners

    @property
    def is_identity(self) -> Any:
        return self.plain

    @property
    def number_names(self) -> Any:
        return self.numbers


def by_name(observation: Any, columns: Sequence[str]) -> list[Any] | None:
    """Each column's cell, or its cells for a batch; None if the observation has no names."""
    if isinstance(observation, list) and observation and titles_of(observation[0]):
        return [list(cells) for cells in zip(*(by_name(row, columns) or () for row in observation), strict=True)]
    titles = titles_of(observation)
    if not titles:
        return None
    keys = [name if name in titles else plain_title(name) or name for name in columns]
    missing = [name for name, key in zip(columns, keys, strict=True) if key not in titles]
    if missing:
        raise InputError(f"The observation lacks {', '.join(missing)}. The policy reads {', '.join(columns)} by name.")
    return [titles[key].as_py() if hasattr(titles[key], "as_py") else titles[key] for key in keys]  # Arrow's scalars


def by_place(observation: Any, columns: Sequence[str], offered: Sequence[str] | None) -> list[Any]:
    """The same from a row or rows of cells, in the order of the `columns` or of all that were `offered`."""
    rows = observation.tolist() if hasattr(observation, "tolist") else observation
    if isinstance(rows, list | tuple) and rows:
        batch = all(isinstance(row, list | tuple | np.ndarray) and len(row) == len(rows[0]) for row in rows)
        for order in filter(None, (columns, offered)):
            if batch and len(rows[0]) == len(order):
                return [[row[order.index(name)] for row in rows] for name in columns]
            if len(rows) == len(order):
                return [rows[order.index(name)] for name in columns]
    if len(columns) == 1:
        return [rows]
    raise InputError(f"The observation must hold {', '.join(columns)}, by name or in that order; got {rows!r:.200}.")


def observed(features: Features, parts: Sequence[Any]) -> np.ndarray:
    """The observation [D] or [B, D], from each column's cell or cells."""
    columns = []
    sizes = set()
    for feature, part in zip(features.columns, parts, strict=True):
        batch = isinstance(part, list | tuple) or np.ndim(part) > 0
        if batch and feature.size:  # one list, or several
            nested = any(np.ndim(each) or isinstance(each, str) for each in part)
            batch = nested and (feature.size == 1 or len(part) == 1 or sum(map(np.size, part)) != feature.size)
        columns.append(Column.of(feature.name, part if batch else [part], lambda row: f"Observation {row}"))
        sizes.add(len(part) if batch else None)
    if 0 in sizes:
        raise InputError("The batch of observations is empty.")
    if len(sizes) > 1:
        raise InputError(f"The observation's columns differ in batch size: {sorted(each or 1 for each in sizes)}.")
    rows = features.read(columns, lambda note: warnings.warn(note, stacklevel=8))
    return rows[0] if sizes == {None} else rows


def joined_ids(parts: Sequence[Any]) -> np.ndarray:
    """One id for a state of several columns. A row that mixes types may hold its whole numbers as floats."""

    def spelled(cell: Any) -> str:
        whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        text = str(int(cell) if whole else _FLAGS.get(str(cell).lower(), as_text(cell)))
        return text.replace("\\", "\\\\").replace(SEPARATOR, f"\\{SEPARATOR}")

    joined: Any = None
    for part in map(np.asarray, parts):
        distinct = part.ravel()
        places = np.arange(part.size)
        if part.dtype != object:
            distinct, places = np.unique(part, return_inverse=True)
        words = np.array(list(map(spelled, distinct)))[places].reshape(part.shape)
        joined = words if joined is None else np.char.add(np.char.add(joined, SEPARATOR), words)
    return joined


def spelled_like(known: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The `given` ids as text. One that differs from a `known` one only as `plain_id` allows is taken for it."""
    texts = np.array([as_text(cell) for cell in given.ravel()], object)
    new = ~np.isin(texts.astype(str), known)
    if new.any():
        own = {plain_id(each): each for each in known.tolist()}
        texts[new] = [own.get(plain_id(text), text) for text in texts[new]]
    return texts.astype(str).reshape(given.shape)


def plain_id(text: str) -> str:
    """Without what exports change: padding, how accents are stored, 1.0 or true for 1."""
    parts = [_WHOLE.sub(r"\1", part.strip()) for part in unicodedata.normalize("NFC", text).split(SEPARATOR)]
    return SEPARATOR.join(_FLAGS.get(part.lower(), part) for part in parts)


def titles_of(observation: Any) -> dict[str, Any]:
    """The cells of whatever has titles: by their text, and by their plain form where that is clear."""
    cells = {title: each for title, each in named_cells(observation)[0] if isinstance(title, str)}
    plain = Counter(map(plain_title, cells))
    return {plain_title(title): each for title, each in cells.items() if plain[plain_title(title)] == 1} | cells


class ColumnKind(StrEnum):
    NUMBERS = "numbers"
    FLAGS = "flags"
    LISTS = "lists"
    DURATIONS = "durations"
    DATES = "dates"
    WORDS = "words"


def infer_kind(column: Column) -> ColumnKind:
    return ColumnKind(kind_of(column))


MAX_WORDS = MOST_WORDS
KIND_SAMPLE_SIZE = SAMPLE
