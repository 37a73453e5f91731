"""This module lays out an ablation's tables, and writes its report.html and overview.png."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np

from varq_torch.experiments import page
from varq_torch.experiments.ablation.analysis import (
    LOSES,
    MIN_SEEDS,
    TIES,
    TOO_FEW_SEEDS,
    WINS,
    Cell,
    Comparison,
    Verdict,
    mean_interval,
)
from varq_torch.experiments.ablation.plan import Trial
from varq_torch.experiments.ablation.plots import Plotter
from varq_torch.experiments.ablation.trial import TrialResult
from varq_torch.experiments.ablation.variants import VariantSettings, describe_settings
from varq_torch.experiments.display import RC_PARAMS, Table, png, short_number, unique
from varq_torch.support.files import write_file

# The page begins with these paragraphs.
_INTRODUCTION = (
    "Value-at-Risk (VaR) is the α-quantile of the return, and conditional VaR (CVaR) is the mean of its worst share α. "
    "Both are measured on fresh episodes, and higher is better. A policy wins or loses only where the 95% confidence "
    f"interval of the difference, paired by seed, excludes zero, and only with at least {MIN_SEEDS} seeds. A tie means "
    "that the difference is not statistically significant. Intervals are not corrected for the number of comparisons.",
    "The level gap is the extra risk against the optimum: a policy with a gap of 0.02 earns the optimal VaR of "
    "α − 0.02. Calibration counts the extra episodes that a policy may spend on choosing its first target and its "
    "acting rule. W1 is the Wasserstein distance, or the area, between the learned quantile function at the start and "
    "the exact one, where the model is known. IQN learns the values of its Markov policy, so its W1 also holds what "
    "that policy gives up.",
)

# A cell of the page that holds one of these verdicts gets this CSS class.
_VERDICT_CLASSES = {WINS: "wins", LOSES: "loses"}


def results_table(cells: Sequence[Cell]) -> Table:
    """Return a table with a row for each cell, which gives its means over the seeds."""
    objective_label = cells[0].objective_label if cells else ""
    header = [
        "Environment",
        "α",
        "Policy",
        objective_label,
        "95% interval",
        "Optimum",
        "Level gap",
        "W1",
        "Calibration",
    ]
    return Table(header, [_results_row(cell) for cell in cells])


def _results_row(cell: Cell) -> list[str]:
    """Return a cell's row of the results. An entry that does not apply is empty."""
    objectives = cell.objectives
    interval = _format_range(*mean_interval(objectives)) if len(objectives) > 1 else ""
    optimum = "" if cell.optimum is None else _format_range(*cell.optimum)
    distances = [result.w1 for result in cell.results if result.w1 is not None]
    mean_distance = short_number(float(np.mean(distances))) if distances else ""
    return [
        cell.env,
        f"{cell.alpha:g}",
        cell.policy,
        short_number(objectives.mean()),
        interval,
        optimum,
        _format_level_gap(cell),
        mean_distance,
        f"{cell.results[0].calibration_episodes:,}",
    ]


def _format_level_gap(cell: Cell) -> str:
    """Return the range of a cell's mean level gap as text, or an empty string if it has none."""
    if cell.results[0].level_gap is None:
        return ""
    low = np.array([result.level_gap for result in cell.results]).mean()
    high = np.array([result.level_gap_upper for result in cell.results]).mean()
    return " to ".join(unique([f"{low:.3f}", f"{high:.3f}"]))


def _format_range(low: float, high: float) -> str:
    """Return "low to high", or one number if both ends print alike."""
    return " to ".join(unique([short_number(low), short_number(high)]))


