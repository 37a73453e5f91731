"""From whatever `--data` names to a log. docs/logs.md lists what is accepted."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.logs.arrays import read_array_rows
from varq_torch.logs.leaks import without_leaks
from varq_torch.logs.log import Log, Rows, make_log
from varq_torch.logs.minari import open_minari, read_minari_rows
from varq_torch.logs.table import read_csv_rows, read_frame_rows
from varq_torch.support.errors import InputError
from varq_torch.support.machine import check_memory


def read_log(data: Any, named: dict[str, Any] | None) -> tuple[str, Log, dict[str, Any]]:
    """Its name, the log, and which of its columns were taken for what."""
    name, log, rows = read_with_rows(data, named)
    return name, log, rows.columns


def read_with_rows(data: Any, named: dict[str, Any] | None) -> tuple[str, Log, Rows]:
    source, notes = os.fspath(data) if isinstance(data, str | os.PathLike) else "the log", list[str]()
    try:
        rows = _rows(data, named or {}, notes)
        if named and not rows.columns:
            raise InputError("--columns is for a CSV file or a frame.")
        log = make_log(rows)
        if "observation" in rows.columns and "observation" not in (named or {}):
            rows, log = without_leaks(rows, log, notes.append)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    for note in notes:
        warnings.warn(f"{source}: {note}", stacklevel=2)
    return Path(source).name if source != "the log" else "log", log, rows


def _rows(data: Any, named: dict[str, Any], notes: list[str]) -> Rows:
    if hasattr(data, "iterate_episodes"):
        return read_minari_rows(data, notes.append)
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return read_frame_rows(data, named, notes.append)
    if isinstance(data, Mapping):
        return read_array_rows(data, notes.append)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data must be a path, a frame, a dictionary of arrays or a Minari data set; got {data!r:.100}."
        )
    if (path := Path(data).expanduser()).is_dir():
        return read_minari_rows(open_minari(path), notes.append)
    if not path.is_file():
        if path.stem.rpartition("-v")[2].isdigit() and not path.suffix:
            return read_minari_rows(open_minari(os.fspath(data)), notes.append)
        raise InputError("there is no such file.")
    if path.suffix.lower() != ".npz":
        return read_csv_rows(path, named, notes.append)
    try:
        with zipfile.ZipFile(path) as archive:
            check_memory("The file", 6 * sum(entry.file_size for entry in archive.infolist()), "Use fewer episodes.")
        with np.load(path, allow_pickle=False) as arrays:
            return read_array_rows(dict(arrays), notes.append)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"it is no file of plain arrays: {error}") from None
