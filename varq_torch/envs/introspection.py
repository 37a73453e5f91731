"""These functions look inside a user's object, to tell whether it has changed or differs from another."""

import hashlib
import inspect
import io
import itertools
import logging
import pickle
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec

from varq_torch.envs.seeding import SpaceGenerator, is_generator

if TYPE_CHECKING:
    import pandas as pd
    import torch

# The attribute names, keys and indices that lead from an object to a value inside it.
Path: TypeAlias = tuple[Hashable, ...]

# A short text, or token, for each value inside an object. The token changes when the value does.
Snapshot: TypeAlias = dict[Path, str]

# The values that an object holds directly, each with its name, key or index.
_Children: TypeAlias = Iterator[tuple[Hashable, object]]

# These wrappers only keep count. Any other may change rewards, observations or actions.
BOOKKEEPING_WRAPPERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)

# These are the tokens of values that cannot be read.
OPAQUE = "<opaque>"
ITERATOR = "<iterator>"

# Values of these types are described in full by their `repr`.
_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, np.generic, range)

# A walk meets these by the thousand. Their exact types are looked up first, which is far quicker than `isinstance`.
_COMMON_PLAIN_TYPES = frozenset({type(None), bool, int, float, str})
_COMMON_CONTAINERS = frozenset({dict, list, tuple})

_CONTAINER_TYPES = (list, tuple, deque, set, frozenset, Mapping)

# Values of these types have no part in an episode.
_IGNORED_TYPES = (types.ModuleType, logging.Logger, io.IOBase, EnvSpec)

# A quick walk visits at most so many values, and so many children of each. It reads about so many numbers of an array.
_QUICK_VALUES = 3000
_QUICK_CHILDREN = 256
_QUICK_NUMBERS = 2**14

# Code under these folders is not the user's.
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

# Runs and ablations save digests, so these classes and functions of ours go into one under names that never change.
_DIGEST_NAMES = {
    "UserObject": "Lent",
    "SingleTaskEnv": "Single",
    "_make_task_batch": "batch_of",
    "_make_resized": "_resized",
}


def is_frame(value: object) -> TypeGuard["pd.DataFrame | pd.Series"]:
    """Return whether a value is a pandas frame or series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.DataFrame, pandas.Series))


def is_pandas_internal(value: object) -> bool:
    """Return whether a value is pandas' own bookkeeping, such as an index's lookup table, which changes no episode."""
    return str(getattr(type(value), "__module__", "")).startswith("pandas._libs.")


def _is_tensor(value: object) -> TypeGuard["torch.Tensor"]:
    """Return whether a value is a tensor, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def walk(
    root: object, skip: Collection[int] = (), code: bool = False, quick: bool = False
) -> Iterator[tuple[Path, object]]:
    """Yield `root` and everything that it holds, breadth first, each object once and with its path.

    Args:
        root: The object to look into.
        skip: The ids of objects to leave out, with all that is reached only through them.
        code: Also visit the user's classes and functions, and the globals that those name.
        quick: Visit only a sample of whatever is large.
    """
    visited: dict[int, object] = {}  # Holding each object keeps its id from being used again.
    queue: deque[tuple[Path, object]] = deque([((), root)])
    turns = range(_QUICK_VALUES) if quick else itertools.count()
    max_children = _QUICK_CHILDREN if quick else None

    for _ in turns:
        if not queue:
            return
        path, value = queue.popleft()
        if type(value) is SpaceGenerator:
            value = None

        if _is_plain(value):
            yield path, value
        elif id(value) not in visited and id(value) not in skip and not isinstance(value, _IGNORED_TYPES):
            yield path, value
            if not isinstance(value, tuple):  # Equal tuples are one object or two by accident.
                visited[id(value)] = value
            for key, child in itertools.islice(_children(value, code), max_children):
                queue.append(((*path, key), child))


def snapshot(root: object, skip: Collection[int] = (), code: bool = False, quick: bool = False) -> Snapshot:
    """Return a token for each value that `walk` visits with these arguments."""
    return {path: _token(_sample(value) if quick else value) for path, value in walk(root, skip, code, quick)}


def differences(first: Snapshot, second: Snapshot) -> list[Path]:
    """Return the paths at which two snapshots differ, or which only one has."""
    return [path for path in first | second if first.get(path) != second.get(path)]


def format_path(path: Path) -> str:
    """Return a path as a user would name it, without the wrappers, classes and functions on the way."""
    names = []
    for key in path:
        if isinstance(key, int):  # An entry of a list stands for the whole list.
            break
        if key not in ("env", "class", "function"):
            names.append(str(key))
    return ".".join(names) or "state"


def digest(root: object) -> str:
    """Return a hash that changes with an object's data and with its code, and is the same in every process."""
    entries = sorted(repr(entry) for entry in snapshot(root, code=True).items())
    return _hash(repr(entries).encode())


def _is_plain(value: object) -> bool:
    """Return whether a value is a number, a text or the like, or a tuple of them."""
    if type(value) in _COMMON_PLAIN_TYPES or isinstance(value, _PLAIN_TYPES):
        return True
    return type(value) is tuple and all(isinstance(item, _PLAIN_TYPES) for item in value)


