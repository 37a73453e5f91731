"""This module holds the decorator that compiles a kernel with Numba, and the switch that turns kernels off."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numba

# These are all the flags of Numba's `fastmath` that still let a NaN propagate.
FAST = {"contract", "reassoc", "nsz", "arcp"}

# A compiled function. Numba converts its arguments and results, so the Python annotations no longer bind it.
Kernel = Callable[..., Any]

_allowed = ContextVar("kernels_allowed", default=True)


def kernels_allowed() -> bool:
    """Return whether a kernel may stand in for plain code at this moment."""
    return _allowed.get()


@contextmanager
def allowing_kernels(allowed: bool) -> Iterator[None]:
    """Allow or forbid kernels within the block. Training sets this from its setting `compiled`."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)


def compiled(**options: Any) -> Callable[[Callable[..., object]], Kernel]:
    """Return a decorator that applies `numba.njit` with these options, and caches the result on disk if it can.

    Numba renews a cached kernel only when the kernel's own file changes. So keep kernels that call each other in one
    file, or the cache goes stale.
    """

    def compile_function(function: Callable[..., object]) -> Kernel:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # No folder for the cache can be written.
            return numba.njit(nogil=True, **options)(function)

    return compile_function
