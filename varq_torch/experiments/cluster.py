"""Running independent jobs on a Ray cluster."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import varq_torch
from varq_torch.support.errors import InputError, warn
from varq_torch.support.workers import Failure, Job, attempt


def run_on_ray(
    work: Callable[[Job], Any], jobs: Sequence[Job], address: str, cpus: int, gpus: int
) -> Iterator[tuple[Job, Any]]:
    """As `run_locally`. Each job reserves `cpus` and `gpus`, and Ray retries one whose node is lost."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise InputError('--ray needs Ray. Install the extra: pip install "varq-torch[ray]".') from None
    if connect := not ray.is_initialized():
        try:
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise InputError(f"No Ray cluster can be used at {address}: {error}") from None
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    if not any(node.get("CPU", 0) >= cpus and node.get("GPU", 0) >= gpus for node in nodes):
        warn(f"No node has {cpus} CPUs and {gpus} GPUs for a trial. Waiting for one to join.")
    remote: Any = ray.remote(num_cpus=cpus, num_gpus=gpus)(_on_node)
    running = {remote.remote(varq_torch.__version__, work, job): job for job in jobs}
    try:
        while running:
            for done in ray.wait(list(running), timeout=1)[0]:
                try:
                    result = ray.get(done)
                except ray.exceptions.RayError as error:
                    result = Failure(str(error).strip().splitlines()[-1])
                yield running.pop(done), result
    finally:
        for unfinished in running:
            ray.cancel(unfinished)
        if connect:
            ray.shutdown()


def _on_node(version: str, work: Callable[[Job], Any], job: Job) -> Any:
    if version != varq_torch.__version__:
        return Failure(f"The node has varq_torch {varq_torch.__version__}, and this machine has {version}.")
    return attempt(work, job)
