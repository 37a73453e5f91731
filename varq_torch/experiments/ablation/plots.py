"""This module draws an ablation's plots. The caller sets matplotlib's `RC_PARAMS`, and renders the figures."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from varq_torch.experiments.ablation.analysis import Cell, mean_interval
from varq_torch.experiments.ablation.trial import SAVED_LEVELS, OptimumCurves
from varq_torch.experiments.display import COLOURS, PlotStyle, unique

# The variants take these markers in order.
_MARKERS = "osD^v<>P"
# The optimum is drawn in this grey.
_OPTIMUM_COLOUR = "0.78"
# The overview sets at most this many environments side by side.
_MAX_COLUMNS = 4


class Plotter:
    """A plotter draws the cells of one ablation.

    Each variant keeps its colour and marker in every plot, and the marker of its uncalibrated policy is hollow.
    """

    def __init__(self, cells: Sequence[Cell]) -> None:
        self._cells = cells
        self._label = cells[0].objective_label
        self._styles: dict[str, PlotStyle] = {}

        variants = unique(cell.variant for cell in cells)
        for cell in cells:
            index = variants.index(cell.variant)
            style = {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5}
            if cell.is_uncalibrated:
                style["markerfacecolor"] = "white"
            self._styles[cell.policy] = style

    def overview(self) -> Figure:
        """Draw a panel for each environment and level, with every policy's measured objective beside the optimum."""
        policies = list(self._styles)
        envs = unique(cell.env for cell in self._cells)
        alphas = _sorted_alphas(self._cells)
        columns = min(_MAX_COLUMNS, len(envs))
        rows = math.ceil(len(envs) / columns) * len(alphas)
        panel_height = 0.65 + 0.19 * len(policies)
        figure = Figure((1.6 + 2.35 * columns, 0.4 + rows * panel_height), layout="constrained")
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False)

        used_panels = set()
        for cell in self._cells:
            block, column = divmod(envs.index(cell.env), columns)  # A block has a row for each level.
            axes = grid[block * len(alphas) + alphas.index(cell.alpha), column]
            if axes not in used_panels:
                used_panels.add(axes)
                _prepare_overview_panel(axes, cell)

            y = policies.index(cell.policy)
            axes.plot(mean_interval(cell.objectives), [y, y], color=self._colour(cell))
            axes.plot(cell.objectives.mean(), y, **self._styles[cell.policy])

        for axes in grid.flat:
            axes.set_visible(axes in used_panels)
        grid[0, 0].set_yticks(range(len(policies)), policies)
        grid[0, 0].set_ylim(len(policies) - 0.4, -0.6)  # The first policy is at the top.
        caption = f"Measured {self._label}, with its 95% interval.\nRight is better; grey is the optimum."
        figure.supxlabel(caption, size=9)
        return figure

    def environment(self, env: str, optimum: OptimumCurves | None) -> Figure:
        """Draw one environment's objectives and predictions, and for each level its learning curves and returns."""
        cells = [cell for cell in self._cells if cell.env == env]
        alphas = _sorted_alphas(cells)
        figure = Figure((11, 0.6 + 2.9 * (1 + len(alphas))), layout="constrained")
        grid = figure.subplots(1 + len(alphas), 2)

        self._draw_objective_by_level(grid[0, 0], cells, optimum)
        self._draw_predictions(grid[0, 1], cells)
        for alpha, (left, right) in zip(alphas, grid[1:], strict=True):
            trained = [cell for cell in cells if cell.alpha == alpha and not cell.is_uncalibrated]
            self._draw_learning_curves(left, trained)
            self._draw_return_distributions(right, trained)

        names = unique(cell.policy for cell in cells)
        handles = [Line2D([], [], **self._styles[name]) for name in names]
        if optimum is not None:
            names.append("optimum")
            handles.append(Line2D([], [], color=_OPTIMUM_COLOUR, linewidth=4))
        figure.legend(handles, names, loc="outside upper center", ncols=5, frameon=False)
        return figure

    def _colour(self, cell: Cell) -> str:
        return self._styles[cell.policy]["color"]

    def _draw_objective_by_level(self, axes: Axes, cells: Sequence[Cell], optimum: OptimumCurves | None) -> None:
        """Draw each policy's measured objective against α, with the policies at one level set slightly apart."""
        policies = unique(cell.policy for cell in cells)
        alphas = _sorted_alphas(cells)
        margin = 0.04 + 0.1 * (alphas[-1] - alphas[0])
        if optimum is not None:
            _draw_optimum(axes, cells, optimum, margin)

        for cell in cells:
            position = (policies.index(cell.policy) + 0.5) / len(policies) - 0.5  # It lies between −0.5 and 0.5.
            x = cell.alpha + 0.6 * margin * position
            axes.plot([x, x], mean_interval(cell.objectives), color=self._colour(cell))
            axes.plot(x, cell.objectives.mean(), **self._styles[cell.policy])
        axes.set(title=f"{self._label} against α", xlabel="α (marks are nudged apart)", xticks=alphas)
        axes.set_ylabel(f"measured {self._label}")

    def _draw_predictions(self, axes: Axes, cells: Sequence[Cell]) -> None:
        """Draw each seed's predicted objective against its measured one, with the line on which they are equal."""
        for cell in cells:
            predicted = np.array([result.predicted for result in cell.results])
            axes.plot(cell.objectives, predicted, linestyle="", alpha=0.7, **self._styles[cell.policy])

        anchor = float(cells[0].objectives[0])
        axes.axline((anchor, anchor), slope=1, color="0.5", linewidth=0.8, zorder=0)
        axes.set_title("Predicted against measured (above the line: overestimated)")
        axes.set(xlabel=f"measured {self._label}", ylabel=f"predicted {self._label}")

    def _draw_learning_curves(self, axes: Axes, cells: Sequence[Cell]) -> None:
        """Draw each policy's learning curve at one level, as the mean and the range of its seeds."""
        for cell, line_width in zip(cells, _line_widths(len(cells)), strict=True):
            curves = np.array(cell.curves)  # [seeds, points, 2]
            steps = curves[0, :, 0]
            values = curves[:, :, 1]
            colour = self._colour(cell)
            axes.plot(steps, values.mean(axis=0), color=colour, linewidth=line_width)
            axes.fill_between(steps, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.12, linewidth=0)

        optimum = cells[0].optimum
        if optimum is not None:
            axes.axhline(optimum[0], color=_OPTIMUM_COLOUR, linewidth=4, zorder=0)
        axes.set_title(f"Learning at α = {cells[0].alpha:g}: mean and range of seeds")
        axes.set(xlabel="steps", ylabel=f"{self._label}, uncalibrated")

    def _draw_return_distributions(self, axes: Axes, cells: Sequence[Cell]) -> None:
        """Draw the cumulative distribution of each policy's returns at one level, pooled over its seeds."""
        for cell, line_width in zip(cells, _line_widths(len(cells)), strict=True):
            axes.ecdf(np.ravel(cell.return_quantiles), color=self._colour(cell), linewidth=line_width)
        axes.axhline(cells[0].alpha, color="0.5", linestyle=":")
        axes.set_title(f"Returns of the policies for α = {cells[0].alpha:g}")
        axes.set(xlabel="return (VaR is at the dotted line)", ylabel="share of episodes at or below")


