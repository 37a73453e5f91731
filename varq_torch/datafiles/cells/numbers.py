"""These functions parse numbers and flags, with either decimal mark, thousands marks, currencies and percentages."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varq_torch.datafiles.table import Column, Warn
from varq_torch.support.returns import LARGEST_REWARD

FLAGS = {"true": True, "1": True, "1.0": True, "yes": True, "false": False, "0": False, "0.0": False, "no": False}

# These are the ways in which people and programs write a missing value. The first is the empty cell.
MISSING_CELL = re.compile(r"|-|\?|\.|na|n/a|#n/a|<na>|nan|nat|null|none|missing|\\n", re.IGNORECASE)

# A number such as 1.234 is either a little over one, or over a thousand.
AMBIGUOUS_NUMBER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

_PLAIN_NUMBER = re.compile(r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_RATIO = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})", re.ASCII)
_FORMATTED_NUMBER = re.compile(
    r"(?P<outer_sign>[-+]?) ?[$€£¥]? ?(?P<inner_sign>[-+]?)"  # the sign may stand before or after a currency
    r"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)"
    r"(?:[eE](?P<exponent>[-+]?\d{1,4}))? ?(?P<unit>[%$€£¥]?)",
    re.ASCII,
)

# For each decimal mark, this matches the whole part, with any thousands marks, and the fraction.
_DIGITS_BY_DECIMAL_MARK = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+)(?:[.](\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:[,](\d*))?"),
}
_OTHER_MARK = {".": ",", ",": "."}

# Typesetting replaces minus signs, apostrophes and spaces with characters that only look like them.
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})

# A text of this length is not tried as a number, which bounds the time that the patterns take.
_TOO_LONG = 400


class _NumberParts(NamedTuple):
    """These are the parts of a number as it is written, before its decimal mark is known."""

    sign: str
    digits: str  # with their decimal and thousands marks
    exponent: int  # the power of ten, which a percent sign lowers by 2


def read_numbers(columns: Sequence[Column], delimiter: str, warn: Warn, gaps_from: float = np.inf) -> list[np.ndarray]:
    """Return each column as finite float64 numbers. One that does not show its decimal mark has the others'.

    Args:
        columns: The columns, all from one table.
        delimiter: The file's delimiter. If it is a comma, a dot is taken for the decimal mark unless shown otherwise.
        warn: Receives a warning about a number that could be read in two ways.
        gaps_from: The columns from this index on may have missing values, which become NaN.
    """
    marks = [None if column.numeric else _find_decimal_mark(column) for column in columns]
    shared_mark = next((mark for mark in marks if mark), None)

    numbers = []
    for index, column in enumerate(columns):
        if column.numeric:
            numbers.append(column.cells.astype(np.float64))
        else:
            mark = marks[index] or shared_mark
            distinct = _parse_texts(column, mark, delimiter, warn, allow_missing=index >= gaps_from)
            numbers.append(distinct[column.codes])
    return numbers


def looks_like_number(text: str) -> bool:
    """Return whether a text is a number in any notation. A version or a date with dots is not one."""
    parts = _split_number(text)
    if parts is None:
        return _RATIO.fullmatch(text) is not None
    if parts.digits.count(".") > 1:  # it is a number only if the dots separate thousands
        return _DIGITS_BY_DECIMAL_MARK[","].fullmatch(parts.digits) is not None
    return _has_digit(text)


def read_flags(column: Column) -> np.ndarray:
    """Return a column as booleans. Each cell must be one of `FLAGS`, in any case."""
    if column.numeric and np.isin(column.cells, (0, 1)).all():
        return column.cells.astype(bool)

    flags = []
    for code, text in enumerate(column.texts):
        if text.lower() not in FLAGS:
            raise column.error(code, "is neither true nor false.")
        flags.append(FLAGS[text.lower()])
    return np.array(flags)[column.codes]


def find_missing(column: Column) -> np.ndarray:
    """Return a boolean for each row, which is True where the column's value is missing."""
    if column.numeric:
        return np.isnan(column.cells)
    missing = [MISSING_CELL.fullmatch(text) is not None for text in column.texts]
    return np.array(missing, bool)[column.codes]


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)


