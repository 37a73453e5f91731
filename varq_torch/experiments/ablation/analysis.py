"""This module groups the trials' results by policy, and finds the intervals and the verdicts over seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Final, Literal, Self

import numpy as np
from scipy.special import stdtrit

from varq_torch.experiments.ablation.plan import Trial
from varq_torch.experiments.ablation.trial import UNCALIBRATED_METRICS, LearningCurve, TrialResult
from varq_torch.experiments.ablation.variants import uncalibrated_name
from varq_torch.experiments.display import unique
from varq_torch.policies.objectives import OBJECTIVES
from varq_torch.support.returns import RETURN_TOLERANCE
from varq_torch.support.types import JsonObject

# No winner is called on fewer seeds than this. Between equal policies, four all fall one way an eighth of the time.
MIN_SEEDS = 5

# Intervals are computed at this confidence level. Results over a few seeds are seldom normal, and a nominal 95% would
# then call too many winners.
_NOMINAL_CONFIDENCE = 0.97

# These are the verdicts of a comparison. Users read them in its field `verdict`, so they are plain strings.
Verdict = Literal["wins", "ties", "loses", "too few seeds"]
WINS: Final = "wins"
TIES: Final = "ties"
LOSES: Final = "loses"
TOO_FEW_SEEDS: Final = "too few seeds"


@dataclass(frozen=True)
class SeedResult:
    """A seed's result holds the metrics that the report shows of one trial at one level, named as in `RunReport`."""

    seed: int
    objective: float
    risk: str = "var"
    mean_weight: float = 0.0
    predicted: float | None = None
    lower: float | None = None
    upper: float | None = None
    level_gap: float | None = None
    level_gap_upper: float | None = None
    w1: float | None = None
    calibration_episodes: int = 0

    @classmethod
    def from_row(cls, row: JsonObject) -> Self:
        """Pick the fields out of a row of results.csv."""
        return cls(**{metric.name: row[metric.name] for metric in fields(cls)})


@dataclass
class Cell:
    """A cell holds the results of one policy in one environment at one level, with an entry for each seed.

    Attributes:
        env: The name of the environment.
        alpha: The level.
        policy: The name of the variant, or that of its uncalibrated policy.
        variant: The name of the variant in either case.
        results: Each seed's metrics.
        curves: Each seed's learning curve. An uncalibrated policy has none.
        return_quantiles: Each seed's quantiles of the measured returns. An uncalibrated policy has none.
    """

    env: str
    alpha: float
    policy: str
    variant: str
    results: list[SeedResult] = field(default_factory=list)
    curves: list[LearningCurve] = field(default_factory=list)
    return_quantiles: list[list[float]] = field(default_factory=list)

    @property
    def is_uncalibrated(self) -> bool:
        """This is True for a variant's second policy, whose first target is just the predicted one."""
        return self.policy != self.variant

    @property
    def objectives(self) -> np.ndarray:
        """These are the measured values [seeds] of the objective."""
        return np.array([result.objective for result in self.results])

    @property
    def objective_label(self) -> str:
        """This is what tables and plots call the objective."""
        first = self.results[0]
        label = OBJECTIVES[first.risk].label
        return f"{label} with the mean" if first.mean_weight else label

    @property
    def optimum(self) -> tuple[float, float] | None:
        """These are the lower and the upper bound on the best possible objective, if the model is known."""
        first = self.results[0]
        if first.lower is None or first.upper is None:
            return None
        return first.lower, first.upper


@dataclass(frozen=True)
class Comparison:
    """A comparison sets one policy against another, in one environment at one level.

    Attributes:
        env: The name of the environment.
        alpha: The level.
        policy: The name of the policy that is judged.
        against: The name of the other one.
        seeds: The number of seeds that both have.
        difference: The policy's objective less the other's, as a mean over those seeds.
        low: The lower end of its 95% interval.
        high: The upper end.
        verdict: "wins", "loses", "ties", or "too few seeds".
    """

    env: str
    alpha: float
    policy: str
    against: str
    seeds: int
    difference: float
    low: float
    high: float
    verdict: Verdict


