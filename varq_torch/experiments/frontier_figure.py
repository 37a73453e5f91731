"""The frontier's figure: a panel for each level, and in it each policy's returns."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from varq_torch.experiments.plots import COLOURS, STYLE, png
from varq_torch.experiments.tables import Row, short_number
from varq_torch.support.returns import Distribution

NEUTRAL = "risk-neutral"
_MARKS = {"var": ("VaR", "^"), "cvar": ("CVaR", "s"), "mean": ("Mean", "o")}
_BINS = 70


@matplotlib.rc_context(STYLE)
def draw_frontier(title: str, rows: Sequence[Row], samples: Sequence[Distribution]) -> bytes:
    alphas, policies = (list(dict.fromkeys(row[name] for row in rows)) for name in ("alpha", "policy"))
    colours = {
        name: "0.45" if name == NEUTRAL else COLOURS[place % len(COLOURS)] for place, name in enumerate(policies)
    }
    low = min(min(row["cvar"], row["mean"], row["percentile_5"]) for row in rows)
    high = max(max(row["var"], row["mean"], row["percentile_99"]) for row in rows)
    margin = 0.04 * (high - low) or 0.01 * abs(high) or 1
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    counts = [sum(row["alpha"] == alpha for row in rows) for alpha in alphas]
    figure = Figure((9.5, 1.2 + 0.42 * len(rows) + 0.3 * len(alphas)), layout="constrained")
    panels = figure.subplots(len(alphas), sharex=True, squeeze=False, height_ratios=counts)[:, 0]
    for alpha, axes in zip(alphas, panels, strict=True):
        own = [(row, sample) for row, sample in zip(rows, samples, strict=True) if row["alpha"] == alpha]
        for place, (row, sample) in enumerate(own):
            shares = np.histogram(np.clip(sample.values, edges[0], edges[-1]), edges)[0]
            tall = 0.62 * np.sqrt(shares / shares.max())
            axes.stairs(tall - place, edges, baseline=-place, fill=True, color=colours[row["policy"]], alpha=0.55)
            for column, (name, (label, marker)) in enumerate(_MARKS.items()):
                axes.plot(
                    row[name],
                    -place - 0.13,
                    marker,
                    color="black",
                    markersize=5,
                    markerfacecolor="white" if name == "mean" else "black",
                )
                text = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "ha": "right"}
                offset = (52 * (column + 1), -3)
                axes.annotate(short_number(row[name]), (1, 0.15 - place), offset, **text)
                if not place and axes is panels[0]:
                    axes.annotate(label, (1, 0.95), offset, weight="bold", annotation_clip=False, **text)
        axes.set_yticks(0.15 - np.arange(len(own)), [row["policy"] for row, _ in own])
        axes.set_ylim(0.65 - len(own), 0.7)
        axes.set_title(f"α = {alpha:g}", loc="left", weight="bold")
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
    panels[-1].set_xlabel(
        "Return. A bar's height is the square root of its share, and the end bars hold all beyond them."
    )
    handles = [
        Line2D(
            [], [], color="black", marker=marker, linestyle="", markerfacecolor="white" if name == "mean" else "black"
        )
        for name, (_, marker) in _MARKS.items()
    ]
    figure.legend(handles, [label for label, _ in _MARKS.values()], loc="outside upper right", ncols=3, frameon=False)
    figure.suptitle(f"{title}: what each level costs", x=0.01, ha="left", size=11)
    return png(figure)
