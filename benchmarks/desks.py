"""Policies against their optima; what each heuristic is worth; and quality against processor time."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import tyro

import varq_torch
from benchmarks import untuned
from benchmarks.common import logged, print_header, print_row
from benchmarks.continuous import ten_assets
from benchmarks.evolution import Evolution
from benchmarks.outside import Task as Outside
from varq_torch.envs.arrays import State
from varq_torch.envs.registry import TASKS
from varq_torch.envs.tasks.insurer import Insurer
from varq_torch.envs.tasks.stock import Stock


class Relabelled(Insurer):
    """The same treaties under other numbers."""

    def move(self, state: State, action: Any, rng: np.random.Generator) -> np.ndarray:
        return super().move(state, action | {"treaty": np.array([2, 0, 3, 1])[action["treaty"]]}, rng)


class Orders(Stock):
    """`stock`, with an order of any amount up to twenty times the demand, which takes five periods to come."""

    def __init__(self) -> None:
        super().__init__(lead=5)
        self.actions = gymnasium.spaces.Box(0, 100, (1,))

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return super().move(state, action[:, 0], rng)


_SHORT = {"steps": 400_000, "episodes": 20_000}
CASES: dict[str, dict[str, Any]] = {
    "battery": {"env": "battery", **_SHORT},
    "battery-cvar": {"env": "battery", "risk": "cvar", **_SHORT},
    "battery-amounts": {"env": "battery", "env_kwargs": {"continuous": True}, **_SHORT},
    "execution": {"env": "execution", **_SHORT},
    "insurer": {"env": "insurer", **_SHORT},
    "insurer-relabelled": {"env": Relabelled, **_SHORT},
    "wealth": {"env": "wealth", "episodes": 40_000},
    "ten-assets": {"env": "wealth", "env_kwargs": ten_assets(), "episodes": 40_000},
    "seats": {"env": untuned.Seats, "episodes": 40_000},
    "fuel": {"env": untuned.Fuel, "episodes": 40_000},
    "hedge": {"env": "hedge"},
    "hedge-cvar": {"env": "hedge", "risk": "cvar", "episodes": 40_000},
    "stock-cvar": {"env": "stock", "risk": "cvar", "episodes": 40_000},
    "newsvendor": {"env": Outside("or_gym_inventory/Newsvendor-v0").make, "alpha": 0.25, "gamma": 1, "episodes": 5000},
    "orders": {"env": Orders, "alpha": 0.25},
    "mountaincar": {"env": "MountainCar-v0", "alpha": 0.25, "steps": 60_000, "episodes": 300},
    "minigrid": {
        "env": Outside("MiniGrid-Empty-8x8-v0").make,
        "alpha": 0.25,
        "steps": 25_000,
        "horizon": 256,
        "episodes": 20,
    },
    "lander": {"env": "LunarLander-v3", "alpha": 0.25, "steps": 100_000, "episodes": 200},
}
OPTIMA = tuple(CASES)[:10]
LIMITS = {"battery": 65, "battery-cvar": 43, "execution": -2350}

_AMOUNTS = ("hedge", "execution", "fuel")
_CHOICES = ("battery", "seats")
_LEAD_TIMES = ("orders", "newsvendor")
_SPARSE = ("mountaincar", "minigrid")
# Each change to the defaults, and the cases in which it has a part.
HEURISTICS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "No action warping, and no restart": ({"action_warping": "off"}, _LEAD_TIMES),  # no other is warped
    "No longer backups for late rewards": ({"span_lead_time": "off", "warped_lookahead": 1}, _LEAD_TIMES),
    "No countdown": ({"countdown": 0}, ("hedge", *_LEAD_TIMES)),
    "No baseline": ({"baseline": "off"}, ("wealth", "battery", "orders", "seats", "fuel")),
    "No n-step returns": ({"lookahead": 1}, ("lander",)),
    "No weight on the tail": ({"tail_weight": 0}, ("wealth", *_AMOUNTS)),
    "No sine features": ({"octaves": 0}, (*_AMOUNTS, *_CHOICES)),
    "No low-α preset": ({"preset": None}, (*_AMOUNTS, *_CHOICES)),
    "No count bonus": ({"curiosity": 0}, (*_SPARSE, *_AMOUNTS, *_CHOICES)),
}
_COLUMNS = ("hedge", "execution", "wealth", "battery", *_LEAD_TIMES, "lander", *_SPARSE, "seats", "fuel")

TIMED = ("hedge-cvar", "stock-cvar", "wealth")
EFFORTS = (0.125, 0.25, 0.5, 1.0)
SECONDS = (10.0, 40.0)


def trial(case: str, seed: int, changes: dict[str, Any]) -> dict[str, Any]:
    """The report's figures, and the processor time up to a calibrated policy."""
    settings = {"alpha": 0.05, "seed": seed} | CASES[case] | changes
    if "preset" in changes:
        settings["preset"] = "actor-critic" if case in _AMOUNTS else "network"
    episodes = settings.pop("episodes", 13_000)
    begun = time.process_time()
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        run = varq_torch.train(**settings, episodes=0, out=out)
        run.policy()
        seconds = time.process_time() - begun
        report = varq_torch.evaluate(run, episodes=episodes)
        figures = {name: getattr(report, name) for name in ("objective", "var", "cvar", "mean", "acting")}
        if case in LIMITS and not changes:
            within = varq_torch.evaluate(run, episodes=episodes, limit=LIMITS[case])
            figures |= {
                "within": getattr(within, within.risk),
                "its_mean": within.mean,
                "confirmed": within.limit_confirmed,
            }
    return figures | {"seconds": seconds}


