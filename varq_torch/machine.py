"""What this machine can hold and run."""

import math
import os
from pathlib import Path

from varq_torch.errors import InputError


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_size() -> float:
    """Bytes that this process may use: the machine's memory, or its container's limit."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    try:
        return min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return size


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse, before allocating them, `size` bytes that cannot fit."""
    if size > 0.8 * memory_size():
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_size() / 1e9:,.1f} GB. {remedy}"
        )
