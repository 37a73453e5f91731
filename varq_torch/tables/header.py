"""Finding a CSV file's header, and the columns below it."""

import csv
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tables.column import Column
from varq_torch.tables.table import Table
from varq_torch.tables.text import read_lines

_NAMES = {
    "idstatefrom": "state s from fromstate statefrom source sourcestate currentstate stateid idstate",
    "idaction": "action a actionid",
    "idstateto": "nextstate statenext to tostate stateto next newstate target targetstate destination s' state' sp "
    "sprime snext nexts nextstateid",
    "probability": "p prob probabilities transitionprobability",
    "reward": "r rewards",
    "idoutcome": "",
    "terminated": "done terminal",
}
_PLAIN = {"idstatefrom": "state", "idaction": "action", "idstateto": "next_state"}
_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of file. Case, spaces and punctuation in their titles are ignored."""

    names: dict[str, str]  # a column's own name, then others that stand for it when that is absent
    needed: tuple[str, ...]
    advice: str
    likely: tuple[str, ...] = ()  # a line that has these too is taken for the header before one that has not


MODEL = Layout(_NAMES, tuple(_NAMES)[:5], "Name the columns state, action, next_state, probability and reward.")


def read_table(path: Path, layout: Layout) -> Table:
    lines, guessed = read_lines(path)
    at, delimiter, header = _find_header(lines, layout)
    places_of(header, f"line {at + 1}: ", replace(layout, names={name: layout.names[name] for name in layout.needed}))
    numbering: list[defaultdict[str, int]] = [defaultdict() for _ in header]
    for numbers in numbering:
        numbers.default_factory = numbers.__len__
    codes, row_lines = [array("q") for _ in header], array("q")
    rows = _even_rows(_rows(lines, at + 1, delimiter), header, delimiter != "," or lines[at].startswith('"'))
    while chunk := list(islice(rows, 500)):
        row_lines.extend(map(itemgetter(0), chunk))
        for own, numbers, cells in zip(codes, numbering, zip(*map(itemgetter(1), chunk), strict=True), strict=False):
            own.extend(map(numbers.__getitem__, cells))
    if not row_lines:
        raise InputError(f"there is no row below the header on line {at + 1}.")
    columns = [
        Column(title.strip(), lambda row: f"line {row_lines[row]}", written=(list(map(_bare, texts)), np.asarray(own)))
        for title, texts, own in zip(header, numbering, codes, strict=True)
        if own
    ]
    return Table(columns, delimiter, guessed, heading=f"line {at + 1}: ")


def _bare(text: str) -> str:
    """Without padding, and without the quotes that padding hid from the CSV parser."""
    text = text.strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = map(str.strip, lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    """The first line that names all the needed columns. What stands above it is a title."""
    with suppress(InputError):
        if layout.likely:
            return _find_header(lines, replace(layout, needed=layout.needed + layout.likely, likely=()))
    delimiters, nearest = _DELIMITERS, (0, list(layout.needed))
    for at, line in enumerate(lines[:_HEADER_WITHIN]):
        if declared := re.match(r'"?sep=([^"\w])', line, re.IGNORECASE):
            delimiters = declared[1] + _DELIMITERS
        for delimiter in delimiters:
            header: list[str] = next(_split([line[:100_000].removeprefix("#")], delimiter), [])
            missing = [name for name in layout.needed if not candidates(header, name, layout)]
            if not missing:
                return at, delimiter, header
            if len(missing) < len(nearest[1]):
                nearest = at, missing
    at, missing = nearest
    lacking = " and ".join(f"{_PLAIN[name]} (or {name})" if name in _PLAIN else name for name in missing)
    fault = (
        f"the header on line {at + 1} lacks {lacking}"
        if len(missing) < max(2, len(layout.needed) - 1)
        else f"it has no header that names {lacking}"
    )
    hint = " A cost goes in as a negative reward." if "cost" in lines[at].lower() else ""
    raise InputError(f"{fault}. {layout.advice}{hint}")


def plain_title(title: str) -> str:
    plain = re.sub(r"\(.{0,40}\)|\[(?!\d+\]).{0,40}\]|[^a-z0-9']", "", title.lower())
    return plain[1:-1] if plain[:1] == plain[-1:] == "'" else plain


def candidates(header: list[str], name: str, layout: Layout) -> list[int]:
    plain = [plain_title(title) for title in header]
    own = [place for place, title in enumerate(plain) if title == name]
    return own or [place for place, title in enumerate(plain) if title in layout.names[name].split()]


def places_of(header: list[str], heading: str, layout: Layout) -> dict[str, int]:
    found = {name: candidates(header, name, layout) for name in layout.names}
    for name, places in found.items():
        if len(places) > 1:
            titles = " and ".join(repr(header[place].strip()) for place in places)
            raise InputError(f"{heading}the columns {titles} could each be {name}. Rename or remove all but one.")
    return {name: places[0] for name, places in found.items() if places}


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the number of its line."""
    reader, done = _split(islice(lines, first, None), delimiter), first
    try:
        for row in reader:
            end = first + reader.line_num
            if end - done > 1 and sum(line.count(delimiter) >= 4 for line in lines[done:end]) > 1:
                raise csv.Error
            if row and (row[0].strip() or "".join(row).strip()):
                yield done + 1, row
            done = end
    except csv.Error:
        raise InputError(f"line {done + 1} opens a quote that swallows the rows below, or is far too long.") from None


def _even_rows(
    rows: Iterator[tuple[int, list[str]]], header: list[str], like_r: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows, all as wide as the first: a field too many is how an unquoted decimal comma shows."""
    rows = (each for each in rows if each[1] != header and not (len(each[1]) < 5 and each[1][0].startswith("#")))
    if (first := next(rows, None)) is None:
        return
    width, named = len(first[1]), len(header)
    spare = "".join(first[1][named:] + header[width:]).strip()
    row_names = like_r and bool(spare) and width == named + 1  # R's write.table puts no title above them
    if spare and not row_names:
        width = named
    seen: set[str] = set()
    for line, row in chain([first], rows):
        if row_names:
            if len(row) != width or row[0] in seen:
                raise _uneven(*first, named)
            seen.add(row[0])
            row = row[1:]
        elif len(row) != width or (width > named and "".join(row[named:]).strip()):
            raise _uneven(line, row, named)
        yield line, row
    if row_names and len(seen) == 1:
        raise _uneven(*first, named)


def _uneven(line: int, row: list[str], named: int) -> InputError:
    hint = " A number with a comma needs quotes, or semicolons between fields." if len(row) > named else ""
    return InputError(f"line {line} has {len(row)} fields, and the header has {named}.{hint}")