def _split_number(text: str) -> _NumberParts | None:
    """Split a formatted number, such as "($1,200.50)" or "12,5 %", into its parts. Return None for any other text."""
    text = text.translate(_LOOKALIKES)
    if text.startswith("(") and text.endswith(")"):  # accountants write a minus so
        text = f"-{text[1:-1].strip()}"
    if len(text) >= _TOO_LONG:
        return None

    match = _FORMATTED_NUMBER.fullmatch(text)
    if match is None or (match["outer_sign"] and match["inner_sign"]):
        return None

    exponent = int(match["exponent"] or 0)
    if match["unit"] == "%":
        exponent -= 2
    return _NumberParts(match["outer_sign"] + match["inner_sign"], match["digits"], exponent)


def _find_decimal_mark(column: Column) -> str | None:
    """Return the decimal mark of the first number that leaves no doubt. Parsing refuses any that contradicts it."""
    for text in column.texts:
        if text == "." or ("." not in text and "," not in text):
            continue
        parts = _split_number(text)
        if parts is None:
            continue

        last_mark = "." if parts.digits.rfind(".") > parts.digits.rfind(",") else ","
        if parts.digits.count(last_mark) > 1:  # a mark that is repeated separates thousands
            return _OTHER_MARK[last_mark]
        if "e" in text.lower() or not AMBIGUOUS_NUMBER.fullmatch(parts.digits):
            return last_mark
    return None


def _parse_texts(column: Column, mark: str | None, delimiter: str, warn: Warn, allow_missing: bool) -> np.ndarray:
    """Return the number of each of a column's distinct texts. `mark` is the decimal mark, if one is known."""
    decimal_mark = mark or "."
    dot_is_certain = mark == "." or (mark is None and delimiter == ",")
    values = np.empty(len(column.texts))
    doubtful_code = None

    for code, text in enumerate(column.texts):
        if dot_is_certain and len(text) < _TOO_LONG and _PLAIN_NUMBER.fullmatch(text):
            values[code] = float(text)
            continue
        if allow_missing and MISSING_CELL.fullmatch(text):
            values[code] = np.nan
            continue
        ratio = _RATIO.fullmatch(text) if "/" in text else None
        if ratio:
            values[code] = int(ratio[1]) / int(ratio[2])
            continue

        values[code], digits = _parse_formatted(column, code, decimal_mark)
        if AMBIGUOUS_NUMBER.fullmatch(digits):
            read_as_thousands = _OTHER_MARK[decimal_mark] in digits
            if mark is None and (read_as_thousands or not dot_is_certain):
                raise column.error(code, "may hold a decimal mark or a thousands mark. Add a 0, or drop the mark.")
            if read_as_thousands:
                doubtful_code = code

    if (np.abs(values) > LARGEST_REWARD).any():
        raise column.error(int(np.nanargmax(np.abs(values))), "is too large.")
    if doubtful_code is not None:
        doubt = f"is read as {values[doubtful_code]:g}, since {decimal_mark!r} is the decimal mark."
        warn(str(column.error(doubtful_code, doubt)))
    return values


def _parse_formatted(column: Column, code: int, decimal_mark: str) -> tuple[float, str]:
    """Return the value of one formatted number of a column, and its digits as they are written."""
    text = column.texts[code]
    parts = _split_number(text)
    if parts is None or not _has_digit(parts.digits):
        raise column.error(code, "is not a finite number." if text else "is empty.")

    match = _DIGITS_BY_DECIMAL_MARK[decimal_mark].fullmatch(parts.digits)
    if match is None:
        raise column.error(code, f"is no number with {decimal_mark!r} as the decimal mark, which the others have.")

    whole = re.sub(r"[^0-9]", "", match[1])
    fraction = match[2] or "0"
    return float(f"{parts.sign}0{whole}.{fraction}e{parts.exponent}"), parts.digits
