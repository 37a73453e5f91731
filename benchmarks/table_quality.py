"""The Q-table by sweeps, with sampled levels (Algorithm 3) and with all of them (Algorithm 2)."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tyro

import varq_torch
from benchmarks.common import logged, print_header, print_row
from benchmarks.log_quality import table_trial
from benchmarks.trainer import make_trainer
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.tabular.domains import PAPER_DOMAINS
from varq_torch.training.devices import seeded_torch

ALPHAS = [round(0.05 + 0.1 * i, 2) for i in range(10)]
ALGORITHMS: dict[str, dict[str, Any]] = {"Algorithm 3": {}, "Algorithm 2": {"samples": 0}}
DRAWS: dict[str, dict[str, Any]] = {
    "All 256, Algorithm 2": {"samples": 0},
    "64, the default": {},
    "16": {"samples": 16},
    "8": {"samples": 8},
    "64, uniform": {"level_draws": "uniform"},
}
DRAW_DOMAINS = ("ruin", "machine", "inventory1")
LOG_DOMAINS = ("cliff", "inventory1", "machine", "ruin")
NETWORK_TASKS = ("trading", "battery")
Part = Literal["domains", "draws", "logs", "networks", "time"]


def trial(domain: str, seed: int, settings: dict[str, Any]) -> dict[str, float]:
    """Train once. Return the largest gaps over ten levels, W1, and the figures at the default level."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as out:
        run = varq_torch.train(domain, seed=seed, out=out, **settings)
    own: Any = run.report
    reports: list[Any] = [own if alpha == own.alpha else varq_torch.evaluate(run, alpha=alpha) for alpha in ALPHAS]
    gaps = {name: max(getattr(each, name) for each in reports) for name in ("level_gap", "level_gap_upper")}
    return gaps | {name: getattr(own, name) for name in ("w1", "var", "predicted", "mean")}


def network_trial(task: str, seed: int, samples: int) -> float:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as out:
        run = varq_torch.train(task, alpha=0.1, effort=0.25, samples=samples, seed=seed, out=out)
    return float(run.report.var or 0)


def training_seconds(domain: str, settings: dict[str, Any]) -> float:
    """Time the training loop alone, after a short run that loads the kernels."""
    for length in ({"steps": 2}, {}):
        trainer = make_trainer(env=domain, **settings, **length)
        with seeded_torch(trainer.learner.recipe):
            begun = time.perf_counter()
            list(trainer.updates())
    return time.perf_counter() - begun


def solved_mean(domain: str) -> float:
    solution = varq_torch.solve(domain, episodes=0)
    return float(fresh_episodes(solution._problem, solution.policy()._player, 30_000, 0).returns.mean())


def with_worst(values: list[float], form: str, worst: Any = max) -> str:
    return f"{np.median(values):{form}} ({worst(values):{form}})"


def quality(
    domains: tuple[str, ...], variants: dict[str, dict[str, Any]], seeds: tuple[int, ...], log: Path | None
) -> None:
    jobs = [(domain, seed, settings) for domain in domains for settings in variants.values() for seed in seeds]
    results = iter(logged(trial, jobs, log))
    means = logged(solved_mean, [(domain,) for domain in domains], log)
    print_header(
        "Domain", "Levels", "Level gap", "Against the upper bound", "W1", "VaR", "Predicted", "Mean", "Solved mean"
    )
    for domain, solved in zip(domains, means, strict=True):
        for name in variants:
            trials = [next(results) for _ in seeds]
            columns = {key: [each[key] for each in trials] for key in trials[0]}
            cells = [with_worst(columns[key], ".4f") for key in ("level_gap", "level_gap_upper")]
            cells += [with_worst(columns["w1"], ".3g"), with_worst(columns["var"], ".5g", min)]
            cells += [with_worst(columns["predicted"], ".5g"), f"{np.median(columns['mean']):.5g}"]
            print_row(domain, name, *cells, f"{solved:.5g}")


def logs(seeds: tuple[int, ...], log: Path | None) -> None:
    cases = [(domain, steps) for steps in (200_000, 20_000) for domain in LOG_DOMAINS]
    jobs = [(*case, seed, samples) for case in cases for samples in (64, 0) for seed in seeds]
    results = iter(logged(table_trial, jobs, log))
    print_header("Level gap from a log", "Steps", *ALGORITHMS)
    for domain, steps in cases:
        print_row(domain, f"{steps:,}", *(with_worst([next(results)[0] for _ in seeds], ".3f") for _ in ALGORITHMS))


def networks(seeds: tuple[int, ...], log: Path | None) -> None:
    jobs = [(task, seed, samples) for task in NETWORK_TASKS for samples in (8, 0) for seed in seeds]
    results = iter(logged(network_trial, jobs, log))
    print_header("VaR at 0.1 with mlp", "8 of 32 levels", "All levels")
    for task in NETWORK_TASKS:
        print_row(task, *(with_worst([next(results) for _ in seeds], ".3g", min) for _ in range(2)))


def times(domains: tuple[str, ...]) -> None:
    """Run one at a time, so that nothing competes."""
    print_header("Seconds of training", *DRAWS)
    for domain in domains:
        wanted = DRAWS.values() if domain in DRAW_DOMAINS else ALGORITHMS.values()
        print_row(
            domain, *(f"{training_seconds(domain, each):.1f}" if each in wanted else "" for each in DRAWS.values())
        )


def main(
    parts: tuple[Part, ...] = ("domains", "draws", "logs", "networks"),
    domains: tuple[str, ...] = PAPER_DOMAINS,
    seeds: tuple[int, ...] = (0, 1, 2),
    log: Path | None = None,
) -> None:
    """Print the median and the worst seed. The defaults were tuned on seeds from 100 up. A `log` keeps the results."""
    if "logs" in parts:
        logs(seeds, log)
    if "domains" in parts:
        quality(domains, ALGORITHMS, seeds, log)
    if "draws" in parts:
        quality(tuple(domain for domain in DRAW_DOMAINS if domain in domains), DRAWS, seeds, log)
    if "networks" in parts:
        networks(seeds, log)
    if "time" in parts:
        times(domains)


if __name__ == "__main__":
    tyro.cli(main)
