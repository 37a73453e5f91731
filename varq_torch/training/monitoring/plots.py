"""These functions draw the plots that a run sends to TensorBoard."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from varq_torch.evaluation.report import Report
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.spaces.structure import position_names
from varq_torch.support.returns import Distribution
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.reference import Optimum

# A quantile function is drawn through so many levels.
_CURVE_POINTS = 500

# At most so many dimensions of a continuous action are drawn.
_MOST_LINES = 10


def plot_quantiles(learned: Distribution, optimum: Optimum | None, alpha: float) -> Figure:
    """Plot the learned quantile function at the start, over the bounds on the exact one if those are known."""
    figure, axes = _new_figure("Best VaR at the start", "level α", "VaR of the return")
    levels = (np.arange(_CURVE_POINTS) + 0.5) / _CURVE_POINTS
    if optimum:
        lower = [optimum.lower.var(level) for level in levels]
        upper = [optimum.upper.var(level) for level in levels]
        axes.fill_between(levels, lower, upper, color="0.75", linewidth=4, label="exact (DP bounds)")
    axes.plot(levels, [learned.var(level) for level in levels], color="C0", label="learned")
    axes.axvline(alpha, color="C3", linestyle=":", label=f"α = {alpha:g}")
    axes.legend()
    return figure


def plot_returns(returns: np.ndarray, report: Report) -> Figure:
    """Plot a histogram of the measured returns, with lines at the report's VaR and mean."""
    figure, axes = _new_figure(f"Returns of {len(returns):,} fresh episodes", "return", "share of episodes")
    low = returns.min()
    high = returns.max()
    margin = max(0.02 * (high - low), 1e-6 * abs(high))
    if margin == 0:  # Even if every return is 0, the bins need some width.
        margin = 0.5
    weights = np.full(len(returns), 1 / len(returns))
    axes.hist(returns, bins=60, range=(low - margin, high + margin), weights=weights, color="C0")

    if report.var is not None:
        axes.axvline(report.var, color="C3", linestyle="-", label=f"VaR at {report.alpha:g}: {report.var:.4g}")
    if report.mean is not None:
        axes.axvline(report.mean, color="0.3", linestyle="--", label=f"mean: {report.mean:.4g}")
    axes.legend()
    return figure


def plot_discrete_actions(actions: np.ndarray, mdp: TabularMDP) -> Figure:
    """Plot the greedy `actions` [states, J] as a map of states against levels. Terminal states are left blank."""
    figure, axes = _new_figure("Greedy action at the first step", "level α", "state")
    terminal = np.broadcast_to(mdp.terminal[:, None], actions.shape)
    colormap = colormaps["turbo" if mdp.actions > 4 else "viridis"]
    image = axes.imshow(
        np.ma.masked_array(actions, terminal),
        cmap=colormap.resampled(mdp.actions),
        vmin=-0.5,
        vmax=mdp.actions - 0.5,
        extent=(0, 1, -0.5, mdp.states - 0.5),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    colorbar = figure.colorbar(image, label="action")
    for axis, ids in ((axes.yaxis, mdp.state_ids), (colorbar.ax.yaxis, mdp.action_ids)):
        axis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
        axis.set_major_formatter(_id_formatter(ids))
    return figure


def plot_continuous_actions(greedy: np.ndarray, levels: np.ndarray | None, actions: ContinuousActions) -> Figure:
    """Plot each dimension of the greedy action at the start against the level.

    Args:
        greedy: The action for each cell [J, action dimension], in the user's units.
        levels: The cells' levels [J], or None if the cells hold shortfalls.
        actions: The action space, which gives the names and the limits.
    """
    if levels is None:
        positions = np.arange(len(greedy))
        x_label = "cell, from the least shortfall"
        x_scale = "linear"
    else:
        positions = levels
        x_label = "level α"
        x_scale = "log"

    figure, axes = _new_figure("Action at the first step", x_label, "action")
    names = position_names(actions.space, "action")
    for column, name in zip(greedy.T[:_MOST_LINES], names, strict=False):
        axes.plot(positions, column, marker=".", label=_escape(name))

    low = actions.low[:_MOST_LINES].min()
    high = actions.high[:_MOST_LINES].max()
    margin = 0.03 * (high - low) if high > low else 1
    axes.set(xscale=x_scale, ylim=(low - margin, high + margin))
    axes.legend(fontsize="small", ncols=1 + actions.dimension // 6)
    return figure


def _id_formatter(ids: np.ndarray) -> FuncFormatter:
    """Return a formatter that labels each tick with the user's own id of that state or action."""

    def label(tick: float, _position: int) -> str:
        if 0 <= tick < len(ids):
            return _escape(str(ids[int(tick)]))
        return ""

    return FuncFormatter(label)


def _escape(text: str) -> str:
    """Escape dollar signs, which would make matplotlib read the text as a formula."""
    return text.replace("$", r"\$")


def _new_figure(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"title": title, "xlabel": x_label, "ylabel": y_label})
    return figure, axes