def _prepare_overview_panel(axes: Axes, cell: Cell) -> None:
    """Title a panel with the cell's environment and level, and shade the range of the optimum."""
    axes.set_title(f"{cell.env}, α = {cell.alpha:g}")
    axes.locator_params(axis="x", nbins=3)
    axes.margins(x=0.1)
    if cell.optimum is not None:
        axes.axvspan(*cell.optimum, color=_OPTIMUM_COLOUR, linewidth=3)


def _draw_optimum(axes: Axes, cells: Sequence[Cell], optimum: OptimumCurves, margin: float) -> None:
    """Shade the optimum over the cells' range of levels and a `margin` beyond it, and darker at each of the levels."""
    alphas = _sorted_alphas(cells)
    distance_from_range = np.abs(SAVED_LEVELS - np.clip(SAVED_LEVELS, alphas[0], alphas[-1]))
    shown = distance_from_range <= margin
    lower, upper = np.array(optimum)
    axes.fill_between(SAVED_LEVELS[shown], lower[shown], upper[shown], color="0.9", linewidth=1)

    bounds_by_alpha = {cell.alpha: cell.optimum for cell in cells if cell.optimum is not None}
    for alpha, (low, high) in bounds_by_alpha.items():
        x_range = alpha + margin * np.array([-0.35, 0.35])
        axes.fill_between(x_range, low, high, color=_OPTIMUM_COLOUR, linewidth=3)


def _sorted_alphas(cells: Sequence[Cell]) -> list[float]:
    return sorted({cell.alpha for cell in cells})


def _line_widths(count: int) -> np.ndarray:
    """Return widths that make later lines thinner, so that one does not hide another that it ties with."""
    return np.linspace(2.6, 1, count)
