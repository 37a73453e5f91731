"""What the benchmarks share. It imports no torch, which every worker process would then have to load."""

import json
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from varq_torch.support.workers import Failure, run_locally


def median_seconds(*calls: Callable[[], object], seconds: float = 4.0) -> list[float]:
    """The median time of each call. They take turns, so that a busy moment slows them alike."""
    for call in calls:
        call()
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(5):
        for call, taken in zip(calls, times, strict=True):
            end = time.perf_counter() + seconds / 5 / len(calls)
            while (begun := time.perf_counter()) < end:
                call()
                taken.append(time.perf_counter() - begun)
    return [statistics.median(taken) for taken in times]


def in_parallel(function: Callable[..., Any], jobs: Sequence[tuple], workers: int | None = None) -> Iterable[Any]:
    """`function(*job)` for each job, in order, with a process for each core unless told."""
    results = {}
    done = 0
    for number, result in run_locally(lambda number: function(*jobs[number]), range(len(jobs)), workers):
        if isinstance(result, Failure):
            raise RuntimeError(f"{jobs[number]} failed: {result.cause}")
        results[number] = result
        while done in results:
            yield results.pop(done)
            done += 1


def logged(
    function: Callable[..., Any], jobs: Sequence[tuple], log: Path | None, workers: int | None = None
) -> list[Any]:
    """As `in_parallel`. Each result is added to the `log`, and a job that it holds already is not run again."""
    done = dict(map(json.loads, log.read_text().splitlines())) if log and log.is_file() else {}
    missing = {repr(job): job for job in jobs if repr(job) not in done}
    for name, result in zip(missing, in_parallel(function, list(missing.values()), workers), strict=True):
        done[name] = result
        if log:
            with log.open("a") as file:
                print(json.dumps([name, result]), file=file)
    return [done[repr(job)] for job in jobs]


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: object) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
