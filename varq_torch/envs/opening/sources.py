"""These functions turn an id, an object or a function that the user passes into a factory of copies."""

import copy
import inspect
import sys
from functools import partial
from typing import TYPE_CHECKING

import gymnasium
from gymnasium.utils import EzPickle
from gymnasium.vector import VectorEnv

from varq_torch.config.declaration import is_custom
from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.factory import EnvFactory, EnvKwargs, GymEnv, UserObject, open_env, takes_num_envs
from varq_torch.envs.instance import Instance
from varq_torch.envs.introspection import OPAQUE, differences, format_path, is_frame, snapshot, walk
from varq_torch.envs.layers import list_layers
from varq_torch.envs.probing.trials import play_trials
from varq_torch.envs.registry import TASKS, TRADING_ID
from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.envs.tasks.base import Task, make_task
from varq_torch.exceptions import PerformanceWarning
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, suggestion, warn
from varq_torch.support.importing import import_object
from varq_torch.tabular.domains import DOMAINS

if TYPE_CHECKING:
    import pandas as pd

# An object and its copy are compared over a trial of at most this many steps.
_COMPARED_STEPS = 100


def make_factory(source: object, kwargs: EnvKwargs, max_envs: int | None) -> EnvFactory:
    """Return a factory for a built-in name, a Gymnasium id, FILE.py:Name, an environment, or a function that makes one.

    Args:
        source: What the user passed as the environment.
        kwargs: The arguments for an id or a function. The factory of an id sees later changes to this dict.
        max_envs: The user's cap on the copies. If it is 1, an object is played itself.
    """
    if isinstance(source, str) and is_custom(source):
        source = import_object("env", source)

    if isinstance(source, str):
        if source in TASKS:
            return partial(_make_task_batch, source, kwargs)
        return partial(_make_by_id, source, kwargs)

    if isinstance(source, VectorEnv) and not kwargs:
        return UserObject(source)

    if callable(source):
        if kwargs:
            _check_arguments(source, kwargs)
        factory = partial(source, **kwargs)
        if takes_num_envs(factory):
            return factory

    if isinstance(source, gymnasium.Env) and not kwargs:
        if max_envs == 1:
            return UserObject(source)
        return _copying_factory(source)

    if callable(source):
        return _function_factory(source, kwargs, max_envs)

    check_env(source)
    raise InputError("env_kwargs is for an id or a function, and env is an environment that is already made.")


def resizing_factory(factory: EnvFactory) -> EnvFactory:
    """Return a factory that takes `num_envs`, from one of an `ArrayEnv` that does not."""
    return partial(_make_resized, factory)


def check_env(env: object) -> None:
    """Raise an `InputError` unless this is a Gymnasium environment, plain or vector, that has its spaces."""
    if not isinstance(env, GymEnv):
        if hasattr(env, "num_envs"):
            raise InputError(
                f"{type(env).__name__} is a vector environment, but not Gymnasium's. Derive it from "
                "gymnasium.vector.VectorEnv, or pass one environment, or a function that makes one."
            )
        hint = " Derive its class from gymnasium.Env." if hasattr(env, "step") else ""
        raise InputError(
            "env must be a name, a path, a TabularMDP, a gymnasium.Env or a function that makes one; "
            f"got {env!r:.200}.{hint}"
        )

    prefix = "single_" if isinstance(env, VectorEnv) else ""
    for name in (f"{prefix}observation_space", f"{prefix}action_space"):
        if not isinstance(getattr(env, name, None), gymnasium.Space):
            raise InputError(f"The environment's {name} must be one of gymnasium.spaces.")


# Names and ids


def _make_by_id(name: str, kwargs: EnvKwargs) -> gymnasium.Env:
    """Call `gymnasium.make`, and turn its failures into an `InputError` that names the cause."""
    env_id = TRADING_ID if name == "trading" else name
    try:
        return gymnasium.make(env_id, **kwargs)
    except gymnasium.error.UnregisteredEnv as error:
        hint = suggestion(name, (*DOMAINS, *TASKS, "trading"))
        if not hint:
            hint = f" Gymnasium says: {error}"
        if ":" in name:
            hint += " After the colon goes an id that the module passes to gymnasium.register."
        raise InputError(f"{name!r} is no built-in name, no file, and no Gymnasium id.{hint}") from None
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {error!r}") from None


