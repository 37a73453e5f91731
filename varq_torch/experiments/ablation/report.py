"""The ablation's tables and figures, and report.html."""

import math
from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from varq_torch.experiments.ablation.analysis import LEAST_SEEDS, Cell, Comparison, interval
from varq_torch.experiments.ablation.plan import Trial
from varq_torch.experiments.ablation.trial import LEVELS
from varq_torch.experiments.display import COLOURS, STYLE, png, short_number
from varq_torch.experiments.page import Table, image, page, table

_MARKERS = "osD^v<>P"
_OPTIMUM = "0.78"
_METHOD = f"""<p>VaR is the α-quantile of the return, and CVaR the mean of its worst share α. Both are
measured on fresh episodes; higher is better. A policy wins or
loses only where the 95% interval of the difference, paired by seed, excludes zero, and only with at least
{LEAST_SEEDS} seeds. A tie means that these seeds cannot tell the two apart. Intervals are not corrected for the number
of comparisons.</p>
<p>The level gap is the extra risk against the optimum: a policy with a gap of 0.02 earns the optimal VaR of α − 0.02.
Calibration counts the extra episodes that a policy may spend on choosing its first target and way to act.
W1 is the area between the learned quantile function at the start and the exact one, where the model is known. IQN
learns the values of its Markov policy, so its W1 also holds what that policy gives up.</p>"""


def results_table(cells: Sequence[Cell]) -> Table:
    rows = []
    for cell in cells:
        first = cell.rows[0]
        var = cell.of("objective")
        spread = _span(*interval(var)) if len(var) > 1 else ""
        optimum = "" if first["lower"] is None else _span(first["lower"], first["upper"])
        gaps = "" if first["level_gap"] is None else _gaps(cell)
        mean = short_number(var.mean())
        calibration = f"{first['calibration_episodes']:,}"
        distances = [row["w1"] for row in cell.rows if row["w1"] is not None]
        w1 = short_number(float(np.mean(distances))) if distances else ""
        rows.append([cell.env, f"{cell.alpha:g}", cell.policy, mean, spread, optimum, gaps, w1, calibration])
    label = cells[0].label if cells else ""
    return ["Environment", "α", "Policy", label, "95% interval", "Optimum", "Level gap", "W1", "Calibration"], rows


def tally_table(comparisons: Sequence[Comparison]) -> Table:
    """Each pair's verdicts, counted over environments and levels."""
    counts: dict[tuple[str, str], Counter[str]] = {}
    for each in comparisons:
        counts.setdefault((each.policy, each.against), Counter())[each.verdict] += 1
    verdicts = ["wins", "ties", "loses", *{each.verdict for each in comparisons} & {"too few seeds"}]
    rows = [[*pair, *(str(count[verdict]) for verdict in verdicts)] for pair, count in counts.items()]
    return ["Policy", "Against", *map(str.capitalize, verdicts)], rows


def differences_table(comparisons: Sequence[Comparison]) -> Table:
    rows = []
    for each in sorted(comparisons, key=lambda each: each.alpha):
        difference = short_number(each.difference)
        spread = _span(each.low, each.high)
        rows.append([f"{each.alpha:g}", each.policy, each.against, str(each.seeds), difference, spread, each.verdict])
    return ["α", "Policy", "Against", "Seeds", "Difference", "95% interval", "Verdict"], rows


def _gaps(cell: Cell) -> str:
    return " to ".join(dict.fromkeys(f"{cell.of(name).mean():.3f}" for name in ("level_gap", "level_gap_upper")))


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys((short_number(low), short_number(high))))


