"""Telling a counter or a list of results, which episodes only write to, from something that they depend on.

Equal trial episodes do not show that: most days of a history may be alike. So a spy takes the thing's place.
"""

import io
from collections import deque
from collections.abc import Callable, Collection
from contextlib import redirect_stdout
from typing import Any

from varq_torch.simulation.introspection import Path, contents

_WRITING = ("append", "appendleft", "extend", "add", "update", "clear", "setdefault", "get", "copy")
_DERIVING = "add sub mul truediv floordiv mod pow and or"
_COMPARING = "lt le gt ge eq ne neg abs round getitem setitem array_ufunc array_function"
_READING = "index int float len iter next hash contains array"
_MOST_QUESTIONS = 100_000  # or it holds a loop open


class _Read(BaseException):
    """No handler of the user's should swallow it."""


class _Spy:
    """All that is worked out from it is itself. Every question gets one `answer`; to use its value raises."""

    def __init__(self, answer: bool) -> None:
        self._answer, self._asked = answer, 0

    def __bool__(self) -> bool:
        self._asked += 1
        return self._read() if self._asked > _MOST_QUESTIONS else self._answer

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self._itself if name in _WRITING else self._read()

    def __format__(self, _: str) -> str:
        return "0"

    def _itself(self, *_: Any, **__: Any) -> "_Spy":
        return self

    def _read(self, *_: Any, **__: Any) -> Any:
        raise _Read


for _name in (*_COMPARING.split(), *(side + name for name in _DERIVING.split() for side in ("", "r"))):
    setattr(_Spy, f"__{_name}__", _Spy._itself)
for _name in _READING.split():
    setattr(_Spy, f"__{_name}__", _Spy._read)


def only_written(env: Any, changing: Collection[Path], answer: bool, plays_alike: Callable[[], bool]) -> bool:
    """Whether `env` still `plays_alike` with spies in the places that are `changing`. It is spoilt afterwards."""
    held = dict(contents(env))
    try:
        for path in {_holder(path, held) for path in changing}:
            if isinstance(owner := held[path[:-1]], dict | list):
                owner[path[-1]] = _Spy(answer)
            else:
                setattr(owner, path[-1], _Spy(answer))
        with redirect_stdout(io.StringIO()):
            return plays_alike()
    except (_Read, Exception):
        return False


def _holder(path: Path, held: dict[Path, Any]) -> Path:
    """An entry of a list, or a new one of a dictionary, stands for the whole."""
    for end in range(1, len(path)):
        thing = held.get(path[:end])
        if isinstance(thing, list | deque | set) or (isinstance(thing, dict) and path[: end + 1] not in held):
            return path[:end]
    return path
