"""Random generators: the global ones, and those that an environment holds."""

import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class Sampling(np.random.Generator):
    """Ours, lent to an environment's spaces. It is no part of the environment."""


def is_generator(thing: Any) -> bool:
    """Whether it is a seedable source of chance."""
    if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
        return not isinstance(thing, random.SystemRandom)
    return "torch" in sys.modules and type(thing) is sys.modules["torch"].Generator


def reseed(generator: Any, *entropy: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(entropy).state
    else:
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        (getattr(generator, "manual_seed", None) or generator.seed)(seed)


def global_generators() -> list[Any]:
    """NumPy's, Python's, and torch's if it is imported."""
    torch = sys.modules.get("torch")
    return [np.random.mtrand._rand, random._inst, *([torch.default_generator] if torch else [])]


def global_chance() -> list[Any]:
    """Their states."""
    return [_state_of(each) for each in global_generators()]


def global_state() -> bytes:
    """Return the same as bytes, which tell whether anything has been drawn."""
    return states_of(global_generators())


def states_of(generators: list[Any]) -> bytes:
    """Return the generators' states as bytes."""
    return pickle.dumps([each.numpy() if hasattr(each, "numpy") else each for each in map(_state_of, generators)])


def set_global_chance(states: list[Any]) -> None:
    for generator, state in zip(global_generators(), states, strict=False):  # torch may have been imported since
        _set_state(generator, state)


def pin_global_chance(seed: int) -> None:
    for generator in global_generators():
        (getattr(generator, "manual_seed", None) or generator.seed)(seed)


@contextmanager
def chance_kept(generators: list[Any]) -> Iterator[None]:
    """Hand back these generators as they were."""
    states = [_state_of(each) for each in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        (getattr(generator, "set_state", None) or generator.setstate)(state)


@contextmanager
def global_chance_kept(seed: int | None = None) -> Iterator[None]:
    """Hand back the global generators as they were. Inside the block they start from `seed`, if one is given."""
    with chance_kept(global_generators()):
        if seed is not None:
            pin_global_chance(seed)
        yield
