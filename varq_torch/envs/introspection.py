"""Looking inside a user's object, to tell whether it has changed or differs from another."""

import hashlib
import inspect
import io
import logging
import pickle
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import count, islice, takewhile
from typing import Any

import numpy as np
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec

from varq_torch.envs.seeding import Sampling, is_generator

Path = tuple[Any, ...]  # the attributes and keys that lead to a value

# Any other wrapper may change rewards, observations or actions.
BOOKKEEPING = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)
OPAQUE, ITERATOR = "<opaque>", "<iterator>"  # stand for what cannot be read
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, range)
_IDLE = (types.ModuleType, logging.Logger, io.IOBase, EnvSpec)
_QUICK_THINGS = 3000
_QUICK_PARTS = 256
_QUICK_NUMBERS = 2**14
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_frame(thing: Any) -> bool:
    return (pandas := sys.modules.get("pandas")) is not None and isinstance(thing, pandas.DataFrame | pandas.Series)


def contents(
    thing: Any, skip: Collection[int] = (), code: bool = False, quick: bool = False
) -> Iterator[tuple[Path, Any]]:
    """Everything that `thing` holds, each once, but for the objects whose ids are in `skip`.

    With `code`, also the user's classes and functions, and the globals that those name. With `quick`, only a sample
    of whatever is large.
    """
    seen: dict[int, Any] = {}  # holding each object keeps its id from being used again
    waiting: deque[tuple[Path, Any]] = deque([((), thing)])
    for _ in range(_QUICK_THINGS) if quick else count():
        if not waiting:
            return
        path, each = waiting.popleft()
        each = None if isinstance(each, Sampling) else each
        if _is_plain(each):
            yield path, each
        elif id(each) not in seen and id(each) not in skip and not isinstance(each, _IDLE):
            yield path, each
            if not isinstance(each, tuple):  # equal tuples are one object or two by accident
                seen[id(each)] = each
            parts = islice(_parts(each, code), _QUICK_PARTS if quick else None)
            waiting.extend(((*path, key), part) for key, part in parts)


def snapshot(thing: Any, skip: Collection[int] = (), code: bool = False, quick: bool = False) -> dict[Path, str]:
    """A short text for each of the `contents`, which changes when that does."""
    return {path: _token(_sample(each) if quick else each) for path, each in contents(thing, skip, code, quick)}


def differences(first: dict[Path, str], second: dict[Path, str]) -> list[Path]:
    return [path for path in first | second if first.get(path) != second.get(path)]


def spelled(path: Path) -> str:
    """As a user would name it: without the wrappers, classes and functions on the way."""
    names = takewhile(lambda key: not isinstance(key, int), path)  # an entry of a list stands for the whole
    return ".".join(str(key) for key in names if key not in ("env", "class", "function")) or "state"


def digest(thing: Any) -> str:
    """It changes with the object's data and with its code, and is the same in every process."""
    return _hash(repr(sorted(map(repr, snapshot(thing, code=True).items()))).encode())


def _is_plain(thing: Any) -> bool:
    return isinstance(thing, _PLAIN) or (type(thing) is tuple and all(isinstance(each, _PLAIN) for each in thing))


def _parts(thing: Any, code: bool) -> Iterator[tuple[Any, Any]]:
    if is_generator(thing) or is_frame(thing) or _as_array(_sample(thing)) is not None:
        return
    if isinstance(thing, BOOKKEEPING):  # their own counters have no part in an episode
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


def _sample(thing: Any) -> Any:
    if isinstance(thing, list | tuple | deque | Mapping | set | frozenset) and not _is_plain(thing):
        return len(thing)  # its parts speak for the rest
    if is_frame(thing):
        return thing.iloc[:: 1 + thing.size // _QUICK_NUMBERS]
    if isinstance(thing, np.ndarray):
        return thing.flat[:: 1 + thing.size // _QUICK_NUMBERS]
    if "torch" in sys.modules and isinstance(thing, sys.modules["torch"].Tensor) and thing.ndim and not thing.is_sparse:
        return thing[:: 1 + thing.numel() // _QUICK_NUMBERS]
    return thing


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
