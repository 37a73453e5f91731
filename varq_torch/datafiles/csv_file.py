"""CSV."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zlib
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.datafiles import table
from varq_torch.datafiles.table import Column, Table
from varq_torch.support.errors import InputError

_PLAIN = {"idstatefrom": "state", "idaction": "action", "idstateto": "next_state"}
_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx, .ods and .zip; .xls
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_MEMORY_PER_BYTE = 30  # at the peak of loading a file of short rows
_MOST_BYTES = 2e9
_BINARY = "it is binary, not a text file. Save it as CSV."
_HEAD = 1000  # so much of the start tells what kind of file it is


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of file. Case, spaces and punctuation in their titles are ignored."""

    names: dict[str, str]  # a column's own name, then others that stand for it when that is absent
    needed: tuple[str, ...]
    advice: str
    likely: tuple[str, ...] = ()  # a line that has these too is taken for the header before one that has not


def read_table(path: Path, layout: Layout) -> Table:
    lines, guessed = _read_lines(path)
    at, delimiter, header = _find_header(lines, layout)
    numbering: list[defaultdict[str, int]] = [defaultdict() for _ in header]
    for numbers in numbering:
        numbers.default_factory = numbers.__len__
    codes = [array("q") for _ in header]
    row_lines = array("q")
    rows = _even_rows(_rows(lines, at + 1, delimiter), header, delimiter != "," or lines[at].startswith('"'))
    while chunk := list(islice(rows, 500)):
        row_lines.extend(map(itemgetter(0), chunk))
        for own, numbers, cells in zip(codes, numbering, zip(*map(itemgetter(1), chunk), strict=True), strict=False):
            own.extend(map(numbers.__getitem__, cells))
    if not row_lines:
        find_columns(header, f"line {at + 1}: ", layout.names)  # the header's own faults come first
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
    delimiters = _DELIMITERS
    nearest = (0, list(layout.needed))
    for at, line in enumerate(lines[:_HEADER_WITHIN]):
        if declared := re.match(r'"?sep=([^"\w])', line, re.IGNORECASE):
            delimiters = declared[1] + _DELIMITERS
        for delimiter in delimiters:
            header: list[str] = next(_split([line[:100_000].removeprefix("#")], delimiter), [])
            missing = [name for name in layout.needed if not _candidates(header, name, layout.names[name])]
            if not missing:
                return at, delimiter, header
            if len(missing) < len(nearest[1]):
                nearest = at, missing
    at, missing = nearest
    lacking = " and ".join(f"{_PLAIN[name]} (or {name})" if name in _PLAIN else name for name in missing)
    near = len(missing) < max(2, len(layout.needed) - 1)
    fault = f"the header on line {at + 1} lacks {lacking}" if near else f"it has no header that names {lacking}"
    hint = " A cost goes in as a negative reward." if "cost" in lines[at].lower() else ""
    raise InputError(f"{fault}. {layout.advice}{hint}")


@lru_cache(4096)
def normalize_title(title: str) -> str:
    plain = re.sub(r"\(.{0,40}\)|\[(?!\d+\]).{0,40}\]|[^a-z0-9']", "", title.lower())
    return plain[1:-1] if plain[:1] == plain[-1:] == "'" else plain


def _candidates(header: list[str], name: str, others: str) -> list[int]:
    plain = [normalize_title(title) for title in header]
    own = [place for place, title in enumerate(plain) if title == name.replace("_", "")]
    return own or [place for place, title in enumerate(plain) if title in others.split()]


def find_columns(header: list[str], heading: str, names: dict[str, str]) -> dict[str, int]:
    """Of the columns that have these `names`, as a `Layout` gives them."""
    found = {name: _candidates(header, name, others) for name, others in names.items()}
    for name, places in found.items():
        if len(places) > 1:
            titles = " and ".join(repr(header[place].strip()) for place in places)
            raise InputError(f"{heading}the columns {titles} could each be {name}. Rename or remove all but one.")
    return {name: places[0] for name, places in found.items() if places}


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the number of its line."""
    reader = _split(islice(lines, first, None), delimiter)
    done = first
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
    first = next(rows, None)
    if first is None:
        return
    width = len(first[1])
    named = len(header)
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


def _read_bytes(path: Path) -> bytearray:
    limit = min(table.memory_size() / _MEMORY_PER_BYTE, _MOST_BYTES)  # TEMP-ALIAS
    content = bytearray()
    try:
        with path.open("rb") as file:
            head = file.read(8)
        opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), open)
        with opener(path, "rb") as file:
            while len(content) <= limit and (chunk := file.read(2**22)):
                content += chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(content) > limit:
        raise InputError(
            f"it holds over {limit / 1e6:,.0f} MB of text, more than can be loaded in this machine's memory. "
            "Drop spare columns and rows, or pass arrays to TabularMDP.from_rows."
        )
    if content.startswith(_ARCHIVES):
        raise InputError("it is a workbook or a zip archive. Save the sheet as CSV, or unpack it.")
    return content


def _read_lines(path: Path) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is a guess."""
    content = _read_bytes(path)
    guessed = False
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:_HEAD]
    if encoding is None and 4 * head.count(0) > len(head):  # UTF-16 with no mark: ASCII has every other byte 0
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    start = head.decode(encoding or "latin-1", "ignore")
    if "\0" in start or 50 * len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start):
        raise InputError(_BINARY)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding).count("\n") + 1
            raise InputError(f"line {line} is not valid {encoding}, as the rest is. Save the file again.") from None
        foreign = re.search(b"[\x81\x8d\x8f\x90\x9d]", content)  # bytes that Windows-1252 lacks
        text = content.decode("latin-1" if foreign else "cp1252")
        guessed = True
    if "\0" in text:
        raise InputError(_BINARY)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # marks left by joining files; DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), guessed