def _make_task_batch(name: str, kwargs: EnvKwargs, num_envs: int = 1) -> Task:
    """Make a built-in task with so many rows. An unknown argument gets a list of the known ones."""
    try:
        return make_task(TASKS[name], num_envs, **kwargs)
    except TypeError as error:
        parameters = [*inspect.signature(TASKS[name]).parameters, "grid"]
        raise InputError(f"{name} takes {', '.join(parameters)}: {error}.") from None


# Functions


def _check_arguments(function: EnvFactory, kwargs: EnvKwargs) -> None:
    """Raise an `InputError` if the function's signature does not take these arguments."""
    try:
        inspect.signature(function).bind_partial(**kwargs)
    except TypeError as error:
        raise InputError(f"The environment cannot be made with {kwargs}: {error}.") from None
    except ValueError:  # It has no signature to check.
        pass


def _function_factory(function: EnvFactory, kwargs: EnvKwargs, max_envs: int | None) -> EnvFactory:
    """Return the function with its arguments; or if it merely returns an object that it holds, a factory for that."""
    held_ids = {id(value) for _, value in walk(function, code=True) if isinstance(value, GymEnv)}
    if held_ids:
        with preserve_global_rngs():
            env = function(**kwargs)
        if id(env) in held_ids:  # That object is not ours to close.
            return make_factory(env, {}, max_envs)
        if isinstance(env, GymEnv):
            env.close()
    return partial(function, **kwargs)


def _make_resized(factory: EnvFactory, num_envs: int = 1) -> ArrayEnv:
    env = factory()
    assert isinstance(env, ArrayEnv)
    return env.resized(num_envs)


# Objects


def _copying_factory(env: gymnasium.Env) -> EnvFactory:
    """Return a factory of deep copies of an object. If those are not faithful, warn, and play the object itself."""
    frames = [value for _, value in walk(env) if is_frame(value)]
    factory = partial(_deep_copy, env, frames)
    fault = _find_copying_fault(env, factory)
    if not fault:
        return factory

    warn(
        f"{fault} So your own object is played, one episode at a time. A function that makes the environment "
        "would be faster.",
        PerformanceWarning,
    )
    return UserObject(env)


def _deep_copy(env: gymnasium.Env, frames: list["pd.DataFrame | pd.Series"]) -> gymnasium.Env:
    """Return a deep copy, which shares the data of the environment's `frames` where that is safe."""
    already_copied = {}
    if frames:
        pandas_version = int(sys.modules["pandas"].__version__.partition(".")[0])
        if pandas_version >= 3:  # From that version, pandas copies a frame's data when they are written to.
            already_copied = {id(frame): frame.copy(deep=False) for frame in frames}
    return copy.deepcopy(env, already_copied)


def _find_copying_fault(env: gymnasium.Env, factory: EnvFactory) -> str | None:
    """Return a sentence that says how the factory's copies fall short of the object, or None if they do not."""
    check_env(env)
    _ = env.unwrapped.np_random  # It is made on first use.
    try:
        with open_env(factory) as duplicate:
            return _compare_with_copy(env, duplicate)
    except InputError:
        raise
    except Exception as error:  # Copying fails in many ways.
        return f"The environment cannot be copied ({error})."


def _compare_with_copy(env: gymnasium.Env, duplicate: GymEnv) -> str | None:
    """Return a sentence that says how a copy differs. `EzPickle`, or a class's own rule, may copy only a part."""
    original = snapshot(env)
    lost = [path for path in differences(original, snapshot(duplicate)) if "_np_random" not in str(path)]
    if lost:
        return f"A copy of the environment loses its `{format_path(lost[0])}`."

    # `EzPickle` calls the constructor again. Only play can show whether that restores what cannot be read.
    rebuilt = any(isinstance(layer, EzPickle) for layer in list_layers(env))
    if not (rebuilt and OPAQUE in original.values()):
        return None

    interface = Interface.of(env.observation_space, env.action_space)
    original_trials = play_trials(interface, _COMPARED_STEPS, (Instance(env), 0))
    duplicate_trials = play_trials(interface, _COMPARED_STEPS, (Instance(duplicate), 0))
    if original_trials != duplicate_trials:
        return "A copy of the environment behaves otherwise."
    return None
