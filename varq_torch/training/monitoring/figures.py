"""The pictures that a run sends to TensorBoard."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from varq_torch.evaluation.report import Report
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.spaces.observations import position_names
from varq_torch.support.returns import Distribution
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.reference import Optimum

_MOST_LINES = 10


def quantile_figure(learned: Distribution, optimum: Optimum | None, alpha: float) -> Figure:
    figure, axes = _figure("Best VaR at the start", "level α", "VaR of the return")
    levels = (np.arange(500) + 0.5) / 500
    if optimum:
        lower, upper = ([bound.var(level) for level in levels] for bound in (optimum.lower, optimum.upper))
        axes.fill_between(levels, lower, upper, color="0.75", linewidth=4, label="exact (DP bounds)")
    axes.plot(levels, [learned.var(level) for level in levels], color="C0", label="learned")
    axes.axvline(alpha, color="C3", linestyle=":", label=f"α = {alpha:g}")
    axes.legend()
    return figure


def returns_figure(returns: np.ndarray, report: Report) -> Figure:
    figure, axes = _figure(f"Returns of {len(returns):,} fresh episodes", "return", "share of episodes")
    low = returns.min()
    high = returns.max()
    margin = max(0.02 * (high - low), 1e-6 * abs(high)) or 0.5  # equal returns still need bins of some width
    weights = np.full(len(returns), 1 / len(returns))
    axes.hist(returns, bins=60, range=(low - margin, high + margin), weights=weights, color="C0")
    for value, name, colour, style in (
        (report.var, f"VaR at {report.alpha:g}", "C3", "-"),
        (report.mean, "mean", "0.3", "--"),
    ):
        if value is not None:
            axes.axvline(value, color=colour, linestyle=style, label=f"{name}: {value:.4g}")
    axes.legend()
    return figure


def actions_figure(actions: np.ndarray, mdp: TabularMDP) -> Figure:
    """`actions` is [states, J]. Terminal states are left blank."""
    figure, axes = _figure("Greedy action at the first step", "level α", "state")
    shown = np.ma.masked_array(actions, np.broadcast_to(mdp.terminal[:, None], actions.shape))
    image = axes.imshow(
        shown,
        cmap=colormaps["turbo" if mdp.actions > 4 else "viridis"].resampled(mdp.actions),
        vmin=-0.5,
        vmax=mdp.actions - 0.5,
        extent=(0, 1, -0.5, mdp.states - 0.5),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    bar = figure.colorbar(image, label="action")
    for axis, ids in ((axes.yaxis, mdp.state_ids), (bar.ax.yaxis, mdp.action_ids)):
        axis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
        axis.set_major_formatter(_id_formatter(ids))
    return figure


def amounts_figure(numbers: np.ndarray, levels: np.ndarray | None, actions: ContinuousActions) -> Figure:
    """`numbers` is [J, width]. Without `levels` the cells are shortfalls."""
    across = "cell, from the least shortfall" if levels is None else "level α"
    figure, axes = _figure("Action at the first step", across, "action")
    places = np.arange(len(numbers)) if levels is None else levels
    for column, name in zip(numbers.T[:_MOST_LINES], position_names(actions.space, "action"), strict=False):
        axes.plot(places, column, marker=".", label=name.replace("$", r"\$"))
    low = actions.low[:_MOST_LINES].min()
    high = actions.high[:_MOST_LINES].max()
    margin = 0.03 * (high - low) or 1
    axes.set(xscale="linear" if levels is None else "log", ylim=(low - margin, high + margin))
    axes.legend(fontsize="small", ncols=1 + actions.width // 6)
    return figure


def _id_formatter(ids: np.ndarray) -> FuncFormatter:
    # An unescaped dollar sign would make matplotlib read the id as a formula.
    return FuncFormatter(lambda tick, _: str(ids[int(tick)]).replace("$", r"\$") if 0 <= tick < len(ids) else "")


def _figure(title: str, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    return figure, figure.subplots(subplot_kw={"title": title, "xlabel": x, "ylabel": y})
