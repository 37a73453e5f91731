"""Backtests: how often their intervals and confirmed limits hold, and what is learned from real oil prices."""

import tempfile
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tyro
from gymnasium.spaces import Discrete

import varq_torch
from benchmarks.common import logged, print_header, print_row
from varq_torch.api.evaluator import Evaluator
from varq_torch.api.scenario import Scenario
from varq_torch.config.settings import ProblemSettings
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.measuring.paired import MEASURES, confidence_intervals

TRUTH_DAYS = 1_000_000


def clustered_noise(days: int, seed: int, persistence: float = 0.98) -> tuple[np.ndarray, np.ndarray]:
    """Return the moves of a GARCH(1, 1) with Student's t shocks and a variance of 1, and each next day's deviation."""
    reaction = 0.08
    shocks = np.random.default_rng(seed).standard_t(8, days + 500) / (8 / 6) ** 0.5
    variance = 1.0
    moves = []
    variances = []
    for shock in shocks.tolist():
        moves.append(shock * variance**0.5)
        variance = 1 - persistence + reaction * moves[-1] ** 2 + (persistence - reaction) * variance
        variances.append(variance)
    return np.array(moves[500:]), np.sqrt(variances[500:])


class Market(varq_torch.HistoryEnv):
    """Hold −1, 0 or 1 of some noise, which earns a `premium` a day."""

    actions = Discrete(3)

    def __init__(self, days: int, seed: int, horizon: int = 10, premium: float = 0.0) -> None:
        self.moves, self.deviations = clustered_noise(days, seed)
        self.days = days
        self.horizon = horizon
        self.premium = premium

    def begin(self, day: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {}

    def move(self, state: dict[str, np.ndarray], action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (action - 1) * (self.moves[state["day"] + 1] + self.premium)

    def observe(self, state: dict[str, np.ndarray]) -> list[np.ndarray]:
        return [self.moves[state["day"]], self.deviations[state["day"]], state["step"]]


RULES = {
    "long": lambda seen: np.full(len(seen), 2),
    "trend": lambda seen: np.where(seen[:, 0] > 0, 2, 0),
    "calm": lambda seen: np.where(seen[:, 1] < 1, 2, 1),
}


def backtest(rule: Any, env: varq_torch.HistoryEnv, alpha: float, period: str = "test") -> Measurement:
    evaluator = Evaluator.of(varq_torch.batched(rule), Scenario(env), ProblemSettings()).reporting(period)
    return evaluator.measure(evaluator.player(), evaluator.objective(alpha), 1, seed=0)


def coverage(days: int, horizon: int, alpha: float, seeds: tuple[int, int]) -> dict[str, int]:
    """Count the bounds and the intervals against `long` that are given, and those that miss the truth."""
    warnings.simplefilter("ignore")
    long_history = Market(TRUTH_DAYS, 10**6, horizon)
    truth = {name: backtest(rule, long_history, alpha, "all").metrics for name, rule in RULES.items()}

    counts: Counter[str] = Counter()
    for seed in range(*seeds):
        env = Market(days, seed, horizon)
        measured = {name: backtest(rule, env, alpha) for name, rule in RULES.items()}
        for measure in ("var", "cvar"):
            bound = measured["long"].metrics[f"{measure}_lower_bound"]
            counts[f"{measure} bound"] += bound is not None
            counts[f"{measure} bound missed"] += bound is not None and bound > truth["long"][measure]
        for name in ("trend", "calm"):
            for measure, (low, high) in confidence_intervals(measured[name], measured["long"], alpha, seed).items():
                counts[f"{name} {measure}"] += 1
                counts[f"{name} {measure} missed"] += not low <= truth[name][measure] - truth["long"][measure] <= high
    return counts


def intervals(first_seed: int, log: Path | None) -> None:
    cases = [(5000, 10, 0.05), (20_000, 10, 0.05), (11_000, 21, 0.05), (5000, 1, 0.05), (5000, 10, 0.25)]
    columns = ["var bound", "cvar bound", *(f"{name} {measure}" for name in ("trend", "calm") for measure in MEASURES)]
    done = logged(coverage, [(*case, (first_seed, first_seed + 200)) for case in cases], log)
    print_header("Days", "Horizon", "α", *columns)
    for case, counts in zip(cases, done, strict=True):
        print_row(*case, *(f"{counts.get(f'{name} missed', 0)} of {counts.get(name, 0)}" for name in columns))


def confirmed_limits(seed: int, alpha: float) -> list[tuple[bool, bool]]:
    """Train on 5,000 days. For some limits, return whether each is confirmed, and whether it is truly broken."""
    warnings.simplefilter("ignore")
    market = partial(Market, horizon=5, premium=0.1)
    truth = market(100_000, 10**6)
    with tempfile.TemporaryDirectory() as out:
        run = varq_torch.train(market(5000, seed), alpha=alpha, effort=0.05, seed=seed, out=out)
        outcomes = []
        for limit in (-1.0, -2.0, -2.5, -3.0):
            report = varq_torch.evaluate(run, limit=limit)
            true_var = varq_torch.evaluate(run.policy(limit=limit), env=truth, period="all").var
            assert true_var is not None
            outcomes.append((bool(report.limit_confirmed), true_var < limit))
    return outcomes


def limits(runs: int, log: Path | None) -> None:
    alphas = (0.05, 0.1)
    done = logged(confirmed_limits, [(seed, alphas[seed % 2]) for seed in range(runs)], log)
    confirmed, broken = np.array(done).reshape(-1, 2).T
    runs_wrong = sum(any(each and is_broken for each, is_broken in outcomes) for outcomes in done)
    print_header("Limits", "Broken", "Confirmed", "Confirmed and broken", "Runs with such a limit")
    print_row(len(broken), broken.sum(), confirmed.sum(), (confirmed & broken).sum(), f"{runs_wrong} of {runs}")


def on_oil(risk: str, seed: int) -> dict[str, Any]:
    """Return the rows of a run against the band that is tuned for its measure, and for VaR of its limit of −24."""
    from examples.margin import ALPHA, SPLIT, Margin, tuned_band

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as out:
        settings: dict[str, Any] = {"risk": risk, "alpha": ALPHA, "split": SPLIT, "seed": seed}
        run = varq_torch.train(Margin, **settings, out=Path(out, "run"))
        policies = {"band": varq_torch.batched(tuned_band(risk)), "ours": run}
        figures: dict[str, Any] = {"kept_step": run.report.kept_step}
        if risk == "var":
            within = varq_torch.evaluate(run, limit=-24)
            figures |= {"met": within.limit_met, "confirmed": within.limit_confirmed}
            policies["within −24"] = run.policy(limit=-24)
        return figures | {"rows": varq_torch.compare(policies, curve=False, out=Path(out, "page")).rows}


def oil(seeds: tuple[int, ...], log: Path | None) -> None:
    jobs = [(risk, seed) for risk in ("var", "cvar") for seed in seeds]
    print_header("Trained for", "Seed", "Policy", *MEASURES, "Independent episodes", "Notes")
    for job, figures in zip(jobs, logged(on_oil, jobs, log), strict=True):
        notes = {name: value for name, value in figures.items() if name != "rows"}
        for row in figures["rows"]:
            print_row(*job, row["policy"], *(_cell(row, name) for name in MEASURES), row["independent_draws"], notes)


def _cell(row: dict[str, Any], measure: str) -> str:
    low = row[f"{measure}_gain_low"]
    interval = "no interval" if low is None else f"{low:+.1f} to {row[f'{measure}_gain_high']:+.1f}"
    return f"{row[measure]:.1f} ({interval})"


def main(
    parts: tuple[str, ...] = ("intervals", "limits", "oil"),
    first_seed: int = 0,
    runs: int = 40,
    seeds: tuple[int, ...] = (0, 1, 2),
    log: Path | None = None,
) -> None:
    """Print the tables. The blocks' lengths were chosen on histories with seeds from 1,000 up.

    Args:
        first_seed: That of the 200 histories of the part "intervals".
        runs: The number of histories of the part "limits".
        seeds: Those of the part "oil".
        log: A file to which each trial's figures are added. Those that it holds already are not run again.
    """
    if "intervals" in parts:
        intervals(first_seed, log)
    if "limits" in parts:
        limits(runs, log)
    if "oil" in parts:
        oil(seeds, log)


if __name__ == "__main__":
    tyro.cli(main)
