"""These functions parse a column as numbers, flags, ids or times, in whichever notation it has them."""

from varq_torch.datafiles.cells.ids import ID_NUMBER, read_ids, warn_of_encoding, warn_of_spellings
from varq_torch.datafiles.cells.numbers import (
    AMBIGUOUS_NUMBER,
    FLAGS,
    MISSING_CELL,
    find_missing,
    looks_like_number,
    read_flags,
    read_numbers,
)
from varq_torch.datafiles.cells.times import DURATION, parse_seconds, parse_times

__all__ = [
    "AMBIGUOUS_NUMBER",
    "DURATION",
    "FLAGS",
    "ID_NUMBER",
    "MISSING_CELL",
    "find_missing",
    "looks_like_number",
    "parse_seconds",
    "parse_times",
    "read_flags",
    "read_ids",
    "read_numbers",
    "warn_of_encoding",
    "warn_of_spellings",
]
