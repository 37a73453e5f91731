"""This module turns a frontier's measurements into its rows, its table and its plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Self

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.experiments.display import (
    BASELINE_COLOUR,
    COLOURS,
    RC_PARAMS,
    PlotStyle,
    Table,
    png,
    short_number,
    unique,
)
from varq_torch.support.returns import Distribution
from varq_torch.support.types import JsonObject

# This is the name of the policy that maximises the mean.
RISK_NEUTRAL = "risk-neutral"

# frontier.csv has a column for each of these percentiles of the return.
_PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 99)

# The plot marks VaR, CVaR and the mean under each histogram, in this order.
_MARKER_STYLES: tuple[PlotStyle, ...] = (
    {"label": "VaR", "marker": "^"},
    {"label": "CVaR", "marker": "s"},
    {"label": "Mean", "marker": "o", "markerfacecolor": "white"},
)

_HISTOGRAM_BINS = 70
# The tallest bar takes this share of the distance between two policies' rows.
_HISTOGRAM_HEIGHT = 0.62
# The columns of numbers to the right of the plot are this many points wide.
_COLUMN_WIDTH = 52


@dataclass(frozen=True)
class FrontierPoint:
    """A point of the frontier is one policy for one level, with what was measured for it at that level."""

    alpha: float
    policy: str
    var: float
    var_lower_bound: float | None
    cvar: float
    cvar_lower_bound: float | None
    mean: float
    episodes: int
    returns: Distribution

    @classmethod
    def from_measurement(cls, policy: str, alpha: float, measurement: Measurement) -> Self:
        """Return the point of the policy with this name."""
        metrics = measurement.metrics
        return cls(
            alpha=alpha,
            policy=policy,
            var=metrics["var"],
            var_lower_bound=metrics["var_lower_bound"],
            cvar=metrics["cvar"],
            cvar_lower_bound=metrics["cvar_lower_bound"],
            mean=metrics["mean"],
            episodes=metrics["episodes"],
            returns=Distribution.of(measurement.returns),
        )

    def percentile(self, percent: int) -> float:
        return self.returns.var(percent / 100)

    def to_dict(self) -> JsonObject:
        """Return the point's row of frontier.csv."""
        row: JsonObject = {
            "alpha": self.alpha,
            "policy": self.policy,
            "var": self.var,
            "var_lower_bound": self.var_lower_bound,
            "cvar": self.cvar,
            "cvar_lower_bound": self.cvar_lower_bound,
            "mean": self.mean,
            "episodes": self.episodes,
        }
        for percent in _PERCENTILES:
            row[f"percentile_{percent}"] = self.percentile(percent)
        return row


def frontier_table(points: Sequence[FrontierPoint]) -> Table:
    """Return a table with each point's VaR, CVaR and mean, and three percentiles of its returns."""
    rows = []
    for point in points:
        numbers = [point.var, point.cvar, point.mean, point.percentile(1), point.percentile(50), point.percentile(99)]
        rows.append([f"{point.alpha:g}", point.policy, *map(short_number, numbers)])
    return Table(["α", "Policy", "VaR", "CVaR", "Mean", "1%", "Median", "99%"], rows)


@matplotlib.rc_context(RC_PARAMS)
def draw_frontier(title: str, points: Sequence[FrontierPoint]) -> bytes:
    """Draw a panel for each level, with a histogram of each policy's returns, and return the PNG."""
    colours = dict(zip(unique(point.policy for point in points), cycle(COLOURS)))
    colours[RISK_NEUTRAL] = BASELINE_COLOUR
    bin_edges = _bin_edges(points)

    alphas = unique(point.alpha for point in points)
    groups = [[point for point in points if point.alpha == alpha] for alpha in alphas]
    height = 1.2 + 0.42 * len(points) + 0.3 * len(alphas)
    figure = Figure((9.5, height), layout="constrained")
    grid = figure.subplots(len(alphas), sharex=True, squeeze=False, height_ratios=[len(group) for group in groups])
    panels = grid[:, 0]

    for axes, group in zip(panels, groups, strict=True):
        for row, point in enumerate(group):
            _draw_point(axes, point, -row, bin_edges, colours[point.policy])
        _label_panel(axes, group)

    for column, style in enumerate(_MARKER_STYLES):
        _write_in_column(panels[0], column, 0.95, style["label"], {"weight": "bold", "annotation_clip": False})
    panels[-1].set_xlabel(
        "Return. A bar's height is the square root of its share, and the end bars hold all beyond them."
    )
    marker_lines = panels[0].lines[: len(_MARKER_STYLES)]
    figure.legend(handles=marker_lines, loc="outside upper right", ncols=3, frameon=False)
    figure.suptitle(f"{title}: what each level costs", x=0.01, ha="left", size=11)
    return png(figure)


def _bin_edges(points: Sequence[FrontierPoint]) -> np.ndarray:
    """Return the bins that all histograms share. They cover every marker, and most of every policy's returns."""
    low = min(min(point.cvar, point.mean, point.percentile(5)) for point in points)
    high = max(max(point.var, point.mean, point.percentile(99)) for point in points)

    margin = 0.04 * (high - low)
    if margin == 0:  # All the returns are equal.
        margin = 0.01 * abs(high)
    if margin == 0:
        margin = 1
    return np.linspace(low - margin, high + margin, _HISTOGRAM_BINS + 1)


def _draw_point(axes: Axes, point: FrontierPoint, y: int, bin_edges: np.ndarray, colour: str) -> None:
    """Draw one policy's histogram on the baseline `y`, with its markers below it and their numbers to the right."""
    clipped_returns = np.clip(point.returns.values, bin_edges[0], bin_edges[-1])
    counts, _ = np.histogram(clipped_returns, bin_edges)
    heights = _HISTOGRAM_HEIGHT * np.sqrt(counts / counts.max())  # The root keeps rare returns visible.
    axes.stairs(heights + y, bin_edges, baseline=y, fill=True, color=colour, alpha=0.55)

    for column, value in enumerate((point.var, point.cvar, point.mean)):
        axes.plot(value, y - 0.13, color="black", linestyle="", markersize=5, **_MARKER_STYLES[column])
        _write_in_column(axes, column, y + 0.15, short_number(value), {})


def _write_in_column(axes: Axes, column: int, y: float, text: str, style: PlotStyle) -> None:
    """Write right-aligned text at the height `y`, in one of the columns to the right of a panel."""
    axes.annotate(
        text,
        xy=(1, y),
        xytext=(_COLUMN_WIDTH * (column + 1), -3),
        xycoords=axes.get_yaxis_transform(),
        textcoords="offset points",
        ha="right",
        **style,
    )


def _label_panel(axes: Axes, points: Sequence[FrontierPoint]) -> None:
    """Title a panel with its level, and name each of its rows after its policy."""
    axes.set_yticks(0.15 - np.arange(len(points)), [point.policy for point in points])
    axes.set_ylim(0.65 - len(points), 0.7)
    axes.set_title(f"α = {points[0].alpha:g}", loc="left", weight="bold")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
