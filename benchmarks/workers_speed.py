"""Training and measuring in an environment that computes for a millisecond a step, with one worker and with two."""

import tempfile
import time
import warnings
from dataclasses import replace
from typing import Any

import gymnasium
import tyro

import varq_torch
from benchmarks.common import print_header, print_row


class Slow(gymnasium.Wrapper):
    def __init__(self) -> None:
        super().__init__(gymnasium.make("varq_torch/trading-v0"))

    def step(self, action: Any) -> Any:
        end = time.process_time() + 1e-3
        while time.process_time() < end:
            pass
        return super().step(action)


def main(steps: int = 16_000, episodes: int = 2000) -> None:
    warnings.simplefilter("ignore")  # so short a run learns little, and says so
    print_header("Workers", "Seconds", "Ratio", "Same report")
    results = []
    for workers, length in ((1, 200), (1, steps), (2, steps)):  # the first only warms up
        with tempfile.TemporaryDirectory() as out:
            begun = time.perf_counter()
            count = episodes * length // steps
            run = varq_torch.train(Slow, gamma=1, steps=length, episodes=count, workers=workers, out=out)
            results.append((workers, time.perf_counter() - begun, replace(run.report, run_dir="")))
    for workers, seconds, report in results[1:]:
        print_row(
            workers, f"{seconds:.1f}", f"{results[1][1] / seconds:.2f}×", "yes" if report == results[1][2] else "NO"
        )


if __name__ == "__main__":
    tyro.cli(main)
