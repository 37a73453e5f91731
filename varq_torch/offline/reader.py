"""From whatever `--data` names to a log. docs/logs.md lists what is accepted."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from varq_torch.offline.arrays import holds_arrays, open_minari, read_array_rows, read_minari_rows
from varq_torch.offline.columns import layout_of, read_rows
from varq_torch.offline.episodes import with_episodes
from varq_torch.offline.leaks import leaks_in
from varq_torch.offline.log import Log, Rows, make_log
from varq_torch.spaces.features import Features
from varq_torch.support.arrays import read_npz_arrays
from varq_torch.support.csv_text import read_table
from varq_torch.support.errors import InputError, about
from varq_torch.support.table import Table, Tell, read_parquet, table_of


def read_log(
    data: Any, named: dict[str, Any] | None, known: Features | None = None, saved: dict[str, Any] | None = None
) -> tuple[str, Log, Rows]:
    """Its name, the log, and the rows that it was made from. With `known` features, they are read as an earlier log's.

    With the facts of a run that was `saved` in format 5 or before, it is read as it was then: a folder's files in the
    order of their names as text, and decimals as words.
    """
    named, is_path = named or {}, isinstance(data, str | os.PathLike)
    with about(os.fspath(data) if is_path else "the log") as warn:
        source = _opened(data, named, bool(saved), warn)

        def read(features: Features | None) -> tuple[Rows, Log]:
            rows = source
            if isinstance(rows, Table):
                rows = read_rows(_decimals_as_words(rows) if saved else rows, named, features, warn)
            elif named and not (known or "state" in named):
                raise InputError("--columns is for a CSV file or a frame, or names the keys of a dictionary.")
            rows = with_episodes(rows, warn, bool(saved and saved.get("loose")))
            return rows, make_log(rows)

        rows, log = read(known)
        if rows.features and not known and "observation" not in named:
            (leaks, doubts), offered = leaks_in(rows, log, warn), rows.features.columns
            if leaks:
                rows, log = read(Features([each for each in offered if each.name not in leaks]))
                rows = replace(rows, offered=[each.name for each in offered])
            rows = replace(rows, leaks=tuple(doubts))
    return Path(data).name if is_path else "log", log, rows


def _opened(data: Any, named: dict[str, Any], by_text: bool, warn: Tell) -> Table | Rows:
    """A table; or rows at once, where the form itself says what is what."""
    layout = layout_of(named)
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if _is_parquet(path):
            return read_parquet(path, by_text)
        if path.is_file() and path.suffix.lower() != ".npz":
            return read_table(path, layout)
        if path.is_file():
            data = read_npz_arrays(path)
        elif path.is_dir() or (path.stem.rpartition("-v")[2].isdigit() and not path.suffix):
            data = open_minari(path if path.is_dir() else os.fspath(data))
        else:
            raise InputError("there is no such file.")
    if hasattr(data, "iterate_episodes"):
        return read_minari_rows(data, warn)
    return read_array_rows(data, warn) if isinstance(data, Mapping) and holds_arrays(data, named) else table_of(data)


def _is_parquet(path: Path) -> bool:
    if path.is_dir():
        return any(path.rglob("*.parquet"))
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1"
    return False


def _decimals_as_words(table: Table) -> Table:
    columns = list(table.columns)
    for place, column in enumerate(columns):
        if column.cells is not None and all(isinstance(cell, Decimal) for cell in column.cells):
            columns[place] = replace(column, cells=column.cells.astype(str))
    return replace(table, columns=columns)
