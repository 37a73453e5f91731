"""From a file's bytes to its lines."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from varq_torch.support.errors import InputError
from varq_torch.support.machine import memory_size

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


def read_lines(path: Path) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is a guess."""
    text, guessed = _decode(_read_bytes(path))
    if "\0" in text:
        raise InputError(_BINARY)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # marks left by joining files; DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), guessed


def _read_bytes(path: Path) -> bytearray:
    limit, content = min(memory_size() / _MEMORY_PER_BYTE, _MOST_BYTES), bytearray()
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


def _decode(content: bytearray) -> tuple[str, bool]:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:_HEAD]
    if encoding is None and 4 * head.count(0) > len(head):  # UTF-16 with no mark: ASCII has every other byte 0
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    start = head.decode(encoding or "latin-1", "ignore")
    if "\0" in start or 50 * len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start):
        raise InputError(_BINARY)
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding).count("\n") + 1
            raise InputError(f"line {line} is not valid {encoding}, as the rest is. Save the file again.") from None
    try:
        return content.decode("cp1252"), True
    except UnicodeDecodeError:
        return content.decode("latin-1"), True
