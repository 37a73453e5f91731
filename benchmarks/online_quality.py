"""Learning online with default settings: networks on six tasks, the table on FrozenLake, and neutral IQN."""

import tempfile
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row


@dataclass(frozen=True)
class Case:
    env: str
    measure: str  # a field of the report, or "share_of_best_mean"
    goals: dict[float, float]  # by alpha: at most this level gap, or at least this of anything else
    settings: dict[str, Any] = field(default_factory=dict)


_NEUTRAL = {"algo": "iqn", "distortion": "neutral"}
CASES = {
    "trading": Case("trading", "var", {0.1: 0.25, 0.25: 0.9}),
    "cartpole": Case("CartPole-v1", "score", {0.25: 475}, {"steps": 100_000}),
    "cartpole-iqn": Case("CartPole-v1", "score", {0.25: 475}, {"steps": 100_000} | _NEUTRAL),
    "inventory1-iqn": Case("inventory1", "share_of_best_mean", {0.25: 0.98}, _NEUTRAL | {"model": "mlp"}),
    "frozenlake": Case("FrozenLake-v1", "level_gap", {0.5: 0.05, 0.75: 0.05}, {"source": "online"}),
} | {
    f"{domain}-{model}": Case(domain, "level_gap", dict.fromkeys((0.1, 0.25, 0.65), 0.05), {"model": model})
    for domain in ("cliff", "ruin", "machine", "inventory1")
    for model in ("mlp", "implicit")
}


def trial(case: Case, seed: int) -> list[float]:
    """The measure at each level, then the seconds that `train` took."""
    warnings.filterwarnings("ignore", "The values overestimate")
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        run = varq_torch.train(case.env, seed=seed, out=out, alpha=max(case.goals), **case.settings)
        seconds = time.perf_counter() - begun
    if case.measure == "share_of_best_mean":
        best: Any = varq_torch.solve(case.env, method="mean", episodes=0).report.predicted
        return [run.report.mean / best, seconds]
    reports = [varq_torch.evaluate(run, alpha=alpha) for alpha in list(case.goals)[:-1]]
    return [*(getattr(report, case.measure) for report in (*reports, run.report)), seconds]


def main(cases: tuple[str, ...] = tuple(CASES), seeds: tuple[int, ...] = (0, 1, 2, 3, 4)) -> None:
    """Print medians over seeds. The defaults were tuned on seeds from 100 up."""
    results = iter(in_parallel(trial, [(CASES[name], seed) for name in cases for seed in seeds]))
    print_header("Case", "α", "Measure", "Median", "Range over seeds", "Goal", "Met", "Seconds")
    for name in cases:
        case = CASES[name]
        *columns, seconds = np.array([next(results) for _ in seeds]).T
        for (alpha, goal), values in zip(case.goals.items(), columns, strict=True):
            median, sign = np.median(values), "≤" if case.measure == "level_gap" else "≥"
            met = "yes" if (median <= goal if sign == "≤" else median >= goal) else "NO"
            spread = f"{values.min():.3f} to {values.max():.3f}"
            print_row(
                name, alpha, case.measure, f"{median:.3f}", spread, f"{sign} {goal}", met, f"{np.median(seconds):.0f}"
            )


if __name__ == "__main__":
    tyro.cli(main)
