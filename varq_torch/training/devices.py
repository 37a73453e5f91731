"""These helpers set up torch's device, seed and threads for a run, and put the caller's settings back afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (Compiled kernels use its BLAS, which obeys a thread limit only once it is loaded.)
import torch
from threadpoolctl import ThreadpoolController

from varq_torch.config.recipe import Recipe
from varq_torch.support.errors import InputError
from varq_torch.support.seeds import Stream, TrainingPart

# Finding the thread pools takes longer than a small run's first policy, so it is done once.
_thread_pools = cache(ThreadpoolController)


def usable_device(name: str) -> torch.device:
    """Return the torch device of this name. Raise an `InputError` if no tensor can be made on it."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The device {name!r} cannot be used: {reason}") from None
    return device


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Set torch's default dtype within the block."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


@contextmanager
def seeded_torch(recipe: Recipe) -> Iterator[None]:
    """Give torch the run's seed and number of threads within the block.

    Only the generators of the CPU and of the run's own device are touched, and both are restored afterwards.
    """
    device = usable_device(recipe.device)
    seed = int(Stream.TRAINING.rng(recipe.seed, TrainingPart.TORCH).integers(2**63))
    if device.type == "cpu":
        forked_generators = torch.random.fork_rng(devices=[])
    else:
        forked_generators = torch.random.fork_rng(devices=[device], device_type=device.type)

    with forked_generators, limited_threads(recipe.threads):
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Limit torch and BLAS to this number of threads within the block."""
    previous = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with _thread_pools().limit(limits=threads, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(previous)
