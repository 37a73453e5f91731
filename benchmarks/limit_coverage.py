"""How often a limit is broken, and how often a paired 95% interval misses the true gain."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from varq_torch.api.run import agent_of
from varq_torch.evaluation.paired import MEASURES, figures_of, paired_intervals
from varq_torch.evaluation.rollout import fresh_episodes

ALPHA = 0.1
# Small runs. Their limits lie between the measure of the policy with the best mean, and the best measure.
RUNS: dict[str, dict[str, Any]] = {
    "`wealth` on a grid: smooth": {"env": "wealth", "env_kwargs": {"grid": 6}, "steps": 40_000, "update_every": 32},
    "The same, for CVaR": {
        "env": "wealth",
        "env_kwargs": {"grid": 6},
        "steps": 40_000,
        "update_every": 32,
        "risk": "cvar",
    },
    "`ruin`: large atoms": {"env": "ruin", "horizon": 12, "gamma": 1, "alpha": 0.3, "calibration": 20_000},
}
Noise = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
NOISES: dict[str, Noise] = {
    "Normal": lambda rng, shape: rng.normal(size=shape),
    "Student's t, 3 degrees": lambda rng, shape: rng.standard_t(3, shape),
    "Lognormal losses, σ = 1": lambda rng, shape: -rng.lognormal(0, 1, shape),
}


def calibrations(name: str, count: int) -> list[Any]:
    """Each has its own limit and its own episodes. Its policy is then played on 40,000 others."""
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        run = varq_torch.train(**{"alpha": ALPHA} | RUNS[name], episodes=5000, out=Path(out))
        richest = varq_torch.evaluate(run, limit=-1e9)
    agent, risk, broken, met = agent_of(run), agent_of(run).risk(), 0, 0
    low, high = (getattr(report, run.report.risk) for report in (richest, run.report))
    for seed, limit in enumerate(np.linspace(low, high, count + 2)[1:-1]):
        own = replace(agent, recipe=replace(agent.recipe, seed=seed + 1), calibrated=dict(agent.calibrated))
        with own.problem.playing():
            chosen = own.aim(limited := replace(risk, limit=float(limit)), calibrating=True)
            returns = fresh_episodes(own.problem, own.player(limited, chosen.aim), 40_000, seed).returns
        met += bool(chosen.within_limit)
        broken += bool(chosen.within_limit and risk.of(returns) < limited.floor)
    return [name, f"{low:.4g} to {high:.4g}", f"{met} of {count}", broken]


def _pair(noise: Noise, rng: np.random.Generator, episodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The second takes half of the first one's risk, and some of its own."""
    shared, own = noise(rng, (2, episodes))
    return 0.5 * shared + 0.2 * own, shared


def intervals(name: str, episodes: int, samples: int) -> list[Any]:
    rng, misses, widths = np.random.default_rng(0), np.zeros(3, int), []
    first, second = (figures_of(each, 0.05) for each in _pair(NOISES[name], rng, 10_000_000))
    truth = np.array([first[each] - second[each] for each in MEASURES])
    for sample in range(samples):
        returns, against = _pair(NOISES[name], rng, episodes)
        low, high = np.array(list(paired_intervals(returns, against, 0.05, rng).values())).T
        misses += (truth < low) | (truth > high)
        if sample < 20:
            apart = np.array(list(paired_intervals(rng.permutation(returns), against, 0.05, rng).values()))
            widths.append((high - low) / np.ptp(apart, axis=1))
    return [name, f"{episodes:,}", *misses, ", ".join(f"{each:.2f}" for each in np.median(widths, axis=0))]


def main(
    parts: tuple[str, ...] = ("limits", "intervals"), count: int = 100, samples: int = 400, workers: int | None = None
) -> None:
    if "limits" in parts:
        print_header("Task", "Limits", "Said to be met", "Broken")
        for row in in_parallel(calibrations, [(name, count) for name in RUNS], workers):
            print_row(*row)
    if "intervals" in parts:
        print_header("Noise", "Episodes", *(f"{each} missed, of {samples}" for each in MEASURES), "Width over unpaired")
        for row in in_parallel(intervals, [(name, 2000, samples) for name in NOISES], workers):
            print_row(*row)


if __name__ == "__main__":
    tyro.cli(main)
