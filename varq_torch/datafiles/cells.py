"""From a column to numbers, flags, ids or times, in whichever notation it has them."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np

from varq_torch.datafiles.table import Column, Warn
from varq_torch.support.errors import InputError
from varq_torch.support.returns import LARGEST_REWARD

AMBIGUOUS_NUMBER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is a little over one, or over a thousand
_PLAIN_NUMBER = re.compile(r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DRESSED = re.compile(
    r"([-+]?) ?[$€£¥]? ?([-+]?)([\d.,](?:[\d.,' ]*[\d.,])?)(?:[eE]([-+]?\d{1,4}))? ?([%$€£¥]?)", re.ASCII
)
_RATIO = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})", re.ASCII)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
FLAGS = {"true": True, "1": True, "1.0": True, "yes": True, "false": False, "0": False, "0.0": False, "no": False}
MISSING_CELL = re.compile(r"|-|\?|\.|na|n/a|#n/a|<na>|nan|nat|null|none|missing|\\n", re.IGNORECASE)
_FORMS = {
    point: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{point}](\d*))?")
    for point, other in (".,", ",.")
}
ID_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)([.,]\d*)?([eE][-+]?\d{1,2})?", re.ASCII)  # 007 is a word
_MISSING = re.compile(r"|na|n/a|<na>|nan|null|missing|[-+]?inf(inity)?|#(n/a|\w+[!?]|div/0!|#+)", re.IGNORECASE)
_LONGEST = 200
DURATION = re.compile(r"(-?\d+) days?(?:,? \+?(\d+):(\d\d):(\d\d(?:\.\d+)?))?")  # as pandas writes one
_DAYS = ("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y-%m-%d", "%Y-%m", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S-%f", " %I:%M %p", " %I:%M:%S %p")


def read_numbers(columns: Sequence[Column], delimiter: str, warn: Warn, gaps_from: float = np.inf) -> list[np.ndarray]:
    """Finite numbers, or in the columns from `gaps_from` on also NaN.

    A column that does not show its decimal mark has that of the others.
    """
    marks = [None if column.numeric else _decimal_mark(column) for column in columns]
    shared = next((mark for mark in marks if mark), None)
    numbers = []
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


def find_missing(column: Column) -> np.ndarray:
    if column.numeric:
        return np.isnan(column.cells)
    return np.array([bool(MISSING_CELL.fullmatch(text)) for text in column.texts], bool)[column.codes]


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
            if "e" in text.lower() or not AMBIGUOUS_NUMBER.fullmatch(digits):
                return last
    return None


def _read(column: Column, mark: str | None, delimiter: str, warn: Warn, gaps: bool) -> np.ndarray:
    point, other = (",", ".") if mark == "," else (".", ",")
    dots_are_sure = mark == "." or (mark is None and delimiter == ",")
    values = np.empty(len(column.texts))
    doubtful = None
    for code, text in enumerate(column.texts):
        if dots_are_sure and len(text) < 400 and _PLAIN_NUMBER.fullmatch(text):
            values[code] = float(text)
        elif gaps and MISSING_CELL.fullmatch(text):
            values[code] = np.nan
        elif "/" in text and (ratio := _RATIO.fullmatch(text)):
            values[code] = int(ratio[1]) / int(ratio[2])
        elif (parts := _undress(text)) is None or not any(map(str.isdigit, parts[1])):
            raise column.error(code, "is not a finite number." if text else "is empty.")
        elif (match := _FORMS[point].fullmatch(parts[1])) is None:
            raise column.error(code, f"is no number with {point!r} as the decimal mark, which the others have.")
        else:
            values[code] = float(f"{parts[0]}0{re.sub(r'[^0-9]', '', match[1])}.{match[2] or 0}e{parts[2]}")
            if AMBIGUOUS_NUMBER.fullmatch(parts[1]):
                if mark is None and (other in parts[1] or not dots_are_sure):
                    raise column.error(code, "may hold a decimal mark or a thousands mark. Add a 0, or drop the mark.")
                doubtful = code if other in parts[1] else doubtful
    if (np.abs(values) > LARGEST_REWARD).any():
        raise column.error(int(np.nanargmax(np.abs(values))), "is too large.")
    if doubtful is not None:
        warn(str(column.error(doubtful, f"is read as {values[doubtful]:g}, since {point!r} is the decimal mark.")))
    return values


def read_ids(columns: Sequence[Column], warn: Warn, guessed: bool = False) -> list[np.ndarray]:
    """Each row's id, alike in all the columns: integers if all are whole numbers, however written, and otherwise text.

    What the source has typed as words stays as it is. A file's encoding may have been `guessed`.
    """
    typed = [each for each in map(_typed_ids, columns) if each is not None]
    if len(typed) == len(columns):
        return [each.astype(str) for each in typed] if any(each.dtype.kind == "U" for each in typed) else typed
    bare = any(text.isdigit() for column in columns for text in column.texts)
    parsed = [[_parse(column, code, bare) for code in range(len(column.texts))] for column in columns]
    if any(isinstance(name, Decimal) for names in parsed for name in names):  # 1,1 and 1,10 may be two places
        parsed = [[unicodedata.normalize("NFC", text) for text in column.texts] for column in columns]
    everything = [name for names in parsed for name in names]
    words = [name for name in everything if isinstance(name, str)]
    odd = {word for word in words if not ID_NUMBER.fullmatch(word.lstrip("0") or "0") and not ID_NUMBER.fullmatch(word)}
    if odd and 2 * len(words) < len(everything):
        column, names = next(each for each in zip(columns, parsed, strict=True) if odd.intersection(each[1]))
        code = next(code for code, name in enumerate(names) if name in odd)
        warn(str(column.error(code, "is a word among numbers, and is read as an id of its own.")))
    warn_of_encoding(words if guessed else (), warn)
    kind = str if words else np.int64
    return [np.array(names, kind)[column.codes] for names, column in zip(parsed, columns, strict=True)]


def _typed_ids(column: Column) -> np.ndarray | None:
    cells = column.cells
    if not column.numeric:
        return cells.astype(str) if cells is not None and all(isinstance(each, str) for each in cells) else None
    if cells.dtype.kind == "f":
        for wrong, fault in (
            (np.isnan(cells), "is a missing value"),
            (cells != np.round(cells), "must be a whole number or a word: amounts are not learned from a log"),
            (np.abs(cells) > 2 ** (np.finfo(cells.dtype).nmant + 1), "has lost digits as a float. Keep it an integer"),
        ):
            if wrong.any():
                raise InputError(f"{column.where(int(wrong.argmax()))}: {column.name} {fault}; got {cells[wrong][0]}.")
    return cells.astype(str if cells.dtype == np.uint64 and cells.max() >= 2**63 else np.int64)


def warn_of_encoding(words: Sequence[str], warn: Warn) -> None:
    """For the words of a file whose encoding was guessed."""
    if foreign := next((word for word in words if not word.isascii()), None):
        warn(f"the file is not UTF-8, so words such as {foreign!r} are read as Windows-1252 and may look wrong.")


def warn_of_spellings(words: Sequence[str], title: str, warn: Warn) -> None:
    """Of distinct words that differ only in case, spacing, the width of letters or a closing mark."""
    seen: dict[str, str] = {}
    for word in words:
        plain = "".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".,;")
        if seen.setdefault(plain, word) != word:
            return warn(f"its column {title} has both {seen[plain]!r} and {word!r}, which are kept apart.")


def _parse(column: Column, code: int, bare: bool) -> int | str | Decimal:
    """`bare` says that some ids are digits alone, so that 1.000 cannot be taken for a fixed format."""
    text = column.texts[code]
    if len(text) < 19 and text.isascii() and text.isdigit() and text[0] != "0":
        return int(text)
    if _MISSING.fullmatch(text) or text == "NaT":
        raise column.error(code, "is a missing value, and no id.")
    if len(text) > _LONGEST:
        raise column.error(code, f"is longer than {_LONGEST} characters.")
    if not ID_NUMBER.fullmatch(spelled := text.replace("−", "-")):
        return unicodedata.normalize("NFC", text)
    if bare and AMBIGUOUS_NUMBER.fullmatch(text):
        raise column.error(code, "may hold a decimal mark or a thousands mark. Write whole ids as digits alone.")
    number = Decimal(spelled.replace(",", "."))
    if re.fullmatch(r"\d[.,]\d{4,5}E\+\d\d", text):
        raise column.error(code, "has lost digits, as long ids do in a spreadsheet. Format the column as text.")
    if number == number.to_integral_value():
        return int(number) if abs(number) < 2**63 else str(int(number))
    return number


def parse_seconds(text: str) -> float:
    """Those of a duration, or from 1970 to an ISO date or to a period's start. Anything else is a ValueError."""
    duration = DURATION.fullmatch(text)
    quarter = re.fullmatch(r"(\d{4})-?Q([1-4])", text)
    if duration:
        return float(np.dot([float(part or 0) for part in duration.groups()], [86400, 3600, 60, 1]))
    if quarter:
        return _since_1970(datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1))
    return _since_1970(datetime.fromisoformat(text.partition("/")[0]))


def parse_times(texts: Sequence[str]) -> list[np.ndarray]:
    """The texts as numbers that rise with time: one array for each way in which all can be read."""
    with suppress(ValueError):
        whole = all(text.lstrip("-").isdigit() and len(text) < 20 for text in texts)
        return [np.array([int(text) if whole else float(text) for text in texts])]
    with suppress(ValueError):
        return [np.array([parse_seconds(text) for text in texts])]
    found = []
    plain = [re.sub(r"[./]", "-", text) for text in texts]
    for form in ((day + clock).strip() for day in _DAYS for clock in _CLOCKS):
        with suppress(ValueError):
            found.append(np.array([_since_1970(datetime.strptime(text, form)) for text in plain]))
    return found


def _since_1970(time: datetime) -> float:
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


GAP = MISSING_CELL  # TEMP-ALIAS
readings = parse_times  # TEMP-ALIAS
gaps_in = find_missing  # TEMP-ALIAS
EITHER_MARK = AMBIGUOUS_NUMBER  # TEMP-ALIAS
seconds = parse_seconds  # TEMP-ALIAS
