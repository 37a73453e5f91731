"""Rows of results as CSV and Markdown."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from varq_torch.support.files import write_csv

Row = dict[str, Any]


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, header, ([row.get(name) for name in header] for row in rows))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose columns line up, so that it reads in a terminal too."""
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def short_number(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}" if abs(value) >= 10 else f"{value:.4g}"
