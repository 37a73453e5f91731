"""How often a run is right to say that a higher effort would pay."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import tyro

import varq_torch
from benchmarks.common import logged, print_header, print_row
from varq_torch.api.run import agent_of
from varq_torch.envs.registry import TASKS

EFFORTS = (1 / 32, 1 / 8, 1 / 2)

# More effort has paid if the VaR has risen by this many standard deviations of the returns.
LEAST_GAIN = 0.05


def trial(task: str, effort: float, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        agent = agent_of(varq_torch.train(task, alpha=0.05, effort=effort, seed=seed, episodes=200, out=out))
        report, measured = agent.measure(agent.objective(), 10_000)
    return {"var": report.var, "deviation": float(measured.returns.std()), "hint": report.still_improving}


def main(tasks: tuple[str, ...] = tuple(TASKS), seeds: tuple[int, ...] = (9, 10), log: Path | None = None) -> None:
    """Set each run beside one with four times its effort. The hint's rule was chosen on seed 100."""
    jobs = [(task, effort, seed) for task in tasks for seed in seeds for effort in EFFORTS]
    done = dict(zip(jobs, logged(trial, jobs, log), strict=True))

    print_header("The run's report", "Runs", "Four times the effort paid")
    for hint in (True, False):
        paid = []
        for (task, effort, seed), run in done.items():
            longer = done.get((task, 4 * effort, seed))
            if longer and run["hint"] == hint:
                paid.append(longer["var"] - run["var"] > LEAST_GAIN * longer["deviation"])
        print_row("Still improving" if hint else "No hint", len(paid), sum(paid))
    longest = [run["hint"] for (_, effort, _), run in done.items() if effort == EFFORTS[-1]]
    print(f"\nAt an effort of {EFFORTS[-1]}, {sum(longest)} of {len(longest)} runs give the hint.")


if __name__ == "__main__":
    tyro.cli(main)
