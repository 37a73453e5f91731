"""These functions say how many cores and how much memory this process may use."""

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

# One allocation may take this share of the memory. The rest is left for everything else.
_USABLE_SHARE = 0.8


def core_count() -> int:
    """Return the number of cores that this process may keep busy, within its container's quota."""
    cores: float
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1

    quotas = _cgroup_limits("cpu", "cpu.max")
    quotas += _cgroup_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    for quota, period in quotas:
        cores = min(cores, quota / period)
    return max(1, int(cores))


def memory_size() -> float:
    """Return the bytes that this process may use: the machine's memory, or its container's limit."""
    size = psutil.virtual_memory().total
    limits = _cgroup_limits("memory", "memory.max")
    limits += _cgroup_limits("memory", "memory.limit_in_bytes")
    for (limit,) in limits:
        size = min(size, limit)
    return size


def _cgroup_limits(controller: str, *file_names: str) -> list[list[int]]:
    """Return the numbers in these files, for each control group around this process that sets them.

    Version 2 of control groups keeps the files under one root, and version 1 under a root for each controller.
    """
    groups = _enclosing_cgroups(controller)
    limits = []
    for root in (_CGROUPS, _CGROUPS / controller):
        for group in groups:
            # A group without a limit has no such file, or it reads "max" or −1.
            with suppress(OSError, ValueError):
                numbers: list[int] = []
                for name in file_names:
                    numbers.extend(map(int, (root / group / name).read_text().split()))
                if min(numbers) > 0:
                    limits.append(numbers)
    return limits


def _enclosing_cgroups(controller: str) -> set[Path]:
    """Return the relative paths of this process's control groups and of all their parents."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                groups.add(group)
                groups.update(group.parents)
    return groups


def check_memory(what: str, size: float, remedy: str) -> None:
    """Raise an `InputError` if `size` bytes cannot fit in memory. Call it before allocating them."""
    if size > _USABLE_SHARE * memory_size():
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_size() / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def traced_bytes() -> Iterator[Callable[[], int]]:
    """Yield a function that returns the bytes that Python and NumPy have allocated in the block and still hold."""
    already_tracing = tracemalloc.is_tracing()
    if not already_tracing:
        tracemalloc.start()
    before, _ = tracemalloc.get_traced_memory()

    def allocated() -> int:
        now, _ = tracemalloc.get_traced_memory()
        return max(0, now - before)

    try:
        yield allocated
    finally:
        if not already_tracing:
            tracemalloc.stop()


def keep_freed_memory() -> None:
    """Make glibc keep large blocks that are freed, by allocating and freeing a larger one.

    By default it hands them back to the system, and faulting them in again can take a quarter of an update. Once it
    has freed a larger block, it keeps all those below that size.
    """
    np.empty(30 * 2**20, np.uint8)
