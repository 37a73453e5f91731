"""`varq reproduce`: run what is not finished yet, then report all that is, as Markdown and figures."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from varq_torch.config.settings import ReproduceSettings
from varq_torch.experiments.display import Row, distinct, markdown, png, write_rows
from varq_torch.experiments.paper import (
    FULL,
    KAPPAS,
    METHODS,
    QUICK,
    SAMPLED,
    TABLE_ALPHA,
    TABLE_ROWS,
    Effort,
    Job,
    run_job,
)
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.files import make_folder, write_file
from varq_torch.support.progress import stage
from varq_torch.support.workers import Failure, run_locally
from varq_torch.tabular.domains import PAPER_DOMAINS

_PARTS = ("table", "levels", "grids", "learning")
_QUICK_NOTE = "Quick mode: the grids are coarse and the episodes few, so expect it to differ from the paper.\n\n"


@dataclass(frozen=True)
class Reproduction:
    out: str
    ran: int
    skipped: int
    failed: list[str]
    table: str | None  # Table 1 in Markdown


def reproduce(settings: ReproduceSettings, progress: bool = False) -> Reproduction:
    for domain in settings.env:
        check_choice("env", domain, PAPER_DOMAINS)
    effort = QUICK if settings.quick else FULL
    folder = settings.out or Path("runs", "paper-quick" if settings.quick else "paper")
    _claim(folder, {"seed": settings.seed, **asdict(effort)})
    jobs = [
        Job(part, domain, effort, settings.seed, kappa)
        for part in _PARTS
        for domain in PAPER_DOMAINS
        for kappa in (KAPPAS if part == "learning" else [None])
    ]
    results = {job: saved for job in jobs if (saved := _saved(folder, job))}
    wanted = settings.part or _PARTS
    domains = settings.env or PAPER_DOMAINS
    asked = [job for job in jobs if job.part in wanted and job.domain in domains]
    waiting = [job for job in asked if job not in results]
    failed: list[str] = []
    with stage("Reproducing", progress, len(waiting)) as advance:
        for done, (job, rows) in enumerate(run_locally(run_job, waiting, settings.workers), start=1):
            if isinstance(rows, Failure):
                failed.append(f"{job.name}: {rows.cause}")
            else:
                write_file(_path(folder, job), json.dumps(rows).encode())
                results[job] = rows
            advance(done)

    parts: dict[str, list[Row]] = {}
    for job in jobs:
        if job in results:
            parts.setdefault(job.part, []).extend(results[job])
    write_report(folder, parts, effort, settings.quick)
    table = table_one(parts["table"]) if "table" in parts else None
    return Reproduction(str(folder), len(waiting) - len(failed), len(asked) - len(waiting), failed, table)


def _claim(folder: Path, settings: dict) -> None:
    """Results of different seeds or efforts must never mix."""
    make_folder(folder)
    stamp = folder / "reproduce.json"
    content = json.dumps(settings).encode()
    if any(folder.iterdir()) and not (stamp.is_file() and stamp.read_bytes() == content):
        raise InputError(f"{folder} holds something else, or results of other settings. Choose another --out.")
    write_file(stamp, content)
    make_folder(folder / "jobs")


def _path(folder: Path, job: Job) -> Path:
    return folder / "jobs" / f"{job.name}.json"


def _saved(folder: Path, job: Job) -> list[Row] | None:
    try:
        return json.loads(_path(folder, job).read_bytes())
    except (OSError, ValueError):
        return None


def write_report(folder: Path, parts: dict[str, list[Row]], effort: Effort, quick: bool) -> None:
    """Write a CSV file for each part, its figures, and report.md."""
    text = "# Q-learning for Quantile MDPs, reproduced\n\n" + (_QUICK_NOTE if quick else "")
    text += f"Each policy is measured on {effort.episodes:,} episodes, with γ = 0.9 and T = 100.\n"
    for part, rows in parts.items():
        write_rows(folder / f"{part}.csv", rows)
        if part == "table":
            text += f"\n## Table 1: VaR at α = {TABLE_ALPHA}, J = {effort.grids[-1]}\n\n{table_one(rows)}"
        for name, (source, title, draw) in _FIGURES.items():
            if source == part:
                _save_panels(folder / f"{name}.png", rows, title, draw)
                text += f"\n## {title}\n\n![{title}]({name}.png)\n"
    write_file(folder / "report.md", text.encode())


def table_one(rows: list[Row]) -> str:
    def cell(method: str, domain: str) -> str:
        (row,) = _where(rows, method=method, domain=domain)
        return f"{row['value']:.2f} ({row['published']:.2f}){'' if row['agrees'] else ' †'}"

    domains = distinct(rows, "domain")
    lines = [
        ["Algorithm 1" if name == "var" else name, *(cell(name, domain) for domain in domains)] for name in TABLE_ROWS
    ]
    note = "\nPublished values are in brackets. † marks a difference beyond rounding and sampling error.\n"
    return markdown(["", *domains], lines) + note


def _draw_levels(axes: Axes, rows: list[Row]) -> None:
    for method, marker in zip(METHODS, "ovs^Dx", strict=True):
        style = {"color": "k", "zorder": 3, "label": "Algorithm 1"} if method == "var" else {"label": method}
        _line(axes, _where(rows, method=method), "alpha", marker=marker, markersize=4, **style)


def _draw_grids(axes: Axes, rows: list[Row]) -> None:
    for number, cells in enumerate(distinct(rows, "quantiles")):
        for bound, line, marker in (("lower", "-", "o"), ("upper", "--", "x")):
            for kind, style in (("bound", {"linestyle": line}), ("policy", {"linestyle": "", "marker": marker})):
                series = _where(rows, quantiles=cells, series=f"{bound} {kind}")
                _line(axes, series, "alpha", color=f"C{number}", label=f"J = {cells}: {bound} {kind}", **style)


def _draw_distance(axes: Axes, rows: list[Row]) -> None:
    for number, ending, line in ((2, "", "-"), (3, SAMPLED, "--")):
        for colour, kappa in enumerate(KAPPAS):
            series = _where(rows, kappa=kappa, series=f"w1{ending}")
            _line(axes, series, "sweep", color=f"C{colour}", linestyle=line, label=f"Algorithm {number}, κ = {kappa:g}")
    axes.set(yscale="log", ylabel="W1")


def _draw_learned(axes: Axes, rows: list[Row]) -> None:
    _line(axes, _where(rows, kappa=rows[0]["kappa"], series="DP policy"), "alpha", color="k", label="DP")
    for number, ending, marker in ((2, "", "+"), (3, SAMPLED, "x")):
        for colour, kappa in enumerate(KAPPAS):
            series = _where(rows, kappa=kappa, series=f"learned policy{ending}")
            style = {"color": f"C{colour}", "linestyle": "", "marker": marker}
            _line(axes, series, "alpha", label=f"Algorithm {number}, κ = {kappa:g}", **style)


_FIGURES = {
    "levels": ("levels", "Every method across levels", _draw_levels),
    "grids": ("grids", "Both bounds and their policies", _draw_grids),
    "learning-w1": ("learning", "Q-learning: distance to the DP's values", _draw_distance),
    "learning-policy": ("learning", "Q-learning: the learned policy against the DP's", _draw_learned),
}


def _save_panels(path: Path, rows: list[Row], title: str, draw: Callable[[Axes, list[Row]], None]) -> None:
    """A panel for each domain, and one more for the legend."""
    domains = distinct(rows, "domain")
    columns = min(4, len(domains) + 1)
    lines = math.ceil((len(domains) + 1) / columns)
    figure = Figure(figsize=(3.6 * columns, 3 * lines + 0.3), layout="constrained")
    figure.suptitle(title)
    for place, domain in enumerate(domains, start=1):
        axes = figure.add_subplot(lines, columns, place, title=domain, ylabel="VaR")
        draw(axes, _where(rows, domain=domain))
    legend = figure.add_subplot(lines, columns, len(domains) + 1)
    legend.legend(*axes.get_legend_handles_labels(), loc="center", fontsize="small", frameon=False)
    legend.set_axis_off()
    write_file(path, png(figure, dpi=100))


def _line(axes: Axes, rows: list[Row], x: str, **style: Any) -> None:
    axes.plot([row[x] for row in rows], [row["value"] for row in rows], linewidth=1, **style)
    axes.set_xlabel("level α" if x == "alpha" else x)


def _where(rows: list[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]
