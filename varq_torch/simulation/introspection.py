"""Looking inside a user's object, to tell whether it has changed or differs from another."""

import hashlib
import inspect
import io
import logging
import pickle
import random
import re
import sys
import sysconfig
import time
import types
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec

Path = tuple[Any, ...]  # the attributes and keys that lead to a value

# Any other wrapper may change rewards, observations or actions.
TRANSPARENT = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)
OPAQUE, ITERATOR = "<opaque>", "<iterator>"  # stand for what cannot be read
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, range)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_IDLE = (types.ModuleType, logging.Logger, io.IOBase, EnvSpec)
_OUTSIDE_EPISODES = ("__init__", "__post_init__", "__repr__", "__str__", "__del__", "close", "render")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Sampling(np.random.Generator):
    """Ours, lent to an environment's spaces. It is no part of the environment."""


def spaces_of(env: gymnasium.Env) -> Iterator[tuple[gymnasium.Space, bool]]:
    """Each space among its attributes and in those, and whether it belongs to a class, which copies share."""

    def within(thing: Any) -> Iterator[gymnasium.Space]:
        if isinstance(thing, gymnasium.Space):
            yield thing
            parts = getattr(thing, "spaces", ())
            for part in parts.values() if isinstance(parts, Mapping) else parts:
                yield from within(part)

    for layer in layers_of(env):
        for owner in (layer, *type(layer).__mro__):
            yield from ((space, owner is not layer) for each in vars(owner).values() for space in within(each))


def layers_of(env: gymnasium.Env) -> Iterator[Any]:
    """The wrappers from the outside in, then the environment itself."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env
    yield env


def is_generator(thing: Any) -> bool:
    """Whether it is a seedable source of chance."""
    if isinstance(thing, _GENERATORS):
        return not isinstance(thing, random.SystemRandom)
    return "torch" in sys.modules and type(thing) is sys.modules["torch"].Generator


def is_frame(thing: Any) -> bool:
    return (pandas := sys.modules.get("pandas")) is not None and isinstance(thing, pandas.DataFrame | pandas.Series)


def reseed(generator: Any, *entropy: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(entropy).state
    else:
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        (getattr(generator, "manual_seed", None) or generator.seed)(seed)


def contents(thing: Any, skip: Collection[int] = (), code: bool = False) -> Iterator[tuple[Path, Any]]:
    """Everything that `thing` holds, each once, but for the objects whose ids are in `skip`.

    With `code`, also the user's classes and functions, and the globals that those name.
    """
    seen: dict[int, Any] = {}  # holding each object keeps its id from being used again
    waiting: deque[tuple[Path, Any]] = deque([((), thing)])
    while waiting:
        path, each = waiting.popleft()
        each = None if isinstance(each, Sampling) else each
        if _is_plain(each):
            yield path, each
        elif id(each) not in seen and id(each) not in skip and not isinstance(each, _IDLE):
            yield path, each
            if not isinstance(each, tuple):  # equal tuples are one object or two by accident
                seen[id(each)] = each
            waiting.extend(((*path, key), part) for key, part in _parts(each, code))


def snapshot(thing: Any, skip: Collection[int] = (), code: bool = False) -> dict[Path, str]:
    """A short text for each of the `contents`, which changes when that does."""
    return {path: _token(each) for path, each in contents(thing, skip, code)}


def settings_in_use(env: gymnasium.Env, skip: Collection[int]) -> dict[Path, str]:
    """A `snapshot` of the attributes that some method of an episode names, less handles, paths and times of day."""
    kinds = {
        kind
        for layer in layers_of(env)
        for kind in type(layer).__mro__
        if getattr(kind, "__module__", "") != "gymnasium.core"
    }
    methods = [part for kind in kinds for name, part in vars(kind).items() if name not in _OUTSIDE_EPISODES]
    functions = [getattr(each, "fget", None) or getattr(each, "func", each) for each in methods]
    codes = [inspect.unwrap(each).__code__ for each in functions if inspect.isfunction(each)]
    named = {name for _, code in contents(codes) if isinstance(code, types.CodeType) for name in code.co_names}
    found, passed = {}, set[Path]()
    for path, each in contents(env, skip):
        home, attribute = (
            str(getattr(type(each), "__module__", "")).split(".")[0],
            next((key for key in path if key != "env"), "env"),
        )
        handle = home in sys.stdlib_module_names and home not in (
            "builtins",
            "collections",
            "types",
            "datetime",
            "functools",
        )
        label = isinstance(each, str) and re.search(r"[/\\]|[0-9a-f]{6}|\d", each)
        clock = isinstance(each, float) and min(abs(each - now()) for now in (time.time, time.perf_counter)) < 30
        if (
            path[:-1] in passed
            or handle
            or label
            or clock
            or isinstance(each, datetime)
            or (attribute not in named and attribute != "env")
        ):
            passed.add(path)
        else:
            found[path] = _token(each)
    return found


def differences(first: dict[Path, str], second: dict[Path, str]) -> list[Path]:
    return [path for path in first | second if first.get(path) != second.get(path)]


def spelled(path: Path) -> str:
    """As a user would name it: without the wrappers on the way."""
    return ".".join(str(key) for key in path if key != "env") or "state"


def digest(thing: Any) -> str:
    """It changes with the object's data and with its code, and is the same in every process."""
    return _hash(repr(sorted(map(repr, snapshot(thing, code=True).items()))).encode())


