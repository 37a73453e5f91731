"""report.html: one file, with no script and no link. Every name in it is escaped."""

import base64
from collections.abc import Sequence
from html import escape
from typing import Any

from varq_torch.experiments.ablation.analysis import LEAST_SEEDS, Cell, Comparison
from varq_torch.experiments.ablation.figures import Figures
from varq_torch.experiments.ablation.plan import Trial
from varq_torch.experiments.ablation.summary import Table, differences_table, results_table, tally_table

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Ablation report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
p { max-width: 50rem }
img { max-width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: left; border-bottom: 1px solid #e4e4e4 }
.wins { background: #d9f0e3 } .loses, .failed { background: #fbe0d6 }
</style>
<h1>Ablation report</h1>"""
_METHOD = f"""<p>VaR is the α-quantile of the return, and CVaR the mean of its worst share α. Both are
measured on fresh episodes; higher is better. A policy wins or
loses only where the 95% interval of the difference, paired by seed, excludes zero, and only with at least
{LEAST_SEEDS} seeds. A tie means that these seeds cannot tell the two apart. Intervals are not corrected for the number
of comparisons.</p>
<p>The level gap is the extra risk against the optimum: a policy with a gap of 0.02 earns the optimal VaR of α − 0.02.
Calibration counts the extra episodes that a policy may spend on choosing its first target and way to act.</p>"""


def render_page(
    results: dict[Trial, dict[str, Any]],
    cells: Sequence[Cell],
    comparisons: Sequence[Comparison],
    variants: dict[str, dict[str, Any]],
    failed: Sequence[str],
    overview: bytes,
) -> str:
    parts = [_HEAD, *(f'<p class="failed">Failed: {escape(failure)}</p>' for failure in failed), _METHOD]
    parts += [_table(tally_table(comparisons)), _image(overview, "Each policy's VaR beside the optimum")]
    figures = Figures(cells)
    for env, trial in {trial.env: trial for trial in results}.items():
        discounting, recipe = trial.problem.discounting, trial.recipe
        facts = (
            f"γ = {discounting.gamma:g}, horizon {discounting.horizon}, {recipe.play.episodes:,} test episodes a seed."
        )
        header, rows = results_table([cell for cell in cells if cell.env == env])
        parts += [
            f"<h2>{escape(env)}</h2><p>{facts}</p>",
            _table((header[1:], [row[1:] for row in rows])),
            _image(figures.environment(env, results[trial]["optimum"]), f"{env}: VaR, predictions, learning, returns"),
            _table(differences_table([each for each in comparisons if each.env == env])),
        ]
    described = [[name, ", ".join(f"{key} = {value}" for key, value in own.items())] for name, own in variants.items()]
    parts += ["<h2>Variants</h2><p>Other settings are the defaults, and are in each trial's run.json.</p>"]
    return "\n".join([*parts, _table((["Variant", "Settings"], described)), "</html>\n"])


def _table(table: Table) -> str:
    header, rows = table
    lines = ["".join(f"<th>{escape(title)}</th>" for title in header)]
    for row in rows:
        marks = [
            f' class="{text}"' * (title == "Verdict" and text in ("wins", "loses"))
            for title, text in zip(header, row, strict=True)
        ]
        lines.append("".join(f"<td{mark}>{escape(text)}</td>" for mark, text in zip(marks, row, strict=True)))
    return f"<div><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table></div>" if rows else ""


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
