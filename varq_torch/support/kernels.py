"""Compiling kernels with Numba."""

from collections.abc import Callable
from typing import Any

import numba

FAST = {"contract", "reassoc", "nsz", "arcp"}  # all of fastmath that still lets NaN through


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