class Figures:
    """Each policy keeps its colour and marker in every figure. Its uncalibrated form is hollow."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        self._cells = cells
        self._label = cells[0].label
        variants = list(dict.fromkeys(cell.rows[0]["variant"] for cell in cells))
        self._looks: dict[str, dict[str, Any]] = {}
        for cell in cells:
            number = variants.index(cell.rows[0]["variant"])
            look = {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}
            self._looks[cell.policy] = look | {"markersize": 5} | ({} if cell.curves else {"markerfacecolor": "white"})

    @matplotlib.rc_context(STYLE)
    def overview(self) -> bytes:
        """A panel for each environment and α: every policy's VaR beside the optimum."""
        policies = list(self._looks)
        (envs, alphas) = (_distinct(self._cells, name) for name in ("env", "alpha"))
        columns = min(4, len(envs))
        rows = math.ceil(len(envs) / columns) * len(alphas)
        figure = Figure((1.6 + 2.35 * columns, 0.4 + rows * (0.65 + 0.19 * len(policies))), layout="constrained")
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
        for cell in self._cells:
            block, column = divmod(envs.index(cell.env), columns)
            axes = grid[block * len(alphas) + alphas.index(cell.alpha), column]
            var = cell.of("objective")
            if not axes.get_title():
                axes.set_title(f"{cell.env}, α = {cell.alpha:g}")
                axes.locator_params(axis="x", nbins=3)
                axes.margins(x=0.1)
                if (first := cell.rows[0])["lower"] is not None:
                    axes.axvspan(first["lower"], first["upper"], color=_OPTIMUM, linewidth=3)
            place = policies.index(cell.policy)
            look = self._looks[cell.policy]
            axes.plot(interval(var), [place, place], color=look["color"])
            axes.plot(var.mean(), place, **look)
        for axes in grid.flat:
            axes.set_visible(bool(axes.get_title()))
        grid[0, 0].set_yticks(range(len(policies)), policies)
        grid[0, 0].set_ylim(len(policies) - 0.4, -0.6)
        figure.supxlabel(
            f"Measured {self._label}, with its 95% interval.\nRight is better; grey is the optimum.", size=9
        )
        return png(figure)

    @matplotlib.rc_context(STYLE)
    def environment(self, env: str, optimum: list[list[float]] | None) -> bytes:
        cells = [cell for cell in self._cells if cell.env == env]
        alphas = _distinct(cells, "alpha")
        figure = Figure((11, 0.6 + 2.9 * (1 + len(alphas))), layout="constrained")
        grid = figure.subplots(1 + len(alphas), 2)
        self._against_alpha(grid[0, 0], cells, optimum)
        self._predictions(grid[0, 1], cells)
        for alpha, (left, right) in zip(alphas, grid[1:], strict=True):
            trained = [cell for cell in cells if cell.alpha == alpha and cell.curves]
            self._learning(left, trained)
            self._distributions(right, trained)
        names = _distinct(cells, "policy")
        handles = [Line2D([], [], **self._looks[name]) for name in names]
        if optimum:
            names = [*names, "optimum"]
            handles = [*handles, Line2D([], [], color=_OPTIMUM, linewidth=4)]
        figure.legend(handles, names, loc="outside upper center", ncols=5, frameon=False)
        return png(figure)

    def _against_alpha(self, axes: Axes, cells: list[Cell], optimum: list[list[float]] | None) -> None:
        policies = _distinct(cells, "policy")
        alphas = _distinct(cells, "alpha")
        margin = 0.04 + 0.1 * (alphas[-1] - alphas[0])
        if optimum:
            shown = np.abs(LEVELS - np.clip(LEVELS, *(alphas[0], alphas[-1]))) <= margin
            axes.fill_between(LEVELS[shown], *np.array(optimum)[:, shown], color="0.9", linewidth=1)
            for alpha, first in {cell.alpha: cell.rows[0] for cell in cells}.items():
                across = alpha + margin * np.array([-0.35, 0.35])
                axes.fill_between(across, first["lower"], first["upper"], color=_OPTIMUM, linewidth=3)
        for cell in cells:
            x = cell.alpha + 0.6 * margin * ((policies.index(cell.policy) + 0.5) / len(policies) - 0.5)
            axes.plot([x, x], interval(cell.of("objective")), color=self._looks[cell.policy]["color"])
            axes.plot(x, cell.of("objective").mean(), **self._looks[cell.policy])
        axes.set(title=f"{self._label} against α", xlabel="α (marks are nudged apart)", xticks=alphas)
        axes.set(ylabel=f"measured {self._label}")

    def _predictions(self, axes: Axes, cells: list[Cell]) -> None:
        for cell in cells:
            axes.plot(cell.of("objective"), cell.of("predicted"), linestyle="", alpha=0.7, **self._looks[cell.policy])
        middle = float(cells[0].of("objective")[0])
        axes.axline((middle, middle), slope=1, color="0.5", linewidth=0.8, zorder=0)
        axes.set(title="Predicted against measured (above the line: overestimated)", xlabel=f"measured {self._label}")
        axes.set(ylabel=f"predicted {self._label}")

    def _learning(self, axes: Axes, cells: list[Cell]) -> None:
        for cell, width in zip(cells, _widths(cells), strict=True):
            (steps, values) = np.array(cell.curves).transpose(2, 0, 1)
            colour = self._looks[cell.policy]["color"]
            axes.plot(steps[0], values.mean(axis=0), color=colour, linewidth=width)
            axes.fill_between(steps[0], values.min(axis=0), values.max(axis=0), color=colour, alpha=0.12, linewidth=0)
        if (lower := cells[0].rows[0]["lower"]) is not None:
            axes.axhline(lower, color=_OPTIMUM, linewidth=4, zorder=0)
        axes.set(title=f"Learning at α = {cells[0].alpha:g}: mean and range of seeds", xlabel="steps")
        axes.set(ylabel=f"{self._label}, uncalibrated")

    def _distributions(self, axes: Axes, cells: list[Cell]) -> None:
        for cell, width in zip(cells, _widths(cells), strict=True):
            axes.ecdf(np.ravel(cell.returns), color=self._looks[cell.policy]["color"], linewidth=width)
        axes.axhline(cells[0].alpha, color="0.5", linestyle=":")
        axes.set(title=f"Returns of the policies for α = {cells[0].alpha:g}")
        axes.set(xlabel="return (VaR is at the dotted line)", ylabel="share of episodes at or below")


