"""These functions parse the ids of states, actions and episodes, which are whole numbers or words."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import TypeAlias

import numpy as np

from varq_torch.datafiles.cells.numbers import AMBIGUOUS_NUMBER
from varq_torch.datafiles.table import Column, Warn
from varq_torch.support.errors import InputError

# An id of this form is a number. One with leading zeros, such as 007, is a word.
ID_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)([.,]\d*)?([eE][-+]?\d{1,2})?", re.ASCII)

# These are missing values, infinities and a spreadsheet's errors. Unlike among numbers, "none" or "-" may be an id.
_MISSING_ID = re.compile(r"|na|n/a|<na>|nan|null|missing|[-+]?inf(inity)?|#(n/a|\w+[!?]|div/0!|#+)", re.IGNORECASE)

# A spreadsheet rounds a long id to this form, such as 1.23457E+15.
_ROUNDED_BY_SPREADSHEET = re.compile(r"\d[.,]\d{4,5}E\+\d\d")

_MAX_ID_LENGTH = 200
_MAX_INT64_DIGITS = 18  # any number of so many digits fits
_INT64_LIMIT = 2**63

# An id is parsed as a whole number, a word, or a number with a fraction.
_ParsedId: TypeAlias = int | str | Decimal


def read_ids(columns: Sequence[Column], warn: Warn, guessed: bool = False) -> list[np.ndarray]:
    """Return each row's id, for columns that share their ids, such as the state and the next state.

    The ids are integers if all of them are whole numbers, however those are written, and otherwise they are all text.
    What the source has typed as text stays as it is.

    Args:
        columns: The columns, all from one table.
        warn: Receives warnings about ids that are probably mistakes.
        guessed: Whether the file's encoding was guessed.
    """
    typed = [ids for ids in map(_typed_ids, columns) if ids is not None]
    if len(typed) == len(columns):
        if any(ids.dtype.kind == "U" for ids in typed):
            return [ids.astype(str) for ids in typed]
        return typed

    parsed = _parse_columns(columns)
    words = [value for values in parsed for value in values if isinstance(value, str)]
    if 2 * len(words) < sum(len(values) for values in parsed):
        _warn_of_stray_word(columns, parsed, warn)
    if guessed:
        warn_of_encoding(words, warn)

    dtype = str if words else np.int64
    return [np.array(values, dtype)[column.codes] for values, column in zip(parsed, columns, strict=True)]


def warn_of_encoding(words: Sequence[str], warn: Warn) -> None:
    """Warn if any of these words, from a file whose encoding was guessed, has a letter that depends on the guess."""
    for word in words:
        if not word.isascii():
            warn(f"the file is not UTF-8, so words such as {word!r} are read as Windows-1252 and may look wrong.")
            return


def warn_of_spellings(words: Sequence[str], title: str, warn: Warn) -> None:
    """Warn if two words of the column `title` differ only in case, spacing, the width of letters or a closing mark."""
    first_spellings: dict[str, str] = {}
    for word in words:
        folded = unicodedata.normalize("NFKC", word).casefold()
        key = "".join(folded.split()).rstrip(".,;")
        first_spelling = first_spellings.setdefault(key, word)
        if first_spelling != word:
            warn(f"its column {title} has both {first_spelling!r} and {word!r}, which are kept apart.")
            return


def _typed_ids(column: Column) -> np.ndarray | None:
    """Return the ids of a column that its source has typed as numbers or as text, or None if it must be parsed."""
    cells = column.cells
    if not column.numeric:
        if cells is not None and all(isinstance(cell, str) for cell in cells):
            return cells.astype(str)
        return None

    if cells.dtype.kind == "f":
        _check_whole_floats(column)
    if cells.dtype == np.uint64 and cells.max() >= _INT64_LIMIT:
        return cells.astype(str)
    return cells.astype(np.int64)


def _check_whole_floats(column: Column) -> None:
    """Refuse a column of floats unless each of them is exactly a whole number."""
    cells = column.cells
    largest_exact = 2 ** (np.finfo(cells.dtype).nmant + 1)
    faults = {
        "is a missing value": np.isnan(cells),
        "must be a whole number or a word: it holds ids, and continuous actions are not learned from a log": (
            cells != np.round(cells)
        ),
        "has lost digits as a float. Keep it an integer": np.abs(cells) > largest_exact,
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise InputError(f"{column.where(row)}: {column.name} {fault}; got {cells[row]}.")


def _parse_columns(columns: Sequence[Column]) -> list[list[_ParsedId]]:
    """Parse the distinct texts of each column. If any is a number with a fraction, all are kept as words."""
    has_plain_digits = any(text.isdigit() for column in columns for text in column.texts)
    parsed = []
    for column in columns:
        parsed.append([_parse_id(column, code, has_plain_digits) for code in range(len(column.texts))])

    if any(isinstance(value, Decimal) for values in parsed for value in values):  # 1,1 and 1,10 may be two grid cells
        return [[unicodedata.normalize("NFC", text) for text in column.texts] for column in columns]
    return parsed


def _parse_id(column: Column, code: int, has_plain_digits: bool) -> _ParsedId:
    """Parse one of a column's distinct texts.

    `has_plain_digits` says that some ids are digits alone, so that 1.000 cannot be taken for 1 in a fixed format.
    """
    text = column.texts[code]
    if len(text) <= _MAX_INT64_DIGITS and text.isascii() and text.isdigit() and text[0] != "0":
        return int(text)
    if _MISSING_ID.fullmatch(text) or text == "NaT":
        raise column.error(code, "is a missing value, and no id.")
    if len(text) > _MAX_ID_LENGTH:
        raise column.error(code, f"is longer than {_MAX_ID_LENGTH} characters.")

    with_ascii_minus = text.replace("−", "-")
    if not ID_NUMBER.fullmatch(with_ascii_minus):
        return unicodedata.normalize("NFC", text)
    if has_plain_digits and AMBIGUOUS_NUMBER.fullmatch(text):
        raise column.error(code, "may hold a decimal mark or a thousands mark. Write whole ids as digits alone.")
    if _ROUNDED_BY_SPREADSHEET.fullmatch(text):
        raise column.error(code, "has lost digits, as long ids do in a spreadsheet. Format the column as text.")

    number = Decimal(with_ascii_minus.replace(",", "."))
    if number != number.to_integral_value():
        return number
    if abs(number) >= _INT64_LIMIT:
        return str(int(number))
    return int(number)


def _warn_of_stray_word(columns: Sequence[Column], parsed: list[list[_ParsedId]], warn: Warn) -> None:
    """Warn of the first id that is a real word, and not just a number with leading zeros or too many digits."""
    for column, values in zip(columns, parsed, strict=True):
        for code, value in enumerate(values):
            if not isinstance(value, str):
                continue
            without_zeros = value.lstrip("0") or "0"
            if not ID_NUMBER.fullmatch(value) and not ID_NUMBER.fullmatch(without_zeros):
                warn(str(column.error(code, "is a word among numbers, and is read as an id of its own.")))
                return
