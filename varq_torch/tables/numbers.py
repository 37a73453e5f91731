"""From text to numbers, in whichever notation the file uses."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from varq_torch.maths.discounting import LARGEST_REWARD
from varq_torch.tables.column import Column

EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is a little over one, or over a thousand
_PLAIN = re.compile(r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DRESSED = re.compile(
    r"([-+]?) ?[$€£¥]? ?([-+]?)([\d.,](?:[\d.,' ]*[\d.,])?)(?:[eE]([-+]?\d{1,4}))? ?([%$€£¥]?)", re.ASCII
)
_RATIO = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})", re.ASCII)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
FLAGS = {"true": True, "1": True, "1.0": True, "yes": True, "false": False, "0": False, "0.0": False, "no": False}
GAP = re.compile(r"|-|\?|\.|na|n/a|#n/a|<na>|nan|nat|null|none|missing|\\n", re.IGNORECASE)
_FORMS = {
    point: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{point}](\d*))?")
    for point, other in (".,", ",.")
}


def read_numbers(
    columns: Sequence[Column], delimiter: str, warn: Callable[[str], None], gaps_from: float = np.inf
) -> list[np.ndarray]:
    """Finite numbers, or in the columns from `gaps_from` on also NaN.

    A column that does not show its decimal mark has that of the others.
    """
    marks = [None if column.numeric else _decimal_mark(column) for column in columns]
    shared, numbers = next((mark for mark in marks if mark), None), []
    for place, (column, mark) in enumerate(zip(columns, marks, strict=True)):
        if column.numeric:
            numbers.append(column.cells.astype(np.float64))
        else:
            numbers.append(_read(column, mark or shared, delimiter, warn, place >= gaps_from)[column.codes])
    return numbers


def looks_like_number(text: str) -> bool:
    """A version or a date with dots is none."""
    parts = _undress(text)
    if parts and parts[1].count(".") > 1:
        return bool(_FORMS[","].fullmatch(parts[1]))
    return bool(parts or _RATIO.fullmatch(text)) and any(map(str.isdigit, text))


def read_flags(column: Column) -> np.ndarray:
    if column.numeric and np.isin(column.cells, (0, 1)).all():
        return column.cells.astype(bool)
    for code, text in enumerate(column.texts):
        if text.lower() not in FLAGS:
            raise column.error(code, "is neither true nor false.")
    return np.array([FLAGS[text.lower()] for text in column.texts])[column.codes]


def gaps_in(column: Column) -> np.ndarray:
    if column.numeric:
        return np.isnan(column.cells)
    return np.array([bool(GAP.fullmatch(text)) for text in column.texts], bool)[column.codes]


def _undress(text: str) -> tuple[str, str, int] | None:
    """The sign, the digits with their marks, and the power of ten."""
    text = text.translate(_LOOKALIKES)
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1].strip()}"
    match = _DRESSED.fullmatch(text) if len(text) < 400 else None
    if not match or (match[1] and match[2]):
        return None
    return match[1] or match[2], match[3], int(match[4] or 0) - 2 * (match[5] == "%")


def _decimal_mark(column: Column) -> str | None:
    """The mark of the first number that leaves no doubt. `_read` refuses any that contradicts it."""
    for text in column.texts:
        if ("." in text or "," in text) and text != "." and (parts := _undress(text)):
            digits = parts[1]
            last = "." if digits.rfind(".") > digits.rfind(",") else ","
            if digits.count(last) > 1:  # it separates thousands
                return "," if last == "." else "."
            if "e" in text.lower() or not EITHER_MARK.fullmatch(digits):
                return last
    return None


def _read(column: Column, mark: str | None, delimiter: str, warn: Callable[[str], None], gaps: bool) -> np.ndarray:
    point, other = (",", ".") if mark == "," else (".", ",")
    dots_are_sure = mark == "." or (mark is None and delimiter == ",")
    values, doubtful = np.empty(len(column.texts)), None
    for code, text in enumerate(column.texts):
        if dots_are_sure and len(text) < 400 and _PLAIN.fullmatch(text):
            values[code] = float(text)
        elif gaps and GAP.fullmatch(text):
            values[code] = np.nan
        elif "/" in text and (ratio := _RATIO.fullmatch(text)):
            values[code] = int(ratio[1]) / int(ratio[2])
        elif (parts := _undress(text)) is None or not any(map(str.isdigit, parts[1])):
            raise column.error(code, "is not a finite number." if text else "is empty.")
        elif (match := _FORMS[point].fullmatch(parts[1])) is None:
            raise column.error(code, f"is no number with {point!r} as the decimal mark, which the others have.")
        else:
            values[code] = float(f"{parts[0]}0{re.sub(r'[^0-9]', '', match[1])}.{match[2] or 0}e{parts[2]}")
            if EITHER_MARK.fullmatch(parts[1]):
                if mark is None and (other in parts[1] or not dots_are_sure):
                    raise column.error(code, "may hold a decimal mark or a thousands mark. Add a 0, or drop the mark.")
                doubtful = code if other in parts[1] else doubtful
    if (np.abs(values) > LARGEST_REWARD).any():
        raise column.error(int(np.nanargmax(np.abs(values))), "is too large.")
    if doubtful is not None:
        warn(str(column.error(doubtful, f"is read as {values[doubtful]:g}, since {point!r} is the decimal mark.")))
    return values
