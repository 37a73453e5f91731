"""This module reads a log from a table, arrays or a Minari data set. docs/reference/logs.md lists what is accepted."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from varq_torch.datafiles.csv_file import read_table
from varq_torch.datafiles.frames import read_parquet, to_table
from varq_torch.datafiles.table import Table, Warn
from varq_torch.offline.facts import LogFacts, NamedColumns
from varq_torch.offline.log import Log
from varq_torch.offline.reading.arrays import holds_arrays, read_array_rows
from varq_torch.offline.reading.assembly import make_log
from varq_torch.offline.reading.columns import read_table_rows
from varq_torch.offline.reading.episodes import with_episodes
from varq_torch.offline.reading.leaks import find_leaks
from varq_torch.offline.reading.minari_sets import open_minari, read_minari_rows
from varq_torch.offline.reading.roles import Role, make_layout
from varq_torch.offline.reading.rows import Rows
from varq_torch.spaces.features import Features
from varq_torch.support.errors import InputError, about
from varq_torch.support.files import read_npz_arrays

# The setting `data`: a path, a Minari data set or its id, a dictionary, or any table that `to_table` reads.
LogSource: TypeAlias = Any


class LoadedLog(NamedTuple):
    """This holds a log that has been read, with its name and the rows that it was made from."""

    name: str
    log: Log
    rows: Rows


def read_log(
    data: LogSource, named: NamedColumns | None, known: Features | None = None, old_run: LogFacts | None = None
) -> LoadedLog:
    """Read a log, and leave out the columns that leak later rewards unless the observation's columns are given.

    Args:
        data: The log's source.
        named: The columns that the user has named.
        known: An earlier log's features. The observation then has their columns, and is read as theirs was.
        old_run: The facts of a run that was saved in format 5 or before. The log is then read as it was at that time:
            a folder's files in the order of their names as text, and decimals as words.
    """
    named = named or {}
    is_path = isinstance(data, str | os.PathLike)
    with about(os.fspath(data) if is_path else "the log") as warn:
        source = _open(data, named, old_rules=old_run is not None, warn=warn)
        loose = old_run is not None and old_run.loose

        def read(features: Features | None) -> tuple[Rows, Log]:
            rows = read_table_rows(source, named, features, warn) if isinstance(source, Table) else source
            rows = with_episodes(rows, warn, loose)
            return rows, make_log(rows)

        if isinstance(source, Rows) and named and known is None and Role.STATE not in named:
            raise InputError("--columns is for a CSV file or a frame, or names the keys of a dictionary.")
        rows, log = read(known)

        if rows.features is not None and known is None and Role.OBSERVATION not in named:
            leaks = find_leaks(rows, log, warn)
            offered = rows.features.columns
            if leaks.columns:
                rows, log = read(Features([feature for feature in offered if feature.name not in leaks.columns]))
                rows = replace(rows, offered=[feature.name for feature in offered])
            rows = replace(rows, leaks=tuple(leaks.doubts))
    return LoadedLog(Path(data).name if is_path else "log", log, rows)


def _open(data: LogSource, named: NamedColumns, old_rules: bool, warn: Warn) -> Table | Rows:
    """Return the source as a table, or at once as rows if its form says which entry is which."""
    layout = make_layout(named)
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if _is_parquet(path):
            data = read_parquet(path, old_rules)
        elif path.is_file() and path.suffix.lower() == ".npz":
            data = read_npz_arrays(path)
        elif path.is_file():
            data = read_table(path, layout)
        elif path.is_dir():
            data = open_minari(path)
        elif _is_minari_id(path):
            data = open_minari(os.fspath(data))
        else:
            raise InputError("there is no such file.")

    if hasattr(data, "iterate_episodes"):
        return read_minari_rows(data, warn)
    if isinstance(data, Mapping) and holds_arrays(data, named):
        return read_array_rows(data, warn)
    table = data if isinstance(data, Table) else to_table(data)
    return _decimals_as_words(table) if old_rules else table


def _is_parquet(path: Path) -> bool:
    """Return whether the path is a Parquet file, by its first bytes, or a folder that holds such files."""
    if path.is_dir():
        return any(path.rglob("*.parquet"))
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1"
    return False


def _is_minari_id(path: Path) -> bool:
    """Return whether a name ends in a version, as "ruin/brief-v0" does."""
    version = path.stem.rpartition("-v")[2]
    return version.isdigit() and not path.suffix


def _decimals_as_words(table: Table) -> Table:
    """Return the table with each column of `Decimal`s as text, which is how format 5 and earlier read them."""
    columns = []
    for column in table.columns:
        if column.cells is not None and all(isinstance(cell, Decimal) for cell in column.cells):
            column = replace(column, cells=column.cells.astype(str))
        columns.append(column)
    return replace(table, columns=columns)
