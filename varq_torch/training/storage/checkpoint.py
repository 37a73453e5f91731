"""A checkpoint holds everything that training needs to resume, in one safetensors file."""

import json
import math
import re
import time
import zlib
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from varq_torch.exceptions import RunWarning
from varq_torch.support.errors import InputError, warn
from varq_torch.support.files import as_json
from varq_torch.support.types import JsonObject
from varq_torch.training.storage.folder import START, read_arrays, reading, write_arrays
from varq_torch.training.storage.upgrades import upgrade_checkpoint

# A state is anything that JSON holds, with arrays and tensors anywhere inside.
State: TypeAlias = dict[str, Any]

_DEFAULT_INTERVAL_SECONDS = 60.0

# By default the wait is at least this many times as long as the last save, which so takes a twentieth of the time.
_WAIT_PER_SAVING_TIME = 20

_FILE_NAME = re.compile(r"checkpoint-(\d+)\.safetensors")


class Checkpoints:
    """This saves and finds a run's checkpoints. It keeps the latest two, so that one survives damage to the other.

    Args:
        folder: The run's folder.
        every: The seconds between checkpoints. With None it is a minute, or longer if saving is slow.
    """

    def __init__(self, folder: Path, every: float | None) -> None:
        self._folder = folder
        self._every = every
        self._next_due = time.monotonic() + self._interval(saving_seconds=0.0)

    @property
    def due(self) -> bool:
        """Return whether it is time for the next checkpoint."""
        return time.monotonic() >= self._next_due

    def save(self, step: int, state: State) -> None:
        """Write the checkpoint of this step, and delete all the earlier ones but the latest."""
        started = time.monotonic()
        _write(self._folder / f"checkpoint-{step}.safetensors", state)
        for old in self._newest_first(before_step=step)[1:]:
            old.unlink()

        finished = time.monotonic()
        self._next_due = finished + self._interval(saving_seconds=finished - started)

    def latest(self) -> State | None:
        """Return the newest undamaged checkpoint, or None if there never was one."""
        errors: list[str] = []
        for path in self._newest_first():
            try:
                state = _read(path)
            except InputError as error:
                errors.append(str(error))
                continue
            if errors:
                warn(f"{errors[0]} Carrying on from {path.name}.", RunWarning)
            upgrade_checkpoint(state)
            return state

        if errors:
            raise InputError(f"{' '.join(errors)} No sound checkpoint is left. Delete them to train from step 0.")
        return None

    def clear(self) -> None:
        """Delete all that only an unfinished run needs: checkpoints, half-written files and a warm start's weights."""
        for path in [*self._newest_first(), *self._folder.glob("*.partial"), *self._folder.glob(START)]:
            path.unlink()

    def _interval(self, saving_seconds: float) -> float:
        """Return the seconds to wait after a checkpoint that took `saving_seconds` to write."""
        if self._every is not None:
            return self._every
        return max(_DEFAULT_INTERVAL_SECONDS, _WAIT_PER_SAVING_TIME * saving_seconds)

    def _newest_first(self, before_step: float = math.inf) -> list[Path]:
        """Return the paths of the checkpoints from before this step, the newest first."""
        found = []
        for path in self._folder.iterdir():
            match = _FILE_NAME.fullmatch(path.name)
            if match and int(match[1]) < before_step:
                found.append((int(match[1]), path))
        return [path for _, path in sorted(found, reverse=True)]


def as_arrays(state: State) -> dict[str, np.ndarray]:
    """Return a state in the form that safetensors can hold.

    Each array or tensor becomes a numbered entry. The rest becomes JSON in the entry `tree`, where `{"$array": NAME}`
    and `{"$tensor": NAME}` stand for those entries.
    """
    arrays: dict[str, np.ndarray] = {}

    def set_aside(value: object) -> dict[str, str]:
        """Move an array or a tensor into `arrays`, and return the reference that stands for it in the JSON."""
        name = str(len(arrays))
        if isinstance(value, torch.Tensor):
            arrays[name] = np.asarray(value.numpy(force=True), order="C")
            return {"$tensor": name}
        if isinstance(value, np.ndarray):
            arrays[name] = np.asarray(value, order="C")
            return {"$array": name}
        raise TypeError(f"a {type(value).__name__} is neither an array nor something that JSON holds")

    tree = as_json(state, default=set_aside)
    arrays["tree"] = np.frombuffer(tree.encode(), np.uint8)
    return arrays


def from_arrays(arrays: dict[str, np.ndarray]) -> State:
    """Rebuild the state that `as_arrays` was given."""

    def put_back(node: JsonObject) -> object:
        """Return the array or the tensor that a reference stands for, and any other node as it is."""
        if "$tensor" in node:
            return torch.from_numpy(arrays[node["$tensor"]])
        if "$array" in node:
            return arrays[node["$array"]]
        return node

    return json.loads(arrays["tree"].tobytes(), object_hook=put_back)


def check_storable(state: State, owner: str = "model") -> None:
    """Refuse a state that a checkpoint could not hold, and name the entry at fault and its `owner`."""
    for name, value in state.items():
        try:
            content = safetensors.numpy.save(as_arrays({name: value}))
            safetensors.numpy.load(content)
            _check_keys_are_text(value)
        except (TypeError, ValueError, LookupError, RuntimeError, SafetensorError) as error:
            raise InputError(f"The {owner}'s {name.removeprefix('module.')} cannot be saved: {error}.") from None


def _check_keys_are_text(value: object) -> None:
    """Raise `TypeError` for a dictionary, at any depth, with a key that JSON would silently turn into text."""
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise TypeError("a dictionary's keys must be text")
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            _check_keys_are_text(item)


def _write(path: Path, state: State) -> None:
    arrays = as_arrays(state)
    arrays["crc32"] = np.array(_checksum(arrays))
    write_arrays(path, arrays)


def _read(path: Path) -> State:
    """Read one checkpoint, and refuse it if its checksum is wrong."""
    with reading(path):
        arrays = read_arrays(path)
        saved_checksum = arrays.pop("crc32")
        if saved_checksum != _checksum(arrays):
            raise ValueError("its checksum is wrong")
        return from_arrays(arrays)


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    """Return a CRC-32 of the arrays' names, types, shapes and bytes."""
    crc = 0
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name} {array.dtype} {array.shape}".encode(), crc)
        crc = zlib.crc32(array.reshape(-1).view(np.uint8).data, crc)
    return crc
