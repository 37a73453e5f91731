"""`varq frontier`: what each level costs."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from varq_torch.config.keywords import several, show_keywords
from varq_torch.config.settings import FrontierKeywords, FrontierSettings, SolveSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.measurer import Measurement, measure
from varq_torch.evaluation.risks import RISKS, VaR
from varq_torch.evaluation.solved.methods import Method
from varq_torch.evaluation.solved.shortfall import ShortfallMethod
from varq_torch.experiments.display import COLOURS, STYLE, Row, distinct, markdown, png, short_number, write_rows
from varq_torch.experiments.results_folder import results_folder
from varq_torch.support.errors import InputError
from varq_torch.support.files import write_file
from varq_torch.support.progress import stage
from varq_torch.support.returns import Distribution

if TYPE_CHECKING:
    from varq_torch.api.run import Run

_OF_A_MODEL = ("risk", "env_kwargs", "start", "outcome", "gamma", "horizon")
_PLACES = ("env", "test_env", "test_env_kwargs")
_FIGURES = ("var", "var_lower_bound", "cvar", "cvar_lower_bound", "mean", "episodes")
_FILES = ("frontier.csv", "frontier.png", "limits.csv", "limits.png")
_PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 99)
NEUTRAL = "risk-neutral"
_MARKS: dict[str, dict[str, Any]] = {
    "var": {"label": "VaR", "marker": "^"},
    "cvar": {"label": "CVaR", "marker": "s"},
    "mean": {"label": "Mean", "marker": "o", "markerfacecolor": "white"},
}
_BINS = 70


@dataclass(frozen=True)
class Frontier:
    out: str
    csv: str
    figure: str
    rows: list[Row]  # those of the CSV file
    table: str  # Markdown
    # The mean against the limit, for runs that can keep one.
    limits_csv: str | None = None
    limits_figure: str | None = None
    limits_rows: list[Row] | None = None
    limits_table: str | None = None


class _Point(NamedTuple):
    policy: str
    alpha: float
    play: Callable[[], Measurement]


def frontier(
    *runs: "Run | str | os.PathLike[str]", progress: bool = False, **settings: Unpack[FrontierKeywords]
) -> Frontier:
    """Measure each level's policy, of `runs` or solved for `env`. The keywords are the flags of `varq frontier`.

    Each of `runs` is a run or its folder. `progress` shows progress bars on standard error. The result has `rows`, a
    Markdown `table`, and the paths `csv` and `figure`.

    Examples:
        >>> import varq_torch
        >>> result = varq_torch.frontier(env="ruin", alpha=0.4, risk="var", horizon=5, episodes=1000)
        >>> [(row["policy"], round(row["var"], 2)) for row in result.rows]
        [('best VaR', 1.39), ('risk-neutral', 1.39)]
    """
    checked = FrontierSettings.of(**settings)
    alphas = sorted(set(several(checked.alpha)))
    if checked.episodes == 0:
        raise InputError("A frontier needs at least one episode to measure on.")
    problem, points, curve = _of_runs(runs, alphas, checked) if runs else (*_of_model(alphas, checked), list)
    if problem.model and NEUTRAL not in {point.policy for point in points}:
        points += _solved(NEUTRAL, Method(problem, SolveSettings(method="mean")), VaR, problem, alphas, checked)
    with results_folder(checked.out, "frontier", _FILES) as out:
        result = _measured(problem.name, points, out, progress)
        with stage("Trying limits", progress and bool(runs)):
            limited: list[Row] = curve()
        return _with_limits(result, limited) if limited else result


def _measured(title: str, points: list[_Point], out: Path, progress: bool) -> Frontier:
    """Measure each point, and write the table and the picture."""
    rows: list[Row] = []
    samples = []
    with stage("Measuring", progress, len(points)) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The values (over|under)estimate")  # only what is measured is shown
        for point in sorted(points, key=lambda point: point.alpha):
            measured = point.play()
            figures = measured.figures
            sample = Distribution.of(measured.returns)
            row = {"alpha": point.alpha, "policy": point.policy} | {name: figures[name] for name in _FIGURES}
            rows.append(row | {f"percentile_{each}": sample.var(each / 100) for each in _PERCENTILES})
            samples.append(sample)
            advance(len(rows))
    write_rows(out / "frontier.csv", rows)
    write_file(out / "frontier.png", draw_frontier(title, rows, samples))
    shown = ("var", "cvar", "mean", "percentile_1", "percentile_50", "percentile_99")
    lines = [[f"{row['alpha']:g}", row["policy"], *(short_number(row[name]) for name in shown)] for row in rows]
    table = markdown(["α", "Policy", "VaR", "CVaR", "Mean", "1%", "Median", "99%"], lines)
    return Frontier(str(out), str(out / "frontier.csv"), str(out / "frontier.png"), rows, table)


def _with_limits(result: Frontier, rows: list[Row]) -> Frontier:
    from varq_torch.experiments.limit_curve import draw_limits, limit_table

    csv = Path(result.out, "limits.csv")
    figure = Path(result.out, "limits.png")
    write_rows(csv, rows)
    write_file(figure, draw_limits(rows))
    table = markdown(*limit_table(rows))
    return replace(result, limits_csv=str(csv), limits_figure=str(figure), limits_rows=rows, limits_table=table)


show_keywords(frontier, FrontierSettings)


def _of_model(alphas: list[float], settings: FrontierSettings) -> tuple[Problem, list[_Point]]:
    if settings.env is None or settings.model or settings.algo or settings.acting or settings.limits:
        raise InputError(
            "Name one or more runs, or a known model with --env. --model, --algo, --acting and --limits are for runs."
        )
    solving = SolveSettings(env=settings.env, **{name: getattr(settings, name) for name in _OF_A_MODEL[1:]})
    problem = make_problem(solving)
    points = []
    for name in dict.fromkeys(several(settings.risk) if settings.risk else RISKS):
        method = (ShortfallMethod if name == "cvar" else Method)(problem, solving)
        points += _solved(f"best {RISKS[name].label}", method, RISKS[name], problem, alphas, settings)
    return problem, points


def _solved(
    name: str, method: Any, kind: Any, problem: Problem, alphas: list[float], settings: FrontierSettings
) -> list[_Point]:
    measured = problem.test or problem  # where the runs beside it are

    def play(alpha: float) -> Measurement:
        player = method.player(kind(alpha))[0]
        episodes = settings.episodes or measured.measured_episodes()
        with problem.playing():
            return measure(measured, player, kind(alpha), None, episodes, settings.seed, [])

    return [_Point(name, alpha, partial(play, alpha)) for alpha in alphas]


def _of_runs(
    runs: tuple[Any, ...], alphas: list[float], settings: FrontierSettings
) -> tuple[Problem, list[_Point], Callable[[], list[Row]]]:
    """Also what gives the rows of the mean against the limit."""
    from varq_torch.api.evaluate import reopened  # a model needs no torch
    from varq_torch.api.load import load
    from varq_torch.api.run import Run, agent_of
    from varq_torch.experiments.limit_curve import limit_rows, takes_a_limit
    from varq_torch.training.devices import seeded_torch
    from varq_torch.training.parts import Parts
    from varq_torch.training.storage.runs import read_plan

    if idle := [name for name in _OF_A_MODEL if getattr(settings, name) is not None]:
        raise InputError(f"--{idle[0].replace('_', '-')} is for a model. A run brings its own.")

    def opened(run: Any) -> Run:
        places = {name: given for name, given in settings.given().items() if name in _PLACES}
        if isinstance(run, Run):
            if not (agent_of(run).problem.pool or agent_of(run).problem.record):
                places.pop("env", None)  # it holds its model
            return reopened(run, places) if places else run
        return load(run, **Parts.of(settings).used_by(read_plan(Path(run))[1]).given(), **places)

    def play(agent: Any, alpha: float) -> Measurement:
        with agent.problem.playing(), seeded_torch(agent.recipe):
            return agent.measure(agent.risk(alpha), episodes, settings.seed)[1]

    agents = [agent_of(opened(run)) for run in runs]
    points = list[_Point]()
    first = agents[0].problem
    limited = {}
    episodes = settings.episodes or max(agent.default_episodes() for agent in agents) or 2000
    for agent in agents:
        recipe = agent.recipe
        problem = agent.problem
        same = not first.model or first.model.same_as(problem.model)
        facts = [
            (each.describe(), each.pool and each.pool.arguments, each.interface.observation_space)
            for each in (problem, first)
        ]
        if facts[0] != facts[1] or not same:
            raise InputError(f"{agent.directory} is for another problem than {agents[0].directory}.")
        if not (problem.test.playable if problem.test else problem.playable and not problem.record):
            raise InputError(f"To measure {agent.directory}, pass its environment again: --env, or env= in Python.")
        algorithm = "IQN, " if recipe.learning.algo == "iqn" else ""
        name = f"{agent.directory.name} ({algorithm}{agent.risk(recipe.alpha).label})"
        taken = {point.policy for point in points}
        name = NEUTRAL if recipe.learning.distortion == "neutral" and NEUTRAL not in taken else name
        name = str(agent.directory) if name in taken else name
        for alpha in [recipe.alpha] if recipe.for_one_alpha else alphas:
            points.append(_Point(name, alpha, partial(play, agent, alpha)))
        if takes_a_limit(agent) and settings.limits != ():
            limited[name] = agent
    limits = None if settings.limits is None else several(settings.limits)
    asked = agents[0].recipe.alpha, episodes, settings.seed, limits
    return first, points, lambda: [row for name, agent in limited.items() for row in limit_rows(name, agent, *asked)]


@matplotlib.rc_context(STYLE)
def draw_frontier(title: str, rows: Sequence[Row], samples: Sequence[Distribution]) -> bytes:
    alphas = distinct(rows, "alpha")
    colours = dict(zip(distinct(rows, "policy"), cycle(COLOURS))) | {NEUTRAL: "0.45"}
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
            for column, (name, mark) in enumerate(_MARKS.items()):
                axes.plot(row[name], -place - 0.13, color="black", linestyle="", markersize=5, **mark)
                text = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "ha": "right"}
                offset = (52 * (column + 1), -3)
                axes.annotate(short_number(row[name]), (1, 0.15 - place), offset, **text)
                if not place and axes is panels[0]:
                    axes.annotate(mark["label"], (1, 0.95), offset, weight="bold", annotation_clip=False, **text)
        axes.set_yticks(0.15 - np.arange(len(own)), [row["policy"] for row, _ in own])
        axes.set_ylim(0.65 - len(own), 0.7)
        axes.set_title(f"α = {alpha:g}", loc="left", weight="bold")
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
    panels[-1].set_xlabel(
        "Return. A bar's height is the square root of its share, and the end bars hold all beyond them."
    )
    figure.legend(handles=panels[0].lines[: len(_MARKS)], loc="outside upper right", ncols=3, frameon=False)
    figure.suptitle(f"{title}: what each level costs", x=0.01, ha="left", size=11)
    return png(figure)
