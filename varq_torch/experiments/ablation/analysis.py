"""From trials to means, intervals and verdicts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from varq_torch.experiments.ablation.plan import Trial
from varq_torch.experiments.ablation.trial import ALSO_UNCALIBRATED
from varq_torch.experiments.ablation.variants import uncalibrated
from varq_torch.experiments.display import Row
from varq_torch.support.returns import RETURN_TOLERANCE

LEAST_SEEDS = 5  # between equals, four seeds all fall one way an eighth of the time
_NOMINAL = 0.97  # results over a few seeds are seldom normal, and a nominal 95% then calls too many winners


@dataclass
class Cell:
    """One policy on one environment at one α, with an entry for each seed."""

    env: str
    alpha: float
    policy: str
    rows: list[Row] = field(default_factory=list)
    curves: list[Any] = field(default_factory=list)  # these two are empty for a policy's uncalibrated form
    returns: list[Any] = field(default_factory=list)

    @property
    def label(self) -> str:
        """What its `objective` is."""
        first = self.rows[0]
        return "VaR" if first["risk"] == "var" else "CVaR with the mean" if first["mean_weight"] else "CVaR"

    def of(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows])


@dataclass(frozen=True)
class Comparison:
    env: str
    alpha: float
    policy: str
    against: str
    seeds: int
    difference: float  # in the risk measure, the mean over seeds
    low: float
    high: float
    verdict: str  # wins, loses, ties, or too few seeds


def result_rows(trial: Trial, result: dict[str, Any]) -> list[Row]:
    """The trial's rows of results.csv."""
    names = {"env": trial.env, "variant": trial.variant}
    recipe = trial.recipe
    # A trial of an earlier release lacks the first two.
    blank = ["w1", "underestimates", *(f"{name}_uncalibrated" for name in ALSO_UNCALIBRATED)]
    rest = {"steps": recipe.experience.steps, "seconds": result["seconds"], "run": trial.path}
    return [
        names | {"seed": recipe.seed} | figures | {name: figures.get(name) for name in blank} | rest
        for figures in (level["figures"] for level in result["levels"])
    ]


def gather(results: dict[Trial, dict[str, Any]]) -> list[Cell]:
    """In the order of environments, then α, then variants."""
    cells: dict[tuple[str, float, str], Cell] = {}
    for trial, result in results.items():
        for row, level in zip(result_rows(trial, result), result["levels"], strict=True):
            if row["calibration_episodes"]:
                plain = {name: row[f"{name}_uncalibrated"] for name in ALSO_UNCALIBRATED}
                key = trial.env, row["alpha"], uncalibrated(trial.variant)
                cells.setdefault(key, Cell(*key)).rows.append(row | plain | {"calibration_episodes": 0})
            key = trial.env, row["alpha"], trial.variant
            cell = cells.setdefault(key, Cell(*key))
            cell.rows.append(row)
            cell.curves.append(level["curve"])
            cell.returns.append(level["returns"])
    envs = [trial.env for trial in results]
    return sorted(cells.values(), key=lambda cell: (envs.index(cell.env), cell.alpha))


def interval(values: np.ndarray) -> tuple[float, float]:
    """An interval that holds the mean at least 95% of the time: Student's, at a level with some to spare."""
    if values.min() == values.max():
        return float(values[0]), float(values[0])
    reach = stdtrit(len(values) - 1, (1 + _NOMINAL) / 2) * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - reach), float(values.mean() + reach)


def compare(cells: Sequence[Cell], pairs: Sequence[tuple[str, str]]) -> list[Comparison]:
    """Differences are paired by seed, since one seed gives every variant the same test episodes."""
    found = {
        (cell.env, cell.alpha, cell.policy): {row["seed"]: row["objective"] for row in cell.rows} for cell in cells
    }
    comparisons = []
    for policy, against in pairs:
        for env, alpha in dict.fromkeys(key[:2] for key in found):
            own, other = (found.get((env, alpha, name), {}) for name in (policy, against))
            seeds = [seed for seed in own if seed in other]
            if not seeds:
                continue
            ours, theirs = (np.array([side[seed] for seed in seeds]) for side in (own, other))
            differences = np.where(np.abs(ours - theirs) <= RETURN_TOLERANCE * np.abs(ours), 0.0, ours - theirs)
            low, high = interval(differences)
            verdict = "wins" if low > 0 else "loses" if high < 0 else "ties"
            if len(seeds) < LEAST_SEEDS:
                verdict = "too few seeds"
            mean = float(differences.mean())
            comparisons.append(Comparison(env, alpha, policy, against, len(seeds), mean, low, high, verdict))
    return comparisons
