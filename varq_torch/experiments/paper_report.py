"""This module writes the report of `varq reproduce`: a CSV file for each part, the paper's plots, and report.md."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from varq_torch.experiments.display import PlotStyle, Table, markdown, png, unique, write_rows
from varq_torch.experiments.paper import ALGORITHM_3_SUFFIX, KAPPAS, METHODS, TABLE_ALPHA, TABLE_ROWS, Effort, PaperRow
from varq_torch.support.files import write_file

_QUICK_NOTE = "Quick mode: the grids are coarse and the episodes few, so expect it to differ from the paper.\n\n"

# A plot sets at most this many panels side by side.
_MAX_COLUMNS = 4


class _Plot(NamedTuple):
    """A plot is a PNG file with a panel for each domain, which `draw_panel` fills from that domain's rows of a part."""

    name: str
    part: str
    title: str
    draw_panel: Callable[[Axes, Sequence[PaperRow]], None]


def write_report(folder: Path, rows_by_part: Mapping[str, Sequence[PaperRow]], effort: Effort, quick: bool) -> None:
    """Write a CSV file for each part, its plots, and report.md."""
    text = "# Q-learning for Quantile MDPs, reproduced\n\n"
    if quick:
        text += _QUICK_NOTE
    text += f"Each policy is measured on {effort.episodes:,} episodes, with γ = 0.9 and T = 100.\n"

    for part, rows in rows_by_part.items():
        write_rows(folder / f"{part}.csv", rows)
        if part == "table":
            text += f"\n## Table 1: VaR at α = {TABLE_ALPHA}, J = {effort.grids[-1]}\n\n{table_one(rows)}"
        for plot in _PLOTS:
            if plot.part == part:
                write_file(folder / f"{plot.name}.png", _draw_plot(plot, rows))
                text += f"\n## {plot.title}\n\n![{plot.title}]({plot.name}.png)\n"
    write_file(folder / "report.md", text.encode())


def table_one(rows: Sequence[PaperRow]) -> str:
    """Return the paper's Table 1 as Markdown, with each measured value beside the published one."""
    domains = unique(row["domain"] for row in rows)
    lines = []
    for method in TABLE_ROWS:
        cells = ["Algorithm 1" if method == "var" else method]
        for domain in domains:
            (row,) = _select(rows, method=method, domain=domain)
            flag = "" if row["agrees"] else " †"
            cells.append(f"{row['value']:.2f} ({row['published']:.2f}){flag}")
        lines.append(cells)

    note = "\nPublished values are in brackets. † marks a difference beyond rounding and sampling error.\n"
    return markdown(Table(["", *domains], lines)) + note


def _draw_plot(plot: _Plot, rows: Sequence[PaperRow]) -> bytes:
    """Draw a panel for each domain and one more for the legend, and return the PNG."""
    domains = unique(row["domain"] for row in rows)
    panel_count = len(domains) + 1
    grid_columns = min(_MAX_COLUMNS, panel_count)
    grid_rows = math.ceil(panel_count / grid_columns)
    figure = Figure(figsize=(3.6 * grid_columns, 3 * grid_rows + 0.3), layout="constrained")
    figure.suptitle(plot.title)

    for position, domain in enumerate(domains, start=1):
        axes = figure.add_subplot(grid_rows, grid_columns, position, title=domain, ylabel="VaR")
        plot.draw_panel(axes, _select(rows, domain=domain))

    handles, labels = axes.get_legend_handles_labels()  # Every panel has the same series.
    legend_axes = figure.add_subplot(grid_rows, grid_columns, panel_count)
    legend_axes.legend(handles, labels, loc="center", fontsize="small", frameon=False)
    legend_axes.set_axis_off()
    return png(figure, dpi=100)


def _draw_methods(axes: Axes, rows: Sequence[PaperRow]) -> None:
    """Draw each method's VaR against the level, with Algorithm 1 in black on top."""
    for method, marker in zip(METHODS, "ovs^Dx", strict=True):
        style: PlotStyle = {"marker": marker, "markersize": 4, "label": method}
        if method == "var":
            style.update(color="k", zorder=3, label="Algorithm 1")
        _draw_series(axes, _select(rows, method=method), "alpha", style)


def _draw_bounds(axes: Axes, rows: Sequence[PaperRow]) -> None:
    """Draw for each size of grid the two bounds as lines, and what their policies earn as markers."""
    for index, grid_size in enumerate(unique(row["quantiles"] for row in rows)):
        grid_rows = _select(rows, quantiles=grid_size)
        colour = f"C{index}"
        for bound, line_style, marker in (("lower", "-", "o"), ("upper", "--", "x")):
            series = f"{bound} bound"
            style = {"color": colour, "linestyle": line_style, "label": f"J = {grid_size}: {series}"}
            _draw_series(axes, _select(grid_rows, series=series), "alpha", style)

            series = f"{bound} policy"
            style = {"color": colour, "linestyle": "", "marker": marker, "label": f"J = {grid_size}: {series}"}
            _draw_series(axes, _select(grid_rows, series=series), "alpha", style)


def _draw_distances(axes: Axes, rows: Sequence[PaperRow]) -> None:
    """Draw the W1 distance to the DP's values against the sweep, for both algorithms and each κ."""
    for algorithm, suffix, line_style in ((2, "", "-"), (3, ALGORITHM_3_SUFFIX, "--")):
        for index, kappa in enumerate(KAPPAS):
            style = {"color": f"C{index}", "linestyle": line_style, "label": f"Algorithm {algorithm}, κ = {kappa:g}"}
            _draw_series(axes, _select(rows, kappa=kappa, series=f"w1{suffix}"), "sweep", style)
    axes.set(yscale="log", ylabel="W1")


def _draw_learned_policies(axes: Axes, rows: Sequence[PaperRow]) -> None:
    """Draw what the DP's policy earns at each level, and what those of both algorithms earn for each κ."""
    dp_rows = _select(rows, kappa=rows[0]["kappa"], series="DP policy")  # Each κ's job measured the same policy.
    _draw_series(axes, dp_rows, "alpha", {"color": "k", "label": "DP"})

    for algorithm, suffix, marker in ((2, "", "+"), (3, ALGORITHM_3_SUFFIX, "x")):
        for index, kappa in enumerate(KAPPAS):
            label = f"Algorithm {algorithm}, κ = {kappa:g}"
            style = {"color": f"C{index}", "linestyle": "", "marker": marker, "label": label}
            _draw_series(axes, _select(rows, kappa=kappa, series=f"learned policy{suffix}"), "alpha", style)


def _draw_series(axes: Axes, rows: Sequence[PaperRow], x_column: Literal["alpha", "sweep"], style: PlotStyle) -> None:
    """Draw the rows' values against one of their other columns."""
    axes.plot([row[x_column] for row in rows], [row["value"] for row in rows], linewidth=1, **style)
    axes.set_xlabel("level α" if x_column == "alpha" else x_column)


def _select(rows: Sequence[PaperRow], **wanted: object) -> list[PaperRow]:
    """Return the rows that have all the wanted values."""
    return [row for row in rows if all(row.get(column) == value for column, value in wanted.items())]


_PLOTS = (
    _Plot("levels", "levels", "Every method across levels", _draw_methods),
    _Plot("grids", "grids", "Both bounds and their policies", _draw_bounds),
    _Plot("learning-w1", "learning", "Q-learning: distance to the DP's values", _draw_distances),
    _Plot("learning-policy", "learning", "Q-learning: the learned policy against the DP's", _draw_learned_policies),
)
