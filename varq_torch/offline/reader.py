"""From whatever `--data` names to a log. docs/logs.md lists what is accepted."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from varq_torch.offline.arrays import read_array_rows
from varq_torch.offline.columns import read_csv_rows, read_frame_rows
from varq_torch.offline.episodes import with_episodes
from varq_torch.offline.leaks import without_leaks
from varq_torch.offline.log import Log, Rows, make_log
from varq_torch.offline.minari import open_minari, read_minari_rows
from varq_torch.spaces.features import Features
from varq_torch.support.arrays import read_npz_arrays
from varq_torch.support.errors import InputError, about


def read_log(data: Any, named: dict[str, Any] | None) -> tuple[str, Log, dict[str, Any]]:
    """Its name, the log, and which of its columns were taken for what."""
    name, log, rows = read_with_rows(data, named)
    return name, log, rows.columns


def read_with_rows(data: Any, named: dict[str, Any] | None, known: Features | None = None) -> tuple[str, Log, Rows]:
    """With `known` features, its columns are read as an earlier log's were."""
    with about(source := os.fspath(data) if isinstance(data, str | os.PathLike) else "the log") as warn:
        rows = _rows(data, named or {}, known, warn)
        if named and not rows.columns:
            raise InputError("--columns is for a CSV file or a frame.")
        log = make_log(rows := with_episodes(rows, warn) if rows.episode is None else rows)
        if "observation" in rows.columns and "observation" not in (named or {}):
            rows, log = without_leaks(rows, log, warn)
    return Path(source).name if source != "the log" else "log", log, rows


def _rows(data: Any, named: dict[str, Any], known: Features | None, warn: Callable[[str], None]) -> Rows:
    if hasattr(data, "iterate_episodes"):
        return read_minari_rows(data, warn)
    data = data.to_pandas() if hasattr(data, "to_pandas") else data  # pyarrow's tables, and Polars'
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return read_frame_rows(data, named, known, warn)
    if isinstance(data, Mapping):
        return read_array_rows(data, warn)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data must be a path, a frame, a dictionary of arrays or a Minari data set; got {data!r:.100}."
        )
    if _is_parquet(path := Path(data).expanduser()):
        return read_frame_rows(_parquet(path), named, known, warn)
    if path.is_dir():
        return read_minari_rows(open_minari(path), warn)
    if not path.is_file():
        if path.stem.rpartition("-v")[2].isdigit() and not path.suffix:
            return read_minari_rows(open_minari(os.fspath(data)), warn)
        raise InputError("there is no such file.")
    if path.suffix.lower() != ".npz":
        return read_csv_rows(path, named, known, warn)
    return read_array_rows(read_npz_arrays(path), warn)


def _is_parquet(path: Path) -> bool:
    if path.is_dir():
        return any(path.rglob("*.parquet"))
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1"
    return False


def _parquet(path: Path) -> Any:
    try:
        import pyarrow.parquet

        return pyarrow.parquet.read_table(path).to_pandas()
    except ImportError:
        raise InputError("Parquet needs pandas and pyarrow. Install this package with its extra, parquet.") from None
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"it cannot be read as Parquet: {error}") from None
