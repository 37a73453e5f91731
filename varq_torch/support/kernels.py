"""Compiling kernels with Numba."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numba

FAST = {"contract", "reassoc", "nsz", "arcp"}  # all of fastmath that still lets NaN through


def compiled(*, uses: ModuleType | None = None, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached wherever some folder can be written.

    Numba watches only a kernel's own file. Name another module whose kernels it `uses`, or a change there would
    leave stale code in the cache.
    """
    ending = ""
    if uses:
        with suppress(OSError):
            ending = "_" + hashlib.sha256(inspect.getsource(uses).encode()).hexdigest()[:8]

    def compile_(function: Callable[..., Any]) -> Any:
        function.__qualname__ += ending  # it names the cache's file
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # there is nowhere to keep it
            return numba.njit(nogil=True, **options)(function)

    return compile_
