"""This module finds each policy's gains over the first one, and lays them out as the rows of compare.csv."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from varq_torch.evaluation.measuring.paired import MEASURES, Intervals, confidence_intervals
from varq_torch.experiments.comparison.playing import CandidateResult
from varq_torch.experiments.display import Table, short_number
from varq_torch.experiments.page import CellClasses
from varq_torch.support.types import JsonObject

# Tables call the statistics by these titles.
STATISTIC_TITLES = {"var": "VaR", "cvar": "CVaR", "mean": "Mean"}


class Gain(NamedTuple):
    """A gain is a policy's statistic less the baseline's, with the ends of its 95% interval if it has one."""

    value: float
    low: float | None = None
    high: float | None = None

    @property
    def is_significant_gain(self) -> bool:
        return self.low is not None and self.low > 0

    @property
    def is_significant_loss(self) -> bool:
        return self.high is not None and self.high < 0

    def describe(self) -> str:
        """Return the gain and its interval as text, such as "+1.2; +0.8 to +1.5"."""
        if self.low is None or self.high is None:
            return f"{_signed(self.value)}; no interval"
        return f"{_signed(self.value)}; {_signed(self.low)} to {_signed(self.high)}"


@dataclass(frozen=True)
class ComparisonRow:
    """A row says what one policy earned in one scenario, and how that differs from the baseline, the first policy.

    Attributes:
        scenario: The name of the scenario.
        policy: The name of the policy.
        statistics: The measured VaR, CVaR and mean, by name.
        gains: The gain in each of them.
        var_lower_bound: The 95% lower confidence bound on VaR, unless it is withheld.
        cvar_lower_bound: The 95% lower confidence bound on CVaR, unless it is withheld.
        alpha: The level of VaR and CVaR.
        episodes: The number of measured episodes.
        independent_draws: How many independent draws they count as, or None if they depend on each other.
        period: The period of a history that was backtested, if it was one.
    """

    scenario: str
    policy: str
    statistics: dict[str, float]
    gains: dict[str, Gain]
    var_lower_bound: float | None
    cvar_lower_bound: float | None
    alpha: float
    episodes: int
    independent_draws: int | None
    period: str | None = None

    def to_dict(self) -> JsonObject:
        """Return the row as compare.csv and `Comparison.rows` have it."""
        row: JsonObject = {"scenario": self.scenario, "policy": self.policy, **self.statistics}
        for name, gain in self.gains.items():
            row[f"{name}_gain"] = gain.value
            row[f"{name}_gain_low"] = gain.low
            row[f"{name}_gain_high"] = gain.high
        row["var_lower_bound"] = self.var_lower_bound
        row["cvar_lower_bound"] = self.cvar_lower_bound
        row["alpha"] = self.alpha
        row["episodes"] = self.episodes
        row["independent_draws"] = self.independent_draws
        if self.period:
            row["period"] = self.period
        return row

    @classmethod
    def from_dict(cls, row: JsonObject) -> Self:
        """Return the row that `to_dict` laid out."""
        gains = {
            name: Gain(row[f"{name}_gain"], row[f"{name}_gain_low"], row[f"{name}_gain_high"]) for name in MEASURES
        }
        return cls.from_metrics(row["scenario"], row["policy"], row, gains)

    @classmethod
    def from_metrics(cls, scenario: str, policy: str, metrics: JsonObject, gains: dict[str, Gain]) -> Self:
        """Return the row of a policy with these metrics, which are named as the fields of a `Report` are."""
        return cls(
            scenario=scenario,
            policy=policy,
            statistics={name: metrics[name] for name in MEASURES},
            gains=gains,
            var_lower_bound=metrics["var_lower_bound"],
            cvar_lower_bound=metrics["cvar_lower_bound"],
            alpha=metrics["alpha"],
            episodes=metrics["episodes"],
            independent_draws=metrics.get("independent_draws"),
            period=metrics.get("period"),
        )


def make_rows(scenario: str, results: Sequence[CandidateResult], alpha: float, seed: int) -> list[ComparisonRow]:
    """Return a row for each result in one scenario. The first result is the baseline."""
    baseline = results[0]
    rows = []
    for result in results:
        intervals = _gain_intervals(result, baseline, alpha, seed)
        gains = {}
        for name in MEASURES:
            low, high = intervals.get(name, (None, None))
            gains[name] = Gain(result.metrics[name] - baseline.metrics[name], low, high)
        rows.append(ComparisonRow.from_metrics(scenario, result.name, result.metrics, gains))
    return rows


def _gain_intervals(result: CandidateResult, baseline: CandidateResult, alpha: float, seed: int) -> Intervals:
    """Return the 95% interval of each gain over the baseline, or none if they could not be trusted."""
    if result is not baseline:
        return confidence_intervals(result.measurement, baseline.measurement, alpha, seed)
    if baseline.measurement.group_size:
        return dict.fromkeys(MEASURES, (0.0, 0.0))
    return {}


def results_table(rows: Sequence[ComparisonRow], separator: str) -> tuple[Table, CellClasses]:
    """Return the table of statistics and gains, with a CSS class for each cell whose gain or loss is significant.

    Args:
        rows: The rows of all scenarios.
        separator: What stands between a statistic and its gain: a space or a line break.
    """
    baseline = rows[0].policy
    lines = []
    cell_classes = {}
    for row_index, row in enumerate(rows):
        cells = [row.scenario, row.policy]
        for name in MEASURES:
            text = short_number(row.statistics[name])
            if row.policy != baseline:
                gain = row.gains[name]
                text += f"{separator}({gain.describe()})"
                if gain.is_significant_gain:
                    cell_classes[row_index, len(cells)] = "wins"
                elif gain.is_significant_loss:
                    cell_classes[row_index, len(cells)] = "loses"
            cells.append(text)
        lines.append(cells)

    header = ["Scenario", "Policy", *STATISTIC_TITLES.values()]
    return Table(header, lines), cell_classes


def _signed(value: float) -> str:
    """Format a number with its sign and three significant digits. Below a trillion, no whole digit is dropped."""
    if 100 <= abs(value) < 1e12:
        return f"{value:+.0f}"
    return f"{value:+.3g}"
