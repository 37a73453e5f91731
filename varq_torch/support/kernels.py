"""Compiling kernels with Numba, and the switch that keeps them out of learning."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numba

FAST = {"contract", "reassoc", "nsz", "arcp"}  # all of fastmath that still lets NaN through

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


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached wherever some folder can be written.

    Numba watches only a kernel's own file, so keep kernels that call each other in one, or the cache goes stale.
    """

    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # there is nowhere to keep it
            return numba.njit(nogil=True, **options)(function)

    return compile_
