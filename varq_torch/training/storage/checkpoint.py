"""Checkpoints: everything that training would need to carry on, in one file."""

import json
import re
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from varq_torch.support.errors import InputError, warn
from varq_torch.support.files import as_json
from varq_torch.training.storage.folder import START, reading, write_arrays
from varq_torch.training.storage.upgrades import upgraded_checkpoint

State = dict[str, Any]  # what JSON holds, with arrays and tensors anywhere inside

_SECONDS = 60.0
_PATIENCE = 20  # by default, saving takes at most a twentieth of the time


class Checkpoints:
    """Keeps the latest two, so that one survives damage to the other."""

    def __init__(self, folder: Path, every: float | None) -> None:
        self._folder = folder
        self._every = every
        self._next = time.monotonic() + (_SECONDS if every is None else every)

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, step: int, state: State) -> None:
        begun = time.monotonic()
        path = self._folder / f"checkpoint-{step}.safetensors"
        _write(path, state)
        for old in self._paths(below=step)[1:]:
            old.unlink()
        now = time.monotonic()
        self._next = now + (max(_SECONDS, _PATIENCE * (now - begun)) if self._every is None else self._every)

    def latest(self) -> State | None:
        """The newest sound checkpoint; None if there never was one."""
        damage: list[str] = []
        for path in self._paths():
            try:
                state = _read(path)
            except InputError as error:
                damage.append(str(error))
                continue
            if damage:
                warn(f"{damage[0]} Carrying on from {path.name}.")
            return upgraded_checkpoint(state)
        if damage:
            raise InputError(f"{' '.join(damage)} No sound checkpoint is left. Delete them to train from step 0.")
        return None

    def clear(self) -> None:
        for path in [*self._paths(), *self._folder.glob("*.partial"), *self._folder.glob(START)]:
            path.unlink()

    def _paths(self, below: float = np.inf) -> list[Path]:
        """Newest first."""
        found = (re.fullmatch(r"checkpoint-(\d+)\.safetensors", path.name) for path in self._folder.iterdir())
        steps = sorted(((int(match[1]), match[0]) for match in found if match), reverse=True)
        return [self._folder / name for step, name in steps if step < below]


def as_arrays(state: State) -> dict[str, np.ndarray]:
    """The state's arrays, and the rest as JSON in the entry `tree`."""
    arrays: dict[str, np.ndarray] = {}

    def set_aside(value: Any) -> Any:
        if not isinstance(value, np.ndarray | torch.Tensor):
            raise TypeError(f"a {type(value).__name__} is neither an array nor something that JSON holds")
        name = str(len(arrays))
        tensor = isinstance(value, torch.Tensor)
        arrays[name] = np.asarray(value.numpy(force=True) if isinstance(value, torch.Tensor) else value, order="C")
        return {"$tensor" if tensor else "$array": name}

    tree = as_json(state, default=set_aside)
    return arrays | {"tree": np.frombuffer(tree.encode(), np.uint8)}


def from_arrays(arrays: dict[str, np.ndarray]) -> State:
    def put_back(node: dict[str, Any]) -> Any:
        if "$tensor" in node:
            return torch.from_numpy(arrays[node["$tensor"]])
        return arrays[node["$array"]] if "$array" in node else node

    return json.loads(arrays["tree"].tobytes(), object_hook=put_back)


def check_storable(state: State, owner: str = "model") -> None:
    for name, value in state.items():
        try:
            safetensors.numpy.load(safetensors.numpy.save(as_arrays({name: value})))
            _check_keys(value)
        except (TypeError, ValueError, LookupError, RuntimeError, SafetensorError) as error:
            raise InputError(f"The {owner}'s {name.removeprefix('module.')} cannot be saved: {error}.") from None


def _check_keys(value: Any) -> None:
    if isinstance(value, dict) and not all(isinstance(key, str) for key in value):
        raise TypeError("a dictionary's keys must be text")
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
        _check_keys(part)


def _write(path: Path, state: State) -> None:
    arrays = as_arrays(state)
    write_arrays(path, arrays | {"crc32": np.array(_checksum(arrays))})


def _read(path: Path) -> State:
    with reading(path):
        arrays = safetensors.numpy.load(path.read_bytes())
        if arrays.pop("crc32") != _checksum(arrays):
            raise ValueError("its checksum is wrong")
        return from_arrays(arrays)


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    crc = 0
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name} {array.dtype} {array.shape}".encode(), crc)
        crc = zlib.crc32(array.reshape(-1).view(np.uint8).data, crc)
    return crc
