"""How often a limit is broken, and how often a paired 95% interval misses the true gain."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from varq_torch.api.evaluator import Evaluator
from varq_torch.api.run import agent_of
from varq_torch.api.scenario import Scenario
from varq_torch.config.settings import ProblemSettings
from varq_torch.evaluation.measuring.paired import MEASURES, confidence_intervals, paired_intervals, sample_statistics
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
Pay = Callable[[np.random.Generator, int], list[np.ndarray]]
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
    agent = agent_of(run)
    risk = agent.objective()
    broken = 0
    met = 0
    low, high = (getattr(report, run.report.risk) for report in (richest, run.report))
    for seed, limit in enumerate(np.linspace(low, high, count + 2)[1:-1]):
        own = replace(agent, recipe=replace(agent.recipe, seed=seed + 1), calibrated=dict(agent.calibrated))
        with own.problem.playing():
            limited = replace(risk, limit=float(limit))
            chosen = own.choose_rule(limited, calibrating=True)
            returns = fresh_episodes(own.problem, own.player(limited, chosen.choice), 40_000, seed).returns
        met += bool(chosen.within_limit)
        broken += bool(chosen.within_limit and risk.of(returns) < limited.limit_with_tolerance)
    return [name, f"{low:.4g} to {high:.4g}", f"{met} of {count}", broken]


def _pair(noise: Noise, rng: np.random.Generator, episodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The second takes half of the first one's risk, and some of its own."""
    shared, own = noise(rng, (2, episodes))
    return 0.5 * shared + 0.2 * own, shared


def intervals(name: str, episodes: int, samples: int) -> list[Any]:
    rng = np.random.default_rng(0)
    misses = np.zeros(3, int)
    widths = []
    first, second = (sample_statistics(each, 0.05) for each in _pair(NOISES[name], rng, 10_000_000))
    truth = np.array([first[each] - second[each] for each in MEASURES])
    for sample in range(samples):
        returns, against = _pair(NOISES[name], rng, episodes)
        low, high = np.array(list(paired_intervals(returns, against, 0.05, rng).values())).T
        misses += (truth < low) | (truth > high)
        if sample < 20:
            apart = np.array(list(paired_intervals(rng.permutation(returns), against, 0.05, rng).values()))
            widths.append((high - low) / np.ptp(apart, axis=1))
    return [name, f"{episodes:,}", *misses, ", ".join(f"{each:.2f}" for each in np.median(widths, axis=0))]


class Gamble(varq_torch.ArrayEnv):
    """One step, which pays what `pay` gives for a number of rows: one array for each of two actions."""

    horizon = 1
    actions = gymnasium.spaces.Discrete(2)

    def __init__(self, pay: Pay, independent_rows: bool) -> None:
        self.pay = pay
        self.independent_rows = independent_rows

    def begin(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {}

    def move(self, state: dict[str, np.ndarray], action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.choose(action, self.pay(rng, len(action)))

    def observe(self, state: dict[str, np.ndarray]) -> list[np.ndarray]:
        return [state["step"]]


def _atom(chance: float, offset: float, rng: np.random.Generator, rows: int) -> list[np.ndarray]:
    """A sure loss of 4.95, or a bet that loses 5 with a chance near α."""
    return [np.full(rows, offset - 4.95), offset + np.where(rng.random(rows) < chance, -5.0, 1.0)]


def _crash(chance: float, rng: np.random.Generator, rows: int) -> list[np.ndarray]:
    """Noise, or the same with a carry of 0.2 and a crash of 40 that hits all rows at once."""
    noise = rng.normal(size=rows)
    return [noise, noise + 0.2 - 40 * (rng.random() < chance)]


def _crash_on_a_market(chance: float, exposure: float, rng: np.random.Generator, rows: int) -> list[np.ndarray]:
    """The same, where the rows share an everyday move too. That one shows in every sample, and the crash may not."""
    market = rng.normal(scale=0.5)
    safe, bold = _crash(chance, rng, rows)
    return [safe + market, bold + exposure * market]


# Each has its pay, and says whether its rows are independent.
GAMBLES: dict[str, tuple[Pay, bool]] = {
    "An atom of 4.9%": (partial(_atom, 0.049, 0.0), True),
    "An atom of 5.1%": (partial(_atom, 0.051, 0.0), True),
    "An atom of 4.9%, with 1e9 added": (partial(_atom, 0.049, 1e9), True),
    "A shared crash, once in 300": (partial(_crash, 1 / 300), False),
    "A shared crash, once in 100": (partial(_crash, 0.01), False),
    "A shared crash, once in 25": (partial(_crash, 0.04), False),
    "A shared market, and a crash once in 100": (partial(_crash_on_a_market, 0.01, 1.0), False),
    "The same, with a gain that follows the market": (partial(_crash_on_a_market, 0.01, 2.0), False),
}


def gambles(name: str, episodes: int, samples: int) -> list[Any]:
    """Each sample is measured as `compare` does it. The truth is from 200,000 resets of 50 rows."""
    pay, independent_rows = GAMBLES[name]
    rng = np.random.default_rng(0)
    safe, bold = (sample_statistics(each, 0.05) for each in np.hstack([pay(rng, 50) for _ in range(200_000)]))
    place = Scenario(partial(Gamble, pay, independent_rows))
    settings = ProblemSettings.of(env=place.env, alpha=0.05)
    rules = [varq_torch.batched(partial(_always, action)) for action in (1, 0)]
    misses = dict.fromkeys(MEASURES, 0)
    given = 0
    with warnings.catch_warnings(action="ignore"):
        for seed in range(samples):
            entries = [Evaluator.of(rule, place, settings) for rule in rules]
            measured, against = (each.measure(each.player(), each.objective(0.05), episodes, seed) for each in entries)
            found = confidence_intervals(measured, against, 0.05, seed)
            given += bool(found)
            for measure, (low, high) in found.items():
                misses[measure] += not low - 1e-6 <= bold[measure] - safe[measure] <= high + 1e-6
    return [name, f"{episodes:,}", given, *misses.values()]


def _always(action: int, seen: np.ndarray) -> np.ndarray:
    return np.full(len(seen), action)


def main(
    parts: tuple[str, ...] = ("limits", "intervals", "gambles"),
    count: int = 100,
    samples: int = 400,
    workers: int | None = None,
) -> None:
    if "limits" in parts:
        print_header("Task", "Limits", "Said to be met", "Broken")
        for row in in_parallel(calibrations, [(name, count) for name in RUNS], workers):
            print_row(*row)
    if "intervals" in parts:
        print_header("Noise", "Episodes", *(f"{each} missed, of {samples}" for each in MEASURES), "Width over unpaired")
        for row in in_parallel(intervals, [(name, 2000, samples) for name in NOISES], workers):
            print_row(*row)
    if "gambles" in parts:
        print_header("Returns", "Episodes", f"Given, of {samples}", *(f"{each} missed" for each in MEASURES))
        for row in in_parallel(gambles, [(name, 4000, samples) for name in GAMBLES], workers):
            print_row(*row)


if __name__ == "__main__":
    tyro.cli(main)
