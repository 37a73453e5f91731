"""What this machine can hold and run."""

import os
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from varq_torch.support.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def core_count() -> int:
    """The cores that this process may keep busy, within its container's quota."""
    cores: float = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for quota, period in (*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")):
        cores = min(cores, quota / period)
    return max(1, int(cores))


def memory_size() -> float:
    """Bytes that this process may use: the machine's memory, or its container's limit."""
    limits = *_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits)])


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group around this process that sets them: version 1 or 2."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for folder in (root / group for root in (_CGROUPS, _CGROUPS / controller) for group in groups):
        with suppress(OSError, ValueError):  # no limit reads "max", or −1
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse, before allocating them, `size` bytes that cannot fit."""
    if size > 0.8 * memory_size():
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_size() / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def traced_bytes() -> Iterator[Callable[[], int]]:
    """Yields a function that tells what Python and NumPy have taken in the block, and still hold."""
    if ours := not tracemalloc.is_tracing():
        tracemalloc.start()
    before = tracemalloc.get_traced_memory()[0]
    try:
        yield lambda: max(0, tracemalloc.get_traced_memory()[0] - before)
    finally:
        if ours:
            tracemalloc.stop()


def keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, and faulting them in again can take a quarter of an update.

    Once it has freed a larger block, it keeps those below that size.
    """
    np.empty(30 * 2**20, np.uint8)
