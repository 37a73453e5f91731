"""This module compares the quantities that an `ArrayEnv` records of its own, such as waste or emergency loans."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.measuring.paired import confidence_intervals
from varq_torch.experiments import page
from varq_torch.experiments.comparison.playing import CandidateResult
from varq_torch.experiments.comparison.rows import Gain
from varq_torch.experiments.display import Table, short_number, unique
from varq_torch.support.types import JsonObject


def quantity_rows(scenario: str, results: Sequence[CandidateResult], alpha: float, seed: int) -> list[JsonObject]:
    """Return the rows of quantities.csv: each policy's mean total of each quantity, less the first policy's."""
    baseline = results[0]
    rows = []
    for name in unique(name for result in results for name in result.quantities):
        base = _as_measurement(baseline, name)
        for result in results:
            own = _as_measurement(result, name)
            low, high = confidence_intervals(own, base, alpha, seed).get("mean", (None, None))
            if result is baseline and low is not None:
                low = high = 0.0
            mean = float(own.returns.mean())
            row: JsonObject = {"scenario": scenario, "policy": result.name, "quantity": name, "mean": mean}
            row.update(difference=mean - float(base.returns.mean()), difference_low=low, difference_high=high)
            rows.append(row)
    return rows


def quantities_table(rows: Sequence[JsonObject], separator: str) -> Table:
    """Return a table with a column for each quantity. `separator` stands between a mean and its difference."""
    names = unique(row["quantity"] for row in rows)
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in rows:
        text = short_number(row["mean"])
        if row["policy"] != rows[0]["policy"]:
            difference = Gain(row["difference"], row["difference_low"], row["difference_high"])
            text += f"{separator}({difference.describe()})"
        cells.setdefault((row["scenario"], row["policy"]), {})[row["quantity"]] = text

    lines = [[*place, *(texts.get(name, "") for name in names)] for place, texts in cells.items()]
    return Table(["Scenario", "Policy", *names], lines)


def quantities_section(rows: Sequence[JsonObject], where: str) -> list[str]:
    """Return the HTML of that table, or nothing if nothing was recorded. `where` is a phrase for a history's period."""
    if not rows:
        return []
    text = (
        f"The environment records these itself. Each is the mean of an episode's total{where}. Any figure in brackets "
        f"is the difference from {rows[0]['policy']}, with a 95% confidence interval."
    )
    table = page.html_table(quantities_table(rows, separator="\n"), css_class="results")
    return [page.heading("Recorded quantities"), page.paragraph(text), table]


def _as_measurement(result: CandidateResult, name: str) -> Measurement:
    """Return a result's measurement with the totals of a quantity in place of its returns."""
    totals = result.quantities.get(name, np.zeros(len(result.returns)))
    return replace(result.measurement, returns=totals, known_loss=0.0)