def _distinct(cells: Sequence[Cell], name: str) -> list[Any]:
    values = list(dict.fromkeys(getattr(cell, name) for cell in cells))
    return sorted(values) if name == "alpha" else values


def _widths(cells: Sequence[Cell]) -> np.ndarray:
    """Later lines are thinner, so that one does not hide another that it ties with."""
    return np.linspace(2.6, 1, len(cells))


def render_page(
    results: dict[Trial, dict[str, Any]],
    cells: Sequence[Cell],
    comparisons: Sequence[Comparison],
    variants: dict[str, dict[str, Any]],
    failed: Sequence[str],
    overview: bytes,
) -> str:
    parts = [*(f'<p class="failed">Failed: {escape(failure)}</p>' for failure in failed), _METHOD]
    parts += [_table(tally_table(comparisons)), image(overview, "Each policy's VaR beside the optimum")]
    figures = Figures(cells)
    for env, trial in {trial.env: trial for trial in results}.items():
        discounting = trial.problem.discounting
        recipe = trial.recipe
        facts = (
            f"γ = {discounting.gamma:g}, horizon {discounting.horizon}, {recipe.play.episodes:,} test episodes a seed."
        )
        header, rows = results_table([cell for cell in cells if cell.env == env])
        parts += [
            f"<h2>{escape(env)}</h2><p>{facts}</p>",
            _table((header[1:], [row[1:] for row in rows])),
            image(figures.environment(env, results[trial]["optimum"]), f"{env}: VaR, predictions, learning, returns"),
            _table(differences_table([each for each in comparisons if each.env == env])),
        ]
    described = [[name, ", ".join(f"{key} = {value}" for key, value in own.items())] for name, own in variants.items()]
    parts += ["<h2>Variants</h2><p>Other settings are the defaults, and are in each trial's run.json.</p>"]
    return page("Ablation report", [*parts, _table((["Variant", "Settings"], described))])


def _table(content: Table) -> str:
    header, rows = content
    verdicts = [(number, row[-1]) for number, row in enumerate(rows) if header[-1] == "Verdict"]
    return table(content, {(number, len(header) - 1): each for number, each in verdicts if each in ("wins", "loses")})
