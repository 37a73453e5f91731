"""This module runs independent jobs on a Ray cluster. Ray is an extra, so it is imported only when it is used."""

import logging
import os
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import varq_torch
from varq_torch.exceptions import PerformanceWarning
from varq_torch.support.errors import InputError, warn
from varq_torch.support.workers import Failure, attempt

Job = TypeVar("Job")
Result = TypeVar("Result")


def run_on_ray(
    work: Callable[[Job], Result], jobs: Sequence[Job], address: str, cpus: int, gpus: int
) -> Generator[tuple[Job, Result | Failure], None, None]:
    """Run each job on the cluster, and yield it as it ends, with its result or its `Failure`.

    Each job reserves `cpus` and `gpus`, and Ray retries one whose node is lost. Closing the generator cancels the
    unfinished jobs. If Ray is connected already, that connection is used and left open.
    """
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise InputError('--ray needs Ray. Install the extra: pip install "varq-torch[ray]".') from None

    was_connected = ray.is_initialized()
    if not was_connected:
        try:
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise InputError(f"No Ray cluster can be used at {address}: {error}") from None

    resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    if not any(node.get("CPU", 0) >= cpus and node.get("GPU", 0) >= gpus for node in resources):
        warn(f"No node has {cpus} CPUs and {gpus} GPUs for a trial. Waiting for one to join.", PerformanceWarning)

    remote_function: Any = ray.remote(num_cpus=cpus, num_gpus=gpus)(_run_on_node)
    running = {remote_function.remote(varq_torch.__version__, work, job): job for job in jobs}
    try:
        while running:
            finished, _ = ray.wait(list(running), timeout=1)
            for future in finished:
                try:
                    result = ray.get(future)
                except ray.exceptions.RayError as error:
                    last_line = str(error).strip().splitlines()[-1]
                    result = Failure(last_line)
                yield running.pop(future), result
    finally:
        for future in running:
            ray.cancel(future)
        if not was_connected:
            ray.shutdown()


def _run_on_node(version: str, work: Callable[[Job], Result], job: Job) -> Result | Failure:
    """Run one job on a node, unless that has another version of this library than the machine that sent it."""
    if version != varq_torch.__version__:
        return Failure(f"The node has varq_torch {varq_torch.__version__}, and this machine has {version}.")
    return attempt(work, job)