def result_rows(trial: Trial, result: TrialResult) -> list[JsonObject]:
    """Return a trial's rows of results.csv, one for each level."""
    # A trial of an earlier release lacks the first two, and one that was not calibrated lacks the rest.
    optional_columns = ["w1", "underestimates", *(f"{name}_uncalibrated" for name in UNCALIBRATED_METRICS)]

    rows = []
    for level in result["levels"]:
        row = {"env": trial.env, "variant": trial.variant, "seed": trial.recipe.seed, **level["figures"]}
        for column in optional_columns:
            row.setdefault(column, None)
        row["steps"] = trial.recipe.experience.steps
        row["seconds"] = result["seconds"]
        row["run"] = trial.path
        rows.append(row)
    return rows


def group_into_cells(results: Mapping[Trial, TrialResult]) -> list[Cell]:
    """Group the results into cells, in the order of environments, then levels, then variants.

    A variant that was calibrated also gets a cell for its uncalibrated policy, just before its own.
    """
    cells: dict[tuple[str, float, str], Cell] = {}

    def cell_for(trial: Trial, alpha: float, policy: str) -> Cell:
        key = (trial.env, alpha, policy)
        if key not in cells:
            cells[key] = Cell(trial.env, alpha, policy, trial.variant)
        return cells[key]

    for trial, result in results.items():
        for row, level in zip(result_rows(trial, result), result["levels"], strict=True):
            if row["calibration_episodes"]:
                cell = cell_for(trial, row["alpha"], uncalibrated_name(trial.variant))
                cell.results.append(_uncalibrated_result(row))

            cell = cell_for(trial, row["alpha"], trial.variant)
            cell.results.append(SeedResult.from_row(row))
            cell.curves.append(level["curve"])
            cell.return_quantiles.append(level["returns"])

    envs = unique(trial.env for trial in results)
    return sorted(cells.values(), key=lambda cell: (envs.index(cell.env), cell.alpha))


def _uncalibrated_result(row: JsonObject) -> SeedResult:
    """Return the result of a trial's uncalibrated policy, from the columns that end in "_uncalibrated"."""
    uncalibrated_row = dict(row, calibration_episodes=0)
    for name in UNCALIBRATED_METRICS:
        uncalibrated_row[name] = row[f"{name}_uncalibrated"]
    return SeedResult.from_row(uncalibrated_row)


def mean_interval(values: np.ndarray) -> tuple[float, float]:
    """Return a 95% confidence interval for the mean of a few values. It is Student's, made a little wider."""
    if values.min() == values.max():
        return float(values[0]), float(values[0])
    t_quantile = stdtrit(len(values) - 1, (1 + _NOMINAL_CONFIDENCE) / 2)
    half_width = t_quantile * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - half_width), float(values.mean() + half_width)


def compare_cells(cells: Sequence[Cell], pairs: Sequence[tuple[str, str]]) -> list[Comparison]:
    """Compare each pair of policies, in every environment and at every level where they have a seed in common."""
    cell_by_key = {(cell.env, cell.alpha, cell.policy): cell for cell in cells}
    conditions = unique((cell.env, cell.alpha) for cell in cells)

    comparisons = []
    for policy, against in pairs:
        for env, alpha in conditions:
            cell = cell_by_key.get((env, alpha, policy))
            other = cell_by_key.get((env, alpha, against))
            if cell is None or other is None:
                continue
            differences = _paired_differences(cell, other)
            if len(differences) == 0:
                continue

            low, high = mean_interval(differences)
            comparison = Comparison(
                env=env,
                alpha=alpha,
                policy=policy,
                against=against,
                seeds=len(differences),
                difference=float(differences.mean()),
                low=low,
                high=high,
                verdict=_verdict(low, high, len(differences)),
            )
            comparisons.append(comparison)
    return comparisons


def _paired_differences(cell: Cell, other: Cell) -> np.ndarray:
    """Return the difference in the objective for each seed that both cells have. One that is only rounding is 0.

    Pairing by seed removes much noise, since one seed gives every variant the same test episodes.
    """
    other_by_seed = {result.seed: result.objective for result in other.results}
    differences = []
    for result in cell.results:
        if result.seed in other_by_seed:
            difference = result.objective - other_by_seed[result.seed]
            is_rounding = abs(difference) <= RETURN_TOLERANCE * abs(result.objective)
            differences.append(0.0 if is_rounding else difference)
    return np.array(differences, float)


def _verdict(low: float, high: float, seeds: int) -> Verdict:
    """Return the verdict on a difference with this interval."""
    if seeds < MIN_SEEDS:
        return TOO_FEW_SEEDS
    if low > 0:
        return WINS
    if high < 0:
        return LOSES
    return TIES
