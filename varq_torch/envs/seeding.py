"""These functions seed, save and restore random generators: the global ones, and those that an environment holds."""

import pickle
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

if TYPE_CHECKING:
    import torch

# A generator that can be seeded. This module never imports torch, since `varq solve` must run without it.
AnyGenerator: TypeAlias = "np.random.Generator | np.random.RandomState | random.Random | torch.Generator"

# The state of such a generator, in its own library's form.
RngState: TypeAlias = Any


class SpaceGenerator(np.random.Generator):
    """We give this generator to an environment's spaces. Its class shows that it is no part of the environment."""


def is_generator(value: object) -> TypeGuard[AnyGenerator]:
    """Return whether a value is a random generator that can be seeded."""
    if isinstance(value, (np.random.Generator, np.random.RandomState, random.Random)):
        return not isinstance(value, random.SystemRandom)
    return "torch" in sys.modules and type(value) is sys.modules["torch"].Generator


def reseed(generator: AnyGenerator, *entropy: int) -> None:
    """Seed a generator in place from a sequence of numbers."""
    if isinstance(generator, np.random.Generator):
        bit_generator_class = type(generator.bit_generator)
        generator.bit_generator.state = bit_generator_class(entropy).state
    else:
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        _seed(generator, seed)


def global_generators() -> list[AnyGenerator]:
    """Return the global generators of NumPy and Python, and that of torch if it has been imported."""
    generators: list[AnyGenerator] = [np.random.mtrand._rand, random._inst]
    torch_module = sys.modules.get("torch")
    if torch_module:
        generators.append(torch_module.default_generator)
    return generators


def seed_global_rngs(seed: int) -> None:
    for generator in global_generators():
        _seed(generator, seed)


def get_global_rng_states() -> list[RngState]:
    return [_get_state(generator) for generator in global_generators()]


def set_global_rng_states(states: list[RngState]) -> None:
    # The lists may differ in length, since torch may have been imported after the states were taken.
    for generator, state in zip(global_generators(), states, strict=False):
        _set_state(generator, state)


def rng_fingerprint(generators: Sequence[AnyGenerator]) -> bytes:
    """Return the generators' states as bytes, which change as soon as anything is drawn."""
    states = [_get_state(generator) for generator in generators]
    return pickle.dumps([state.numpy() if hasattr(state, "numpy") else state for state in states])


@contextmanager
def preserve_rngs(generators: Sequence[AnyGenerator]) -> Iterator[None]:
    """Restore these generators' states after the block."""
    states = [_get_state(generator) for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


@contextmanager
def preserve_global_rngs(seed: int | None = None) -> Iterator[None]:
    """Restore the global generators after the block. Inside it they start from `seed`, if one is given."""
    with preserve_rngs(global_generators()):
        if seed is not None:
            seed_global_rngs(seed)
        yield


def _seed(generator: AnyGenerator, seed: int) -> None:
    """Seed a generator of any library from one number."""
    if isinstance(generator, np.random.RandomState | random.Random):
        generator.seed(seed)
    elif isinstance(generator, np.random.Generator):
        reseed(generator, seed)
    else:
        generator.manual_seed(seed)


def _get_state(generator: AnyGenerator) -> RngState:
    """Return the state of a generator of any library."""
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    return generator.get_state()


def _set_state(generator: AnyGenerator, state: RngState) -> None:
    """Restore a state that `_get_state` returned."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)
