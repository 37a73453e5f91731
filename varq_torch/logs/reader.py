"""From whatever `--data` names to a log. docs/logs.md lists what is accepted."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from varq_torch.logs.arrays import read_array_rows
from varq_torch.logs.leaks import without_leaks
from varq_torch.logs.log import Log, Rows, make_log
from varq_torch.logs.minari import open_minari, read_minari_rows
from varq_torch.logs.table import read_csv_rows, read_frame_rows
from varq_torch.support.arrays import read_npz_arrays
from varq_torch.support.errors import InputError, about


def read_log(data: Any, named: dict[str, Any] | None) -> tuple[str, Log, dict[str, Any]]:
    """Its name, the log, and which of its columns were taken for what."""
    name, log, rows = read_with_rows(data, named)
    return name, log, rows.columns


def read_with_rows(data: Any, named: dict[str, Any] | None) -> tuple[str, Log, Rows]:
    with about(source := os.fspath(data) if isinstance(data, str | os.PathLike) else "the log") as warn:
        rows = _rows(data, named or {}, warn)
        if named and not rows.columns:
            raise InputError("--columns is for a CSV file or a frame.")
        log = make_log(rows)
        if "observation" in rows.columns and "observation" not in (named or {}):
            rows, log = without_leaks(rows, log, warn)
    return Path(source).name if source != "the log" else "log", log, rows


def _rows(data: Any, named: dict[str, Any], warn: Callable[[str], None]) -> Rows:
    if hasattr(data, "iterate_episodes"):
        return read_minari_rows(data, warn)
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return read_frame_rows(data, named, warn)
    if isinstance(data, Mapping):
        return read_array_rows(data, warn)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data must be a path, a frame, a dictionary of arrays or a Minari data set; got {data!r:.100}."
        )
    if (path := Path(data).expanduser()).is_dir():
        return read_minari_rows(open_minari(path), warn)
    if not path.is_file():
        if path.stem.rpartition("-v")[2].isdigit() and not path.suffix:
            return read_minari_rows(open_minari(os.fspath(data)), warn)
        raise InputError("there is no such file.")
    if path.suffix.lower() != ".npz":
        return read_csv_rows(path, named, warn)
    return read_array_rows(read_npz_arrays(path), warn)
