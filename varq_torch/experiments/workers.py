"""Running independent jobs on local processes."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any, TypeVar

from varq_torch.machine import core_count

Job = TypeVar("Job")


def run_locally(
    work: Callable[[Job], Any], jobs: Sequence[Job], workers: int | None
) -> Iterator[tuple[Job, Any | Exception]]:
    """Yield each job as it ends, with its result or the exception that it raised."""
    workers = min(workers or core_count(), len(jobs))
    if workers <= 1:
        for job in jobs:
            try:
                yield job, work(job)
            except Exception as error:
                yield job, error
        return
    # Forking a process that has started threads, as torch does, can deadlock.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(work, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