def evolved(case: str, seed: int, seconds: float) -> dict[str, Any]:
    risk = CASES[case].get("risk", "var")
    strategy = Evolution(TASKS[CASES[case]["env"]](), risk, 0.05, seed)
    strategy.train(seconds)
    returns = np.sort(strategy.returns(strategy.weights[None], 40_000, np.random.default_rng([seed, 1]))[0])
    return {"objective": float(returns[:2000].mean() if risk == "cvar" else returns[2000]), "seconds": seconds}


def _cell(runs: list[dict[str, Any]], figure: str = "objective") -> str:
    values = [run[figure] for run in runs]
    return f"{np.median(values):.4g} ({min(values):.4g})"


def optima(cases: tuple[str, ...], seeds: tuple[int, ...], log: Path | None) -> None:
    done = iter(logged(trial, [(case, seed, {}) for case in cases for seed in seeds], log))
    print_header("Case", "VaR", "CVaR", "Mean", "Ways", "Seconds")
    within = []
    for case in cases:
        runs = [next(done) for _ in seeds]
        ways = " ".join(run["acting"] for run in runs)
        seconds = np.median([run["seconds"] for run in runs])
        print_row(case, *(_cell(runs, figure) for figure in ("var", "cvar", "mean")), ways, f"{seconds:.0f}")
        if case in LIMITS:
            cells = (_cell(runs, figure) for figure in ("within", "its_mean"))
            confirmed = sum(run["confirmed"] for run in runs)
            within.append([case, LIMITS[case], *cells, f"{confirmed} of {len(runs)}"])
    print()
    print_header("Case", "Limit", "Measured", "Mean", "Confirmed")
    for row in within:
        print_row(*row)


def heuristics(seeds: tuple[int, ...], log: Path | None) -> None:
    rows: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {"The defaults": ({}, _COLUMNS)} | HEURISTICS
    cells = [(row, case) for row, (_, cases) in rows.items() for case in cases]
    jobs = [(case, seed, {"effort": 0.5} | rows[row][0]) for seed in seeds for row, case in cells]
    done = logged(trial, jobs, log)
    print_header("Change", *_COLUMNS)
    for row in rows:
        own = ([done[at] for at in range(len(done)) if cells[at % len(cells)] == (row, case)] for case in _COLUMNS)
        print_row(row, *(_cell(runs) if runs else "" for runs in own))


def against_time(seeds: tuple[int, ...], log: Path | None, picture: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 3.2), layout="constrained")
    print_header("Case", "Learner", "Seconds", "Measure")
    for case, axes in zip(TIMED, figure.subplots(1, len(TIMED)), strict=True):
        efforts = [{} if effort == 1 else {"effort": effort} for effort in EFFORTS]
        for name, function, budgets in (("VaR-Q", trial, efforts), ("Evolution strategy", evolved, SECONDS)):
            done = logged(function, [(case, seed, budget) for budget in budgets for seed in seeds], log)
            points = [done[first : first + len(seeds)] for first in range(0, len(done), len(seeds))]
            seconds, values = (
                np.array([[run[key] for run in runs] for runs in points]) for key in ("seconds", "objective")
            )
            axes.plot(times := np.median(seconds, axis=1), np.median(values, axis=1), marker="o", label=name)
            axes.fill_between(times, values.min(axis=1), values.max(axis=1), alpha=0.2)
            for taken, runs in zip(times, points, strict=True):
                print_row(case, name, f"{taken:.0f}", _cell(runs))
        measure = "CVaR" if "risk" in CASES[case] else "VaR"
        axes.set(title=CASES[case]["env"], xlabel="Processor seconds", ylabel=f"{measure} at 0.05", xlim=0)
    axes.legend()
    figure.savefig(picture, dpi=100)


def main(
    parts: tuple[str, ...] = ("optima", "heuristics", "time"),
    cases: tuple[str, ...] = OPTIMA,
    seeds: tuple[int, ...] = (9, 10, 11),
    log: Path | None = None,
    picture: Path = Path("docs", "pictures", "time.png"),
) -> None:
    """Print medians and the worst seed. The defaults were tuned on other seeds, and never on seats or fuel.

    Args:
        cases: Those of the part "optima".
        log: A file to which each trial's figures are added. Those that it holds already are not run again.
    """
    if "optima" in parts:
        optima(cases, seeds, log)
    if "heuristics" in parts:
        heuristics(seeds, log)
    if "time" in parts:
        against_time(seeds, log, picture)


if __name__ == "__main__":
    tyro.cli(main)
