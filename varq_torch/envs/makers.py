"""From an id, an object or a function to something that makes true copies of an environment."""

import copy
import inspect
import sys
from functools import partial
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.utils import EzPickle
from gymnasium.vector import VectorEnv

from varq_torch.envs.arrays import Batch
from varq_torch.envs.copies import Copies, lost, resizable
from varq_torch.envs.gym_model import model_of
from varq_torch.envs.habits import trials
from varq_torch.envs.instance import Instance, Lent, Make, layers_of, opened
from varq_torch.envs.introspection import OPAQUE, contents, differences, is_frame, snapshot, spelled
from varq_torch.envs.registry import TASKS, TRADING_ID
from varq_torch.envs.seeding import global_chance_kept
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, suggestion, warn
from varq_torch.tabular.domains import DOMAINS
from varq_torch.tabular.model import TabularMDP


def maker(source: Any, arguments: dict[str, Any], most: int | None) -> Make:
    if isinstance(source, str):
        return partial(batch_of if source in TASKS else by_id, source, arguments)
    if isinstance(source, VectorEnv) and not arguments:
        return Lent(source)
    if callable(source) and resizable(make := partial(source, **arguments)):
        return make
    if isinstance(source, gymnasium.Env) and not arguments:
        return Lent(source) if most == 1 else _copier(source)
    if callable(source):
        if held := {id(each) for _, each in contents(source, code=True) if isinstance(each, gymnasium.Env | VectorEnv)}:
            with global_chance_kept():
                env = source(**arguments)
            if id(env) in held:
                return maker(env, {}, most)  # it just hands out an object, which is not ours to close
            if isinstance(env, gymnasium.Env | VectorEnv):
                env.close()
        return partial(source, **arguments)
    check_env(source)
    raise InputError("env_kwargs is for an id or a function, and env is an environment that is already made.")


def check_env(env: Any) -> None:
    if not isinstance(env, gymnasium.Env | VectorEnv) and hasattr(env, "num_envs"):
        raise InputError(
            f"{type(env).__name__} is a vector environment, but not Gymnasium's. Derive it from "
            "gymnasium.vector.VectorEnv, or pass one environment, or a function that makes one."
        )
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(
            "env must be a name, a path, a TabularMDP, a gymnasium.Env or a function that makes one; "
            f"got {env!r:.200}.{' Derive its class from gymnasium.Env.' if hasattr(env, 'step') else ''}"
        )
    for name in space_names(env):
        if not isinstance(getattr(env, name, None), gymnasium.Space):
            raise InputError(f"The environment's {name} must be one of gymnasium.spaces.")


def space_names(env: Any) -> tuple[str, str]:
    """The attributes that hold the spaces of one episode."""
    prefix = "single_" if isinstance(env, VectorEnv) else ""
    return f"{prefix}observation_space", f"{prefix}action_space"


def by_id(name: str, arguments: dict[str, Any]) -> gymnasium.Env:
    try:
        return gymnasium.make(TRADING_ID if name == "trading" else name, **arguments)
    except gymnasium.error.UnregisteredEnv as error:
        hint = suggestion(name, (*DOMAINS, *TASKS, "trading")) or f" Gymnasium says: {error}"
        hint += " After the colon goes an id that the module passes to gymnasium.register." * (":" in name)
        raise InputError(f"{name!r} is no built-in name, no file, and no Gymnasium id.{hint}") from None
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {error!r}") from None


def batch_of(name: str, arguments: dict[str, Any], num_envs: int = 1) -> Any:
    try:
        return Batch(TASKS[name], num_envs, **arguments)
    except TypeError as error:
        takes = ", ".join([*inspect.signature(TASKS[name]).parameters, "grid"])
        raise InputError(f"{name} takes {takes}: {error}.") from None


def copies_by_name(name: str, interface: Interface, horizon: int, most: int | None, arguments: dict | None) -> Copies:
    """For a saved run: only an id that is registered already. A `module:Id` never is, since it would import."""
    if arguments is not None and name in TASKS:
        return Copies(partial(batch_of, name, arguments), interface, horizon, most, arguments)
    known = arguments is not None and (name == "trading" or name in gymnasium.registry)
    return Copies(partial(by_id, name, arguments or {}) if known else lost, interface, horizon, most, arguments)


def has_model(make: Make, mdp: TabularMDP) -> bool:
    with opened(make) as env:
        return not isinstance(model := model_of(env), str) and model.same_as(mdp)


def frozen(env: gymnasium.Env) -> Make | None:
    """Makes copies of `env` as it is now, even after it is closed; None if it cannot be copied."""
    try:
        return partial(cloudpickle.loads, cloudpickle.dumps(env))
    except Exception:  # pickling fails in many ways
        return None


def _copier(env: gymnasium.Env) -> Make:
    make = partial(_copy_of, env, [each for _, each in contents(env) if is_frame(each)])
    if fault := _copying_fault(env, make):
        warn(
            f"{fault} So your own object is played, one episode at a time. A function that makes the environment "
            "would be faster."
        )
        return Lent(env)
    return make


def _copy_of(env: gymnasium.Env, frames: list[Any]) -> gymnasium.Env:
    """From version 3, pandas copies a frame's data only when they are written to, so copies can share them."""
    lazy = frames and int(sys.modules["pandas"].__version__.split(".")[0]) >= 3
    return copy.deepcopy(env, {id(frame): frame.copy(deep=False) for frame in frames} if lazy else {})


def _copying_fault(env: gymnasium.Env, make: Make) -> str | None:
    """`EzPickle`, and any other rule of a class's own, may copy less than the whole object."""
    check_env(env)
    _ = env.unwrapped.np_random  # it is made on first use
    try:
        with opened(make) as twin:
            original = snapshot(env)
            if missing := [path for path in differences(original, snapshot(twin)) if "_np_random" not in str(path)]:
                return f"A copy of the environment loses its `{spelled(missing[0])}`."
            if OPAQUE not in original.values() or not any(isinstance(layer, EzPickle) for layer in layers_of(env)):
                return None
            interface = Interface.of(env.observation_space, env.action_space)
            first, second = (trials(interface, 100, (Instance(each), 0)) for each in (env, twin))
            return None if first == second else "A copy of the environment behaves otherwise."
    except InputError:
        raise
    except Exception as error:  # copying fails in many ways
        return f"The environment cannot be copied ({error})."
