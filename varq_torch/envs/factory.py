"""A factory makes copies of an environment. This module calls factories, and closes what they make."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TypeAlias

import gymnasium
from gymnasium.vector import VectorEnv

from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.support.errors import InputError

# A Gymnasium environment, plain or vector.
GymEnv: TypeAlias = gymnasium.Env | VectorEnv

# A function that makes an environment. That of a vector environment may take `num_envs`.
EnvFactory: TypeAlias = Callable[..., GymEnv]

# The keyword arguments that a user gives for their environment.
EnvKwargs: TypeAlias = dict[str, Any]


class UserObject:
    """This factory makes nothing: it returns the user's own environment, which is theirs to close."""

    def __init__(self, env: GymEnv) -> None:
        self.env = env

    def __call__(self) -> GymEnv:
        return self.env


def missing_env() -> NoReturn:
    """Refuse to make an environment. This is the factory of a saved run until its environment is passed again."""
    raise InputError(
        "To play episodes, pass the environment again: --env, or env= in Python. Opening a run never runs code "
        "that it merely names."
    )


def takes_num_envs(factory: EnvFactory) -> bool:
    """Return whether we may choose the number of rows: the factory takes `num_envs`, and has not been given it."""
    try:
        parameters = inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return False
    return "num_envs" in parameters and "num_envs" not in getattr(factory, "keywords", {})


@contextmanager
def open_env(factory: EnvFactory, rows: int = 2) -> Iterator[GymEnv]:
    """Make one environment, with so many `rows` if the factory takes a number, and close it after the block."""
    # A constructor that seeds the global generators would make later episodes repeat earlier ones.
    with preserve_global_rngs():
        if takes_num_envs(factory):
            env = factory(num_envs=rows)
        else:
            env = factory()

    try:
        yield env
    finally:
        if not isinstance(factory, UserObject) and hasattr(env, "close"):
            with suppress(EOFError, ConnectionError):  # A signal may have ended its workers already.
                env.close()
