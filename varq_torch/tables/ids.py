"""From text to the ids of states, actions and models."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tables.column import Column
from varq_torch.tables.numbers import EITHER_MARK

_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)([.,]\d*)?([eE][-+]?\d{1,2})?", re.ASCII)  # 007 is a word
_MISSING = re.compile(r"|na|n/a|<na>|nan|null|missing|[-+]?inf(inity)?|#(n/a|\w+[!?]|div/0!|#+)", re.IGNORECASE)
_LONGEST = 200


def read_ids(
    columns: Sequence[Column], warn: Callable[[str], None], guessed: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted ids that these columns share, and each row's position among them.

    They are integers if all are whole numbers, however written, and otherwise text.
    The file's encoding may have been `guessed`.
    """
    bare = any(text.isdigit() for column in columns for text in column.texts)
    parsed = [[_parse(column, code, bare) for code in range(len(column.texts))] for column in columns]
    if any(isinstance(name, Decimal) for names in parsed for name in names):  # 1,1 and 1,10 may be two places
        parsed = [[unicodedata.normalize("NFC", text) for text in column.texts] for column in columns]
    everything = [name for names in parsed for name in names]
    words = [name for name in everything if isinstance(name, str)]
    odd = {word for word in words if not _NUMBER.fullmatch(word.lstrip("0") or "0") and not _NUMBER.fullmatch(word)}
    if odd and 2 * len(words) < len(everything):
        column, names = next(each for each in zip(columns, parsed, strict=True) if odd.intersection(each[1]))
        code = next(code for code, name in enumerate(names) if name in odd)
        warn(str(column.error(code, "is a word among numbers, and is read as an id of its own.")))
    if guessed:
        warn_of_encoding(words, warn)
    ids, positions = np.unique(np.array(everything, str if words else np.int64), return_inverse=True)
    parts = np.split(positions, np.cumsum([len(names) for names in parsed])[:-1])
    return ids, [part[column.codes] for part, column in zip(parts, columns, strict=True)]


def ids_of(columns: Sequence[Column], warn: Callable[[str], None], guessed: bool = False) -> list[np.ndarray]:
    """Each row's id, alike in all the columns. Where the source has typed them as words, they stay as they are."""
    typed = [_typed_ids(column) for column in columns]
    read = [each for each in typed if each is not None]
    if len(read) < len(columns):
        ids, positions = read_ids(columns, warn, guessed)
        return [ids[each] for each in positions]
    return [each.astype(str) for each in read] if any(each.dtype.kind == "U" for each in read) else read


def _typed_ids(column: Column) -> np.ndarray | None:
    cells = column.cells
    if not column.numeric:
        return cells.astype(str) if cells is not None and all(isinstance(each, str) for each in cells) else None
    if cells.dtype.kind == "f":
        for good, fault in (
            (
                cells == np.round(cells),
                "must be a whole number or a word, as only discrete ones are learned from a log",
            ),
            (np.abs(cells) <= 2 ** (np.finfo(cells.dtype).nmant + 1), "has lost digits as a float. Keep it an integer"),
        ):
            if not good.all():
                row = int(np.argmin(good))
                fault = "is a missing value" if np.isnan(cells[row]) else fault
                raise InputError(f"{column.where(row)}: {column.name} {fault}; got {cells[row]}.")
    return cells.astype(str if cells.dtype == np.uint64 and cells.max() >= 2**63 else np.int64)


def check_spelling(ids: np.ndarray, source: np.ndarray, sink: np.ndarray, column: Column) -> None:
    """A state with no rows is terminal, so one that is only another spelling would end episodes unnoticed."""
    if ids.dtype.kind != "U":
        return
    acting = {_fold(name): name for name in ids[np.unique(source)].tolist()}
    for position in np.setdiff1d(sink, source):
        if twin := acting.get(_fold(ids[position])):
            code = column.codes[np.argmax(sink == position)]
            raise column.error(code, f"has no rows of its own, and {twin!r} has. Spell them alike, or further apart.")


def warn_of_encoding(words: Sequence[str], warn: Callable[[str], None]) -> None:
    """For the words of a file whose encoding was guessed."""
    if foreign := next((word for word in words if not word.isascii()), None):
        warn(f"the file is not UTF-8, so words such as {foreign!r} are read as Windows-1252 and may look wrong.")


def warn_of_spellings(words: Sequence[str], title: str, warn: Callable[[str], None]) -> None:
    """Of distinct words that differ only in case, spacing, the width of letters or a closing mark."""
    seen: dict[str, str] = {}
    for word in words:
        plain = "".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".,;")
        if (twin := seen.setdefault(plain, word)) != word:
            return warn(f"its column {title} has both {twin!r} and {word!r}, which are kept apart.")


def _fold(name: str) -> str | Decimal:
    if _NUMBER.fullmatch(digits := re.sub(r"^0+(?=\d)", "", name)):
        return Decimal(digits.replace(",", "."))
    return "".join(name.casefold().split())


def _parse(column: Column, code: int, bare: bool) -> int | str | Decimal:
    """`bare` says that some ids are digits alone, so that 1.000 cannot be taken for a fixed format."""
    text = column.texts[code]
    if len(text) < 19 and text.isascii() and text.isdigit() and text[0] != "0":
        return int(text)
    if _MISSING.fullmatch(text) or text == "NaT":
        raise column.error(code, "is a missing value, and no id.")
    if len(text) > _LONGEST:
        raise column.error(code, f"is longer than {_LONGEST} characters.")
    if not _NUMBER.fullmatch(spelled := text.replace("−", "-")):
        return unicodedata.normalize("NFC", text)
    if bare and EITHER_MARK.fullmatch(text):
        raise column.error(code, "may hold a decimal mark or a thousands mark. Write whole ids as digits alone.")
    number = Decimal(spelled.replace(",", "."))
    if re.fullmatch(r"\d[.,]\d{4,5}E\+\d\d", text):
        raise column.error(code, "has lost digits, as long ids do in a spreadsheet. Format the column as text.")
    if number == number.to_integral_value():
        return int(number) if abs(number) < 2**63 else str(int(number))
    return number
