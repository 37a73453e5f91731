"""A deployed policy limits BLAS to the threads that it had in training, for as long as it computes.

The compiled kernels multiply matrices with NumPy's and SciPy's BLAS. Left alone, each of those starts a thread for
every core as soon as a batch has a dozen or so episodes. On products this small the threads mostly spin while they
wait, and they fight for the cores with torch's threads and with other processes.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

# OpenBLAS does not use threads for a matrix product of up to this many multiplications.
_MAX_UNTHREADED_PRODUCT = 2**18

# The setting belongs to the whole process, and policies may act in several Python threads at once. So the first to
# lower a library's setting records it here, and the last to finish puts it back.
_lock = threading.Lock()
_active_limits: list[int] = []
_original_threads: dict[LibController, int] = {}


def max_unthreaded_batch(multiplications: int) -> float:
    """Return the largest batch that needs no limit, if each episode adds so many `multiplications` to a product."""
    if multiplications == 0:
        return math.inf
    return _MAX_UNTHREADED_PRODUCT // multiplications


@contextmanager
def limited_blas_threads(threads: int) -> Iterator[None]:
    """Let BLAS use at most `threads` within the block. A lower setting of the process is left as it is."""
    try:
        with _lock:
            _active_limits.append(threads)
            for library in _blas_libraries():
                current = library.get_num_threads()
                if current is not None and current > threads:
                    _original_threads.setdefault(library, current)
                    library.set_num_threads(threads)
        yield
    finally:
        with _lock:
            _active_limits.remove(threads)
            while _original_threads and not _active_limits:
                library, original = _original_threads.popitem()
                library.set_num_threads(original)


@cache
def _blas_libraries() -> list[LibController]:
    """Find the BLAS libraries of this process. That takes as long as hundreds of actions, so it is done only once."""
    import scipy.linalg  # noqa: F401  # The kernels would load its BLAS only later, when it could no longer be found.

    return ThreadpoolController().select(user_api="blas").lib_controllers
