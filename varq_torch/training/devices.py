"""Setting torch up for a run, and leaving it as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (compiled kernels multiply with its BLAS, which must be loaded to heed a limit)
import torch
from threadpoolctl import ThreadpoolController

from varq_torch.config.recipe import Recipe
from varq_torch.support.errors import InputError
from varq_torch.support.seeds import Stream

_thread_pools = cache(ThreadpoolController)  # finding them takes longer than a small run's first policy


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from None
    return device


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def seeded_torch(recipe: Recipe) -> Iterator[None]:
    """Give torch the run's seed and threads, and hand the caller's back afterwards. Other devices are left alone."""
    device = usable_device(recipe.device)
    seed = int(Stream.TRAINING.rng(recipe.seed, 1).integers(2**63))
    elsewhere = device.type != "cpu"
    devices = [device] if elsewhere else []
    device_type = device.type if elsewhere else "cuda"
    with torch.random.fork_rng(devices=devices, device_type=device_type), limited_threads(recipe.threads):
        torch.default_generator.manual_seed(seed)
        if elsewhere:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Give torch and BLAS so many threads within the block."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with _thread_pools().limit(limits=threads, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)
