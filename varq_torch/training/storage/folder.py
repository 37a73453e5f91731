"""A run's folder holds JSON and safetensors, and never a pickle. docs/reference/run-format.md describes it."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from varq_torch.support.errors import InputError
from varq_torch.support.files import as_json, is_empty, make_folder, write_file
from varq_torch.support.types import JsonObject
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.reference import Optimum
from varq_torch.training.storage.upgrades import upgrade_manifest

FORMAT_VERSION = 11

MANIFEST = "run.json"
WEIGHTS = "weights.safetensors"
MODEL = "model.safetensors"
TEST_MODEL = "test-model.safetensors"
OPTIMUM = "optimum.safetensors"
START = "start.safetensors"
LOG = "log.safetensors"
ROWS = "rows.safetensors"

# A model's ids may be words, which safetensors can hold only as the bytes of their JSON.
_ID_FIELDS = ("state_ids", "action_ids")

_DATA_FILE_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|npz|gz|xz|bz2))+$", re.IGNORECASE)


def create_run_folder(out: str | os.PathLike[str] | None, name: str) -> Path:
    """Create the folder for a new run: `out`, which must be new or empty, or else one named after the problem."""
    if out is None:
        return _create_numbered_folder(name)

    folder = Path(out)
    make_folder(folder)
    if not is_empty(folder):
        hint = ", or carry that run on with --resume" if (folder / MANIFEST).is_file() else ""
        raise InputError(f"{folder} is not empty, and a run never overwrites. Choose another --out{hint}.")
    return folder


def _create_numbered_folder(name: str) -> Path:
    """Create the first of runs/NAME, runs/NAME-2, runs/NAME-3 and so on that does not exist yet."""
    stem = _DATA_FILE_SUFFIXES.sub("", name)
    stem = re.sub(r"[^\w.-]+", "-", stem).strip("-.") or "run"
    make_folder(Path("runs"))

    folder = Path("runs", stem)
    number = 1
    while True:
        try:
            folder.mkdir()  # fails if it exists, even when another run made it this instant
            return folder
        except FileExistsError:
            number += 1
            folder = Path("runs", f"{stem}-{number}")
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a missing or damaged file raises in the block into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing.") from None
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, SafetensorError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from None


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write named arrays to a safetensors file, which is replaced atomically."""
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    write_file(path, safetensors.numpy.save(contiguous))


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read the named arrays of a safetensors file. Call it, and unpack them, within `reading`."""
    return safetensors.numpy.load(path.read_bytes())


def write_manifest(folder: Path, manifest: JsonObject) -> None:
    """Write run.json, with today's format version."""
    text = as_json({"format_version": FORMAT_VERSION, **manifest}, indent=2, allow_nan=False)
    write_file(folder / MANIFEST, f"{text}\n".encode())


def read_manifest(folder: Path) -> JsonObject:
    """Read run.json of any format version up to today's, and return it as today's version would hold it."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a run: it has no {MANIFEST}.")

    with reading(path):
        manifest = json.loads(path.read_bytes())
        check_version(folder, manifest["format_version"])
        upgrade_manifest(manifest)
    return manifest


def check_version(folder: Path, version: int) -> None:
    """Refuse a folder that a later release wrote in a newer format."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade varq_torch."
        )


def is_finished(folder: Path) -> bool:
    """Return whether the folder holds a run that has been trained and measured."""
    return (folder / MANIFEST).is_file() and "report" in read_manifest(folder)


def is_trained(folder: Path) -> bool:
    """Return whether the run in this folder has its final weights, and so can be opened."""
    return "scale" in read_manifest(folder)


def write_model(path: Path, mdp: TabularMDP) -> None:
    """Write a tabular model, with an array for each of its fields."""
    arrays = {field.name: getattr(mdp, field.name) for field in fields(mdp)}
    for name in _ID_FIELDS:
        text = json.dumps(arrays[name].tolist())
        arrays[name] = np.frombuffer(text.encode(), np.uint8)
    write_arrays(path, arrays)


def read_model(path: Path) -> TabularMDP:
    """Read the tabular model that `write_model` wrote."""
    with reading(path):
        arrays = read_arrays(path)
        for name in _ID_FIELDS:
            arrays[name] = np.array(json.loads(arrays[name].tobytes()))
        return TabularMDP(**{field.name: arrays[field.name] for field in fields(TabularMDP)})


def write_optimum(folder: Path, optimum: Optimum) -> None:
    """Write the lower and the upper bound on a model's optimum, as the arrays `lower.*` and `upper.*`."""
    arrays = {}
    for bound, curve in optimum._asdict().items():
        for field in fields(curve):
            arrays[f"{bound}.{field.name}"] = getattr(curve, field.name)
    write_arrays(folder / OPTIMUM, arrays)


def read_optimum(folder: Path, curve_type: type) -> Optimum:
    """Read the bounds that `write_optimum` wrote. Each is a `curve_type`, a dataclass that depends on the objective."""
    with reading(folder / OPTIMUM):
        arrays = read_arrays(folder / OPTIMUM)
        curves = []
        for bound in Optimum._fields:
            values = {field.name: arrays[f"{bound}.{field.name}"] for field in fields(curve_type)}
            curves.append(curve_type(**values))
        return Optimum(*curves)