def tally_table(comparisons: Sequence[Comparison]) -> Table:
    """Return a table that counts each pair's verdicts, over all environments and levels."""
    counts: dict[tuple[str, str], Counter[Verdict]] = {}
    for comparison in comparisons:
        pair = (comparison.policy, comparison.against)
        counts.setdefault(pair, Counter())[comparison.verdict] += 1

    verdicts: list[Verdict] = [WINS, TIES, LOSES]
    if any(comparison.verdict == TOO_FEW_SEEDS for comparison in comparisons):
        verdicts.append(TOO_FEW_SEEDS)

    rows = []
    for (policy, against), pair_counts in counts.items():
        rows.append([policy, against, *(str(pair_counts[verdict]) for verdict in verdicts)])
    return Table(["Policy", "Against", *(verdict.capitalize() for verdict in verdicts)], rows)


@matplotlib.rc_context(RC_PARAMS)
def write_report(
    out: Path,
    results: Mapping[Trial, TrialResult],
    cells: Sequence[Cell],
    comparisons: Sequence[Comparison],
    variants: Mapping[str, VariantSettings],
    failed: Sequence[str],
) -> None:
    """Write overview.png and report.html into the folder `out`. There must be at least one result."""
    plotter = Plotter(cells)
    overview = png(plotter.overview())
    write_file(out / "overview.png", overview)

    parts = [page.alert(f"Failed: {failure}") for failure in failed]
    parts += [page.paragraph(text) for text in _INTRODUCTION]
    parts.append(page.html_table(tally_table(comparisons)))
    parts.append(page.image(overview, "Each policy's VaR beside the optimum"))

    # The trials in one environment share its discounting, its test and its optimum, so any of them can stand for it.
    trial_by_env = {trial.env: trial for trial in results}
    for env, trial in trial_by_env.items():
        plots = png(plotter.environment(env, results[trial]["optimum"]))
        parts += _environment_section(trial, cells, comparisons, plots)

    parts += _variants_section(variants)
    write_file(out / "report.html", page.page("Ablation report", parts).encode())


def _environment_section(
    trial: Trial, cells: Sequence[Cell], comparisons: Sequence[Comparison], plots: bytes
) -> list[str]:
    """Return the HTML of the results, the plots and the comparisons in this trial's environment."""
    env = trial.env
    discounting = trial.problem.discounting
    episodes = trial.recipe.evaluation.episodes
    facts = f"γ = {discounting.gamma:g}, horizon {discounting.horizon}, {episodes:,} test episodes a seed."

    table = results_table([cell for cell in cells if cell.env == env])
    without_env_column = Table(table.header[1:], [row[1:] for row in table.rows])
    return [
        page.heading(env),
        page.paragraph(facts),
        page.html_table(without_env_column),
        page.image(plots, f"{env}: VaR, predictions, learning, returns"),
        _differences_html([comparison for comparison in comparisons if comparison.env == env]),
    ]


def _differences_html(comparisons: Sequence[Comparison]) -> str:
    """Return an HTML table of the comparisons in order of their levels, with wins and losses coloured."""
    header = ["α", "Policy", "Against", "Seeds", "Difference", "95% interval", "Verdict"]
    verdict_column = len(header) - 1
    rows = []
    cell_classes = {}
    for row_index, comparison in enumerate(sorted(comparisons, key=lambda comparison: comparison.alpha)):
        row = [
            f"{comparison.alpha:g}",
            comparison.policy,
            comparison.against,
            str(comparison.seeds),
            short_number(comparison.difference),
            _format_range(comparison.low, comparison.high),
            comparison.verdict,
        ]
        rows.append(row)
        if comparison.verdict in _VERDICT_CLASSES:
            cell_classes[row_index, verdict_column] = _VERDICT_CLASSES[comparison.verdict]
    return page.html_table(Table(header, rows), cell_classes)


def _variants_section(variants: Mapping[str, VariantSettings]) -> list[str]:
    """Return the HTML that lists each variant's settings."""
    rows = [[name, describe_settings(settings)] for name, settings in variants.items()]
    return [
        page.heading("Variants"),
        page.paragraph("Other settings are the defaults, and are in each trial's run.json."),
        page.html_table(Table(["Variant", "Settings"], rows)),
    ]