def _is_plain(thing: Any) -> bool:
    return isinstance(thing, _PLAIN) or (type(thing) is tuple and all(isinstance(each, _PLAIN) for each in thing))


def _parts(thing: Any, code: bool) -> Iterator[tuple[Any, Any]]:
    if is_generator(thing) or is_frame(thing) or _as_array(thing) is not None:
        return
    if isinstance(thing, TRANSPARENT):  # their own counters have no part in an episode
        yield from (("env", thing.env), ("time limit", getattr(thing, "_max_episode_steps", None)))
        return
    if isinstance(thing, Mapping):
        yield from (
            (key if isinstance(key, _PLAIN) else place, part) for place, (key, part) in enumerate(thing.items())
        )
    elif isinstance(thing, list | tuple | deque):
        yield from enumerate(thing)
    elif isinstance(thing, set | frozenset):
        yield from enumerate(sorted(thing, key=_token))
    elif isinstance(thing, np.ndarray):
        yield from enumerate(thing.flat)
    elif isinstance(thing, partial):
        yield from enumerate((thing.func, thing.args, thing.keywords))
    elif inspect.ismethod(thing) or inspect.isbuiltin(thing):
        yield from (("self", thing.__self__), ("function", getattr(thing, "__func__", None)))
    elif isinstance(thing, property | staticmethod | classmethod):
        yield "function", thing.fget if isinstance(thing, property) else thing.__func__
    elif isinstance(thing, types.CodeType):
        yield from enumerate((thing.co_code, thing.co_consts, thing.co_names))
    elif inspect.isfunction(thing):
        yield from _function_parts(thing, code)
    elif isinstance(thing, type):
        if code and _is_the_users(thing):
            yield "bases", thing.__bases__
            for name, part in vars(thing).items():
                if inspect.isfunction(part) or not name.startswith(("__", "_abc")):
                    yield name, part
    else:
        slots = [name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ())]
        yield from ((name, getattr(thing, name, None)) for name in slots if not name.startswith("__"))
        # Gymnasium notes the entropy of a generator that was never seeded, which says nothing more.
        yield from (item for item in getattr(thing, "__dict__", {}).items() if item[0] != "_np_random_seed")
        if code:
            yield "class", type(thing)


def _function_parts(function: types.FunctionType, code: bool) -> Iterator[tuple[Any, Any]]:
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():  # not empty
            yield name, cell.cell_contents
    if code and _is_the_users(function):
        yield "code", function.__code__
        codes = [each for _, each in contents(function.__code__) if isinstance(each, types.CodeType)]
        names = {name for each in codes for name in each.co_names}
        for name in sorted(names & function.__globals__.keys()):
            yield name, (value := function.__globals__[name])
            if isinstance(value, types.ModuleType) and _is_the_users(value):  # such as a module of settings
                yield from (((name, part), vars(value)[part]) for part in sorted(names & vars(value).keys()))


def _is_the_users(definition: Any) -> bool:
    module = getattr(definition, "__name__" if inspect.ismodule(definition) else "__module__", None) or "builtins"
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.split(".")[0] not in ("varq_torch", *sys.stdlib_module_names) and not file.startswith(_LIBRARIES)


def _as_array(thing: Any) -> Any:
    """An array of numbers, a tensor or a frame as an array; otherwise None."""
    if isinstance(thing, np.ndarray):
        return None if thing.dtype.hasobject else thing
    torch = sys.modules.get("torch")
    with suppress(TypeError, RuntimeError):  # the rest are left to pickle
        if torch and isinstance(thing, torch.Tensor):
            return thing.detach().to_dense().to("cpu", torch.float64).numpy()
        if is_frame(thing):
            return sys.modules["pandas"].util.hash_array(thing.to_numpy().ravel())
    return None


def _token(thing: Any) -> str:
    if _is_plain(thing):
        return repr(thing)
    if (array := _as_array(thing)) is not None:
        return _hash(f"{array.shape} {array.dtype}".encode() + array.tobytes())
    if isinstance(thing, np.random.Generator):
        return _hash(pickle.dumps(thing.bit_generator.state))
    if isinstance(thing, type) or inspect.isroutine(thing):
        return getattr(thing, "__qualname__", "")
    if not is_generator(thing) and (hasattr(thing, "__dict__") or next(_parts(thing, False), None)):
        return type(thing).__qualname__
    try:
        return _hash(pickle.dumps(thing))
    except Exception:  # pickling fails in many ways
        return ITERATOR if isinstance(thing, Iterator) else OPAQUE


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
