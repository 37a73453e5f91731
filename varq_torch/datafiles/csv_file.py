"""These functions read a delimited text file, and work out its compression, encoding, delimiter and header line."""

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
from io import BufferedIOBase
from itertools import chain, count, islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from varq_torch.datafiles.table import Column, Table
from varq_torch.support.errors import InputError
from varq_torch.support.machine import memory_size

# A row is the number of its line, counted from 1, with its fields.
_Row: TypeAlias = tuple[int, list[str]]

# A file's first bytes tell whether it is compressed, or is an archive such as .xlsx, .ods, .zip or .xls.
_DECOMPRESSORS: dict[bytes, Callable[..., BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # it must come before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_IN_WINDOWS_1252 = re.compile(b"[\x81\x8d\x8f\x90\x9d]")
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
_BINARY_MESSAGE = "it is binary, not a text file. Save it as CSV."

# This many bytes at the start tell what kind of file it is.
_SNIFFED_BYTES = 1000

# At its peak, loading a file of short rows takes this much memory for each byte of text.
_MEMORY_PER_BYTE = 30
_MAX_BYTES = 2e9
_READ_BYTES = 2**22

# These delimiters are tried in order, unless a line such as "sep=;" declares one, as Excel allows.
_DELIMITERS = ",;\t| "
_DECLARED_DELIMITER = re.compile(r'"?sep=([^"\w])', re.IGNORECASE)

# The header is sought in this many lines, and in this many characters of each.
_MAX_HEADER_LINE = 200
_MAX_HEADER_LENGTH = 100_000

# Rows are turned into columns this many at a time, so that their texts are never all in memory.
_ROWS_PER_CHUNK = 500

# A model's row has at least this many fields. That tells a row from a comment, or from a note within quotes.
_MIN_FIELDS_IN_ROW = 5

# Messages give the plain name of these columns of a model's file, beside the traditional one.
_PLAIN_NAMES = {"idstatefrom": "state", "idaction": "action", "idstateto": "next_state"}

# A title's units in brackets and its punctuation are ignored. An index such as [0], and a prime, are kept.
_IGNORED_IN_TITLE = re.compile(r"\(.{0,40}\)|\[(?!\d+\]).{0,40}\]|[^a-z0-9']")


@dataclass(frozen=True)
class Layout:
    """A layout names the columns of one kind of file. Case, spaces and punctuation in their titles are ignored.

    Attributes:
        names: Each column's own name, with the titles that stand for it if that is absent, separated by spaces.
        needed: The columns that the header must have.
        advice: A sentence for the user if no line has them.
        likely: A line that has these columns too is taken for the header before one that has not.
    """

    names: dict[str, str]
    needed: tuple[str, ...]
    advice: str
    likely: tuple[str, ...] = ()


class _Header(NamedTuple):
    line_index: int  # counted from 0
    delimiter: str
    titles: list[str]


def read_table(path: Path, layout: Layout) -> Table:
    """Read the table in a text file. Its header is the first line that has the layout's needed columns."""
    lines, encoding_guessed = _read_lines(path)
    header = _find_header(lines, layout)
    header_line = header.line_index + 1
    heading = f"line {header_line}: "

    # R's write.table quotes its titles, and its default delimiter is not a comma.
    may_have_row_names = header.delimiter != "," or lines[header.line_index].startswith('"')
    rows = _split_rows(lines, header.line_index + 1, header.delimiter)
    rows = _check_widths(rows, header.titles, may_have_row_names)

    columns = _collect_columns(rows, header.titles)
    if not columns:
        find_columns(header.titles, heading, layout.names)  # a fault of the header itself is reported first
        raise InputError(f"there is no row below the header on line {header_line}.")
    return Table(columns, header.delimiter, encoding_guessed, heading)


@lru_cache(4096)
def normalize_title(title: str) -> str:
    """Return a title in the form in which titles are compared: "Next State (id)" becomes "nextstate"."""
    normalized = _IGNORED_IN_TITLE.sub("", title.lower())
    if normalized.startswith("'") and normalized.endswith("'"):  # these are quotes, and not primes
        return normalized[1:-1]
    return normalized


def find_columns(header: list[str], heading: str, names: dict[str, str]) -> dict[str, int]:
    """Return the index in the `header` of each column in `names` that it has, and refuse one that it has twice.

    `names` is as in a `Layout`, and `heading` begins the message.
    """
    indices = {}
    for name, synonyms in names.items():
        matches = _match_titles(header, name, synonyms)
        if len(matches) > 1:
            titles = " and ".join(repr(header[index].strip()) for index in matches)
            raise InputError(f"{heading}the columns {titles} could each be {name}. Rename or remove all but one.")
        if matches:
            indices[name] = matches[0]
    return indices


def _match_titles(header: list[str], name: str, synonyms: str) -> list[int]:
    """Return the indices of the titles that are this name, or if there are none, of those that are its synonyms."""
    titles = [normalize_title(title) for title in header]
    exact = [index for index, title in enumerate(titles) if title == name.replace("_", "")]
    if exact:
        return exact
    return [index for index, title in enumerate(titles) if title in synonyms.split()]


def _find_header(lines: list[str], layout: Layout) -> _Header:
    """Find the first line that names all the needed columns, under any delimiter. What stands above it is ignored."""
    if layout.likely:
        with suppress(InputError):
            return _find_header(lines, replace(layout, needed=layout.needed + layout.likely, likely=()))

    delimiters = _DELIMITERS
    nearest_index = 0
    nearest_missing = list(layout.needed)
    for index, line in enumerate(lines[:_MAX_HEADER_LINE]):
        declared = _DECLARED_DELIMITER.match(line)
        if declared:
            delimiters = declared[1] + _DELIMITERS

        uncommented = line[:_MAX_HEADER_LENGTH].removeprefix("#")
        for delimiter in delimiters:
            reader = csv.reader(_csv_lines([uncommented], delimiter), delimiter=delimiter, skipinitialspace=True)
            titles = next(reader, [])
            missing = [name for name in layout.needed if not _match_titles(titles, name, layout.names[name])]
            if not missing:
                return _Header(index, delimiter, titles)
            if len(missing) < len(nearest_missing):
                nearest_index = index
                nearest_missing = missing

    raise _no_header_error(lines, nearest_index, nearest_missing, layout)


def _no_header_error(lines: list[str], index: int, missing: list[str], layout: Layout) -> InputError:
    """Return the error for a file whose line `index` comes nearest to a header, but lacks the `missing` columns."""
    names = [f"{_PLAIN_NAMES[name]} (or {name})" if name in _PLAIN_NAMES else name for name in missing]
    lacking = " and ".join(names)

    is_nearly_a_header = len(missing) < max(2, len(layout.needed) - 1)
    if is_nearly_a_header:
        fault = f"the header on line {index + 1} lacks {lacking}"
    else:
        fault = f"it has no header that names {lacking}"

    hint = " A cost goes in as a negative reward." if "cost" in lines[index].lower() else ""
    return InputError(f"{fault}. {layout.advice}{hint}")


def _csv_lines(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Return lines as `csv.reader` needs them: with their line breaks, which a quoted field keeps."""
    if delimiter == " ":  # padding at either end would otherwise count as a field
        lines = map(str.strip, lines)
    return (f"{line}\n" for line in lines)


def _split_rows(lines: list[str], start: int, delimiter: str) -> Iterator[_Row]:
    """Yield each row that is not empty, from the line with the index `start` on."""
    remaining = _csv_lines(islice(lines, start, None), delimiter)
    reader = csv.reader(remaining, delimiter=delimiter, skipinitialspace=True)
    row_start = start
    try:
        for fields in reader:
            row_end = start + reader.line_num
            if row_end - row_start > 1 and _holds_several_rows(lines[row_start:row_end], delimiter):
                raise csv.Error
            if fields and (fields[0].strip() or "".join(fields).strip()):  # the first test nearly always settles it
                yield row_start + 1, fields
            row_start = row_end
    except csv.Error:
        raise InputError(
            f"line {row_start + 1} opens a quote that swallows the rows below, or is far too long."
        ) from None


def _holds_several_rows(lines: list[str], delimiter: str) -> bool:
    """Return whether more than one of the lines that a quoted field spans looks like a whole row."""
    full_lines = sum(line.count(delimiter) + 1 >= _MIN_FIELDS_IN_ROW for line in lines)
    return full_lines > 1


def _check_widths(rows: Iterator[_Row], titles: list[str], may_have_row_names: bool) -> Iterator[_Row]:
    """Yield the rows of data, and refuse one of another width, since that is how an unquoted decimal comma shows.

    Comments and repeats of the header are skipped. Empty fields or titles at the end of every line are tolerated.
    """
    rows = _skip_comments_and_headers(rows, titles)
    first_row = next(rows, None)
    if first_row is None:
        return
    rows = chain([first_row], rows)

    first_fields = first_row[1]
    width = len(first_fields)
    title_count = len(titles)
    unmatched = first_fields[title_count:] + titles[width:]
    if "".join(unmatched).strip():
        if may_have_row_names and width == title_count + 1:
            yield from _drop_row_names(rows, _width_error(first_row, title_count), width)
            return
        width = title_count

    for row in rows:
        fields = row[1]
        if len(fields) != width or (width > title_count and "".join(fields[title_count:]).strip()):
            raise _width_error(row, title_count)
        yield row


def _skip_comments_and_headers(rows: Iterator[_Row], titles: list[str]) -> Iterator[_Row]:
    """Yield the rows that are neither comments nor the header again, which joining files leaves behind."""
    for row in rows:
        fields = row[1]
        is_comment = len(fields) < _MIN_FIELDS_IN_ROW and fields[0].startswith("#")
        if fields != titles and not is_comment:
            yield row


def _drop_row_names(rows: Iterator[_Row], error: InputError, width: int) -> Iterator[_Row]:
    """Yield the rows without their first field, a row name above which R's write.table puts no title.

    The `error` is raised if those fields turn out not to be names: if they repeat, or if there is only one row.
    """
    names: set[str] = set()
    for line, fields in rows:
        if len(fields) != width or fields[0] in names:
            raise error
        names.add(fields[0])
        yield line, fields[1:]
    if len(names) == 1:
        raise error


def _width_error(row: _Row, title_count: int) -> InputError:
    line, fields = row
    hint = " A number with a comma needs quotes, or semicolons between fields." if len(fields) > title_count else ""
    return InputError(f"line {line} has {len(fields)} fields, and the header has {title_count}.{hint}")


def _collect_columns(rows: Iterator[_Row], titles: list[str]) -> list[Column]:
    """Turn rows into columns, each with its distinct texts and a code for each row. Without rows there are none."""
    # Looking up a new text gives it the next code. That keeps the loop over the cells out of Python.
    code_tables: list[dict[str, int]] = [defaultdict(count().__next__) for _ in titles]
    codes = [array("q") for _ in titles]
    line_numbers = array("q")

    while True:
        chunk = list(islice(rows, _ROWS_PER_CHUNK))
        if not chunk:
            break
        chunk_lines, chunk_fields = zip(*chunk, strict=True)
        line_numbers.extend(chunk_lines)
        chunk_columns = zip(*chunk_fields, strict=True)
        for column_codes, code_of, cells in zip(codes, code_tables, chunk_columns, strict=False):
            column_codes.extend(map(code_of.__getitem__, cells))

    def name_line(row: int) -> str:
        return f"line {line_numbers[row]}"

    columns = []
    for title, code_of, column_codes in zip(titles, code_tables, codes, strict=True):
        if column_codes:  # an empty title at the header's end may have no cells
            texts = [_strip_field(text) for text in code_of]
            columns.append(Column(title.strip(), name_line, written=(texts, np.asarray(column_codes))))
    return columns


def _strip_field(text: str) -> str:
    """Remove a field's padding, and the quotes that the padding hid from the CSV parser."""
    text = text.strip()
    if len(text) > 1 and text[0] == '"' and text[-1] == '"':
        return text[1:-1].strip()
    return text


def _read_lines(path: Path) -> tuple[list[str], bool]:
    """Return a text file's lines, and whether its encoding had to be guessed."""
    content = _read_bytes(path)
    encoding = _detect_encoding(content)

    start = content[:_SNIFFED_BYTES].decode(encoding or "latin-1", "ignore")
    control_characters = len(_CONTROL_CHARACTER.findall(start))
    if "\0" in start or 50 * control_characters > len(start):
        raise InputError(_BINARY_MESSAGE)

    text, guessed = _decode(content, encoding)
    if "\0" in text:
        raise InputError(_BINARY_MESSAGE)

    text = text.replace("\ufeff", "")  # joining files leaves byte order marks in the middle
    text = text.rstrip("\x1a")  # DOS ends a file with this
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n"), guessed


def _read_bytes(path: Path) -> bytearray:
    """Return a file's content, decompressed if need be. Refuse a file that is too large to load, or is an archive."""
    limit = min(memory_size() / _MEMORY_PER_BYTE, _MAX_BYTES)
    content = bytearray()
    try:
        with _open_decompressed(path) as file:
            while len(content) <= limit:
                chunk = file.read(_READ_BYTES)
                if not chunk:
                    break
                content += chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it cannot be read: {reason}.") from None

    if len(content) > limit:
        raise InputError(
            f"it holds over {limit / 1e6:,.0f} MB of text, more than can be loaded in this machine's memory. "
            "Drop spare columns and rows, or pass arrays to TabularMDP.from_rows."
        )
    if content.startswith(_ARCHIVE_SIGNATURES):
        raise InputError("it is a workbook or a zip archive. Save the sheet as CSV, or unpack it.")
    return content


def _open_decompressed(path: Path) -> BufferedIOBase:
    """Open a file for reading bytes. Its first bytes, and not its name, say whether it is compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    for signature, open_compressed in _DECOMPRESSORS.items():
        if start.startswith(signature):
            return open_compressed(path, "rb")
    return path.open("rb")


def _detect_encoding(content: bytearray) -> str | None:
    """Return the encoding that a file's first bytes show, or None if they show none."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding

    # In UTF-16 without a mark, every other byte of ASCII text is 0.
    start = content[:_SNIFFED_BYTES]
    if 4 * start.count(0) > len(start):
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    return None


def _decode(content: bytearray, encoding: str | None) -> tuple[str, bool]:
    """Return a file's text, and whether its encoding was guessed. Without a known one, UTF-8 is tried first."""
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding).count("\n") + 1
            raise InputError(f"line {line} is not valid {encoding}, as the rest is. Save the file again.") from None

    guess = "latin-1" if _NOT_IN_WINDOWS_1252.search(content) else "cp1252"
    return content.decode(guess), True
