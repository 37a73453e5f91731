"""These helpers format the experiments' tables and plots, so that they all look alike."""

import io
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from matplotlib.figure import Figure

from varq_torch.support.files import write_csv

Item = TypeVar("Item", bound=Hashable)

# The keyword arguments of one of matplotlib's drawing calls, such as a colour and a marker.
PlotStyle: TypeAlias = dict[str, Any]

# Every plot is drawn under these settings of matplotlib.
RC_PARAMS: dict[Any, object] = {
    "text.parse_math": False,  # Names are users' text, in which a dollar sign must not start a formula.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}

# The policies of a plot take these colours in order.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#7b4fb5", "#56b4e9", "#8c564b", "#333333")

# The policy that the others are compared with is grey.
BASELINE_COLOUR = "0.45"


class Table(NamedTuple):
    """A table holds its column titles and its rows as text, ready to be shown as Markdown or HTML."""

    header: list[str]
    rows: list[list[str]]


def write_rows(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write dictionaries as a CSV file. It has a column for every key, and a cell is empty where a row lacks one."""
    header = unique(key for row in rows for key in row)
    lines = ([row.get(key) for key in header] for row in rows)
    write_csv(path, header, lines)


def markdown(table: Table) -> str:
    """Return a table as Markdown whose columns line up, so that it reads well in a terminal too."""
    separator = ["---"] * len(table.header)
    lines = [table.header, separator, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]

    text = ""
    for line in lines:
        cells = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        text += f"| {' | '.join(cells)} |\n"
    return text


def short_number(value: float) -> str:
    """Format a number with four or five significant digits. Below a trillion, no whole digit is dropped."""
    if 1e5 <= abs(value) < 1e12:
        return f"{value:.0f}"
    if abs(value) >= 10:
        return f"{value:.5g}"
    return f"{value:.4g}"


def unique(items: Iterable[Item]) -> list[Item]:
    """Return the distinct items, in the order in which each first appears."""
    return list(dict.fromkeys(items))


def png(figure: Figure, dpi: int = 130) -> bytes:
    """Render a figure as the content of a PNG file."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=dpi)
    return content.getvalue()
