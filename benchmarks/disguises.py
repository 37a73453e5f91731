"""The same tasks with their books kept another way. No disguise changes the best policy."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tyro

import varq_torch
from benchmarks.common import logged, print_header, print_row
from varq_torch.envs.arrays import ArrayEnv, State
from varq_torch.envs.registry import TASKS
from varq_torch.envs.tasks.hedge import Hedge


class Disguise(ArrayEnv):
    """This is a task whose episodes all reach the horizon, with other rewards and observations.

    Args:
        task: The plain task.
        fee: Every step pays this as well.
        unit: Rewards are multiplied by this, before the fee. Observations are multiplied by it too, and then shifted.
        noise: So many columns of standard normal noise come before the observation.
    """

    independent_rows = True

    def __init__(self, task: ArrayEnv, fee: float = 0.0, unit: float = 1.0, noise: int = 0) -> None:
        self.task = task
        self.fee = fee
        self.unit = unit
        self.noise = noise
        self.horizon = task.horizon
        self.actions = task.actions

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return self.task.begin(count, rng) | {"noise": rng.standard_normal((count, self.noise))}

    def move(self, state: State, action: Any, rng: np.random.Generator) -> np.ndarray:
        state["noise"] = rng.standard_normal(state["noise"].shape)
        return self.unit * self.task.move(state, action, rng) + self.fee

    def observe(self, state: State) -> list[np.ndarray]:
        shift = 10 * (self.unit - 1)
        return [*state["noise"].T, *(self.unit * column + shift for column in self.task.observe(state))]

    def mask(self, state: State) -> Any:
        return self.task.mask(state)

    def plain(self, figure: float) -> float:
        """Return a VaR, a CVaR or a mean in the plain task's books."""
        return (figure - self.fee * self.horizon) / self.unit


class CashHedge(Hedge):
    """This is `hedge` booked as cash flows. The premium comes first, and the position is settled on the last day."""

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        day = state["step"]
        before = np.where(day > 0, self._position(state, day), 0)
        gain = super().move(state, action, rng)
        after = np.where(day + 1 < self.horizon, self._position(state, day + 1), 0)
        return gain - (after - before)

    def _position(self, state: State, day: np.ndarray) -> np.ndarray:
        return state["shares"] * state["spot"] - self.option(state["spot"], day).price


RISKS = {"battery": "var", "hedge": "cvar", "stock": "cvar", "perishables": "var"}
# Each case is a task and the arguments of its disguise.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "battery": ("battery", {}),
    "battery-fee": ("battery", {"fee": 200}),
    "battery-charge": ("battery", {"fee": -200}),
    "battery-units": ("battery", {"unit": 1000}),
    "battery-noise": ("battery", {"noise": 10}),
    "hedge": ("hedge", {}),
    "hedge-fee": ("hedge", {"fee": 5}),
    "hedge-cash": ("hedge", {"cash": True}),
    "hedge-units": ("hedge", {"unit": 0.001}),
    "hedge-noise": ("hedge", {"noise": 10}),
    "stock": ("stock", {}),
    "stock-fee": ("stock", {"fee": 100}),
    "perishables": ("perishables", {}),
}


def make(case: str) -> Disguise:
    name, changes = CASES[case]
    task = CashHedge() if "cash" in changes else TASKS[name]()
    return Disguise(task, **{key: value for key, value in changes.items() if key != "cash"})


def trial(case: str, seed: int, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the report's figures in the plain task's books, and the run's processor time."""
    env = make(case)
    settings: dict[str, Any] = {
        "alpha": 0.05,
        "risk": RISKS[CASES[case][0]],
        "episodes": 40_000,
        "seed": seed,
    } | changes
    begun = time.process_time()
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        report = varq_torch.train(env, **settings, out=out).report
    figures = {name: env.plain(getattr(report, name)) for name in ("objective", "mean", "predicted")}
    return figures | {"seconds": time.process_time() - begun}


def main(
    cases: tuple[str, ...] = tuple(CASES),
    seeds: tuple[int, ...] = (9, 10, 11),
    baseline: bool = True,
    log: Path | None = None,
) -> None:
    """Print the median and the worst seed, at α = 0.05. The defaults were tuned on seeds from 100 up.

    Args:
        baseline: Without it, the runs have `--baseline off`.
        log: A file to which each trial's figures are added. Those that it holds already are not run again.
    """
    changes = {} if baseline else {"baseline": "off"}
    done = iter(logged(trial, [(case, seed, changes) for case in cases for seed in seeds], log))
    print_header("Case", "Measure", "Earned", "Mean", "Seconds")
    for case in cases:
        runs = [next(done) for _ in seeds]
        earned, means, seconds = ([run[key] for run in runs] for key in ("objective", "mean", "seconds"))
        cell = f"{np.median(earned):.4g} ({min(earned):.4g})"
        print_row(case, RISKS[CASES[case][0]], cell, f"{np.median(means):.4g}", f"{np.median(seconds):.0f}")


if __name__ == "__main__":
    tyro.cli(main)