def _children(value: object, code: bool) -> _Children:
    """Yield what a value holds directly. Generators, frames and arrays of numbers are read whole, and yield nothing."""
    if type(value) not in _COMMON_CONTAINERS and _is_read_whole(value):
        return

    if isinstance(value, BOOKKEEPING_WRAPPERS):  # Their own counters have no part in an episode.
        yield "env", value.env
        yield "time limit", getattr(value, "_max_episode_steps", None)
    elif isinstance(value, Mapping):
        for index, (key, child) in enumerate(value.items()):
            name = key if isinstance(key, _PLAIN_TYPES) else index
            yield name, child
    elif isinstance(value, list | tuple | deque):
        yield from enumerate(value)
    elif isinstance(value, set | frozenset):
        yield from enumerate(sorted(value, key=_token))
    elif isinstance(value, np.ndarray):
        yield from enumerate(value.flat)
    elif isinstance(value, partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif inspect.ismethod(value) or inspect.isbuiltin(value):
        yield "self", value.__self__
        yield "function", getattr(value, "__func__", None)
    elif isinstance(value, property):
        yield "function", value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield "function", value.__func__
    elif isinstance(value, types.CodeType):
        yield from enumerate((value.co_code, value.co_consts, value.co_names))
    elif inspect.isfunction(value):
        yield from _function_children(value, code)
    elif isinstance(value, type):
        if code and _is_user_code(value):
            yield from _class_children(value)
    else:
        yield from _instance_children(value, code)


def _is_read_whole(value: object) -> bool:
    """Return whether a value is a generator, a frame or an array of numbers."""
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    if is_generator(value) or is_frame(value):
        return True
    return _is_tensor(value) and _as_array(_sample(value)) is not None


def _function_children(function: types.FunctionType, code: bool) -> _Children:
    """Yield a function's defaults and closure; and with `code`, a user's function's code and the globals it names."""
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    empty_cell = types.CellType()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != empty_cell:
            yield name, cell.cell_contents

    if not (code and _is_user_code(function)):
        return
    yield "code", function.__code__

    used_names: set[str] = set()
    for _, part in walk(function.__code__):
        if isinstance(part, types.CodeType):
            used_names.update(part.co_names)

    for name in sorted(used_names & function.__globals__.keys()):
        value = function.__globals__[name]
        yield name, value
        if isinstance(value, types.ModuleType) and _is_user_code(value):  # It may be a module of settings, say.
            for attribute in sorted(used_names & vars(value).keys()):
                yield (name, attribute), vars(value)[attribute]


def _class_children(cls: type) -> _Children:
    """Yield a class's bases, its methods and its other attributes, but not those that Python adds."""
    yield "bases", cls.__bases__
    for name, member in vars(cls).items():
        if inspect.isfunction(member) or not name.startswith(("__", "_abc")):
            yield name, member


def _instance_children(instance: object, code: bool) -> _Children:
    """Yield an object's slots and attributes; and with `code`, its class."""
    for cls in type(instance).__mro__:
        for name in vars(cls).get("__slots__", ()):
            if not name.startswith("__"):
                yield name, getattr(instance, name, None)

    for name, value in getattr(instance, "__dict__", {}).items():
        # Gymnasium notes there the entropy of a generator that was never seeded, which says nothing more.
        if name != "_np_random_seed":
            yield name, value

    if code:
        yield "class", type(instance)


def _is_user_code(definition: object) -> bool:
    """Return whether a module, class or function is the user's: it is not ours, Python's or an installed library's."""
    attribute = "__name__" if inspect.ismodule(definition) else "__module__"
    module = getattr(definition, attribute, None) or "builtins"
    package = module.partition(".")[0]
    if package == "varq_torch" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not file.startswith(_LIBRARY_FOLDERS)


def _sample(value: object) -> object:
    """Return a cheap stand-in for a value that may be large: a container's length, or a slice of an array."""
    if _is_plain(value):
        return value
    if isinstance(value, _CONTAINER_TYPES):
        return len(value)  # Its children speak for the rest.
    if is_frame(value):
        return value.iloc[:: 1 + value.size // _QUICK_NUMBERS]
    if isinstance(value, np.ndarray):
        return value.flat[:: 1 + value.size // _QUICK_NUMBERS]
    if _is_tensor(value) and value.ndim and not value.is_sparse:
        return value[:: 1 + value.numel() // _QUICK_NUMBERS]
    return value


def _as_array(value: object) -> np.ndarray | None:
    """Return an array of numbers, a tensor or a frame as an array, and None for anything else."""
    if isinstance(value, np.ndarray):
        return None if value.dtype.hasobject else value
    with suppress(TypeError, RuntimeError):  # Those that cannot be converted are left to pickle.
        if _is_tensor(value):
            return value.detach().to_dense().cpu().double().numpy()
        if is_frame(value):
            return sys.modules["pandas"].util.hash_array(value.to_numpy().ravel())
    return None


def _token(value: object) -> str:
    """Return a short text for a value. One that has children is only named, since those have tokens of their own."""
    if _is_plain(value):
        return repr(value)

    array = _as_array(value)
    if array is not None:
        return _hash(f"{array.shape} {_dtype_name(array.dtype)}".encode() + array.tobytes())
    if isinstance(value, np.random.Generator):
        return _hash(pickle.dumps(value.bit_generator.state))
    if isinstance(value, type) or inspect.isroutine(value):
        return _name(value)
    if not is_generator(value) and (hasattr(value, "__dict__") or next(_children(value, code=False), None)):
        return _name(type(value))

    try:
        return _hash(pickle.dumps(value))
    except Exception:  # Pickling fails in many ways.
        return ITERATOR if isinstance(value, Iterator) else OPAQUE


@cache
def _dtype_name(dtype: np.dtype) -> str:
    """Return the name of an array's type, which NumPy is slow to work out."""
    return str(dtype)


def _name(definition: object) -> str:
    """Return the name by which a class or a function goes into a digest."""
    name = getattr(definition, "__qualname__", "")
    if name in _DIGEST_NAMES and definition.__module__.startswith("varq_torch."):
        return _DIGEST_NAMES[name]
    return name


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
