"""Reading a model from a CSV file."""

import csv
from pathlib import Path

from varq_torch.errors import InputError
from varq_torch.mdp.model import TabularMDP

_COLUMNS = {"idstatefrom": int, "idaction": int, "idstateto": int, "probability": float, "reward": float}


def read_csv(path: Path) -> TabularMDP:
    """Read one outcome from each row. The model starts in its smallest state id."""
    try:
        return _read(path)
    except (InputError, OSError, UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path) -> TabularMDP:
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.reader(file)
        header = [name.strip().lower() for name in next(reader, [])]
        for name in _COLUMNS:
            if header.count(name) != 1:
                raise InputError(f"line 1 must name the column {name} once; a model has {', '.join(_COLUMNS)}.")
        if "idoutcome" in header:
            raise InputError("the idoutcome column marks several models in one file. Keep one of them.")
        fields = [(name, header.index(name), kind) for name, kind in _COLUMNS.items()]
        columns: list[list[float]] = [[] for _ in fields]
        for row in reader:
            if not "".join(row).strip():
                continue
            if len(row) != len(header):
                raise InputError(f"line {reader.line_num} has {len(row)} fields, the header {len(header)}.")
            for column, (name, place, kind) in zip(columns, fields, strict=True):
                try:
                    column.append(kind(row[place]))
                except ValueError:
                    wanted = "a whole number" if kind is int else "a number"
                    raise InputError(f"line {reader.line_num}: {name} {row[place]!r} is not {wanted}.") from None
    return TabularMDP.from_rows(*columns)
