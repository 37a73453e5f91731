"""The run's folder: JSON and safetensors, never a pickle. docs/reference/run-format.md describes it."""

import itertools
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from varq_torch.support.errors import InputError
from varq_torch.support.files import as_json, is_empty, make_folder, write_file
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.reference import Optimum
from varq_torch.training.storage.upgrades import upgraded

FORMAT_VERSION = 9
MANIFEST = "run.json"
WEIGHTS = "weights.safetensors"
MODEL = "model.safetensors"
OPTIMUM = "optimum.safetensors"
TEST_MODEL = "test-model.safetensors"
START = "start.safetensors"
_IDS = ("state_ids", "action_ids")


def create_run_folder(out: str | os.PathLike[str] | None, name: str) -> Path:
    """Make the folder for a new run, never one that holds anything."""
    if out is not None:
        folder = Path(out)
        make_folder(folder)
        if not is_empty(folder):
            hint = ", or carry that run on with --resume" if (folder / MANIFEST).is_file() else ""
            raise InputError(f"{folder} is not empty, and a run never overwrites. Choose another --out{hint}.")
        return folder
    stem = re.sub(r"[^\w.-]+", "-", re.sub(r"(?i)(\.(csv|tsv|txt|npz|gz|xz|bz2))+$", "", name)).strip("-.") or "run"
    make_folder(Path("runs"))
    for number in itertools.count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()  # fails if it exists, even when another run made it this instant
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    return folder


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    write_file(path, safetensors.numpy.save({name: np.asarray(array, order="C") for name, array in arrays.items()}))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file causes into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing.") from None
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, SafetensorError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from None


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    text = as_json({"format_version": FORMAT_VERSION, **manifest}, indent=2, allow_nan=False)
    write_file(folder / MANIFEST, f"{text}\n".encode())


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a run: it has no {MANIFEST}.")
    with reading(folder / MANIFEST):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        check_version(folder, manifest["format_version"])
        return upgraded(manifest)


def check_version(folder: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade varq_torch."
        )


def is_finished(folder: Path) -> bool:
    return (folder / MANIFEST).is_file() and "report" in read_manifest(folder)


def is_trained(folder: Path) -> bool:
    return "scale" in read_manifest(folder)


def write_model(path: Path, mdp: TabularMDP) -> None:
    arrays = {field.name: getattr(mdp, field.name) for field in fields(mdp)}
    for name in _IDS:  # ids may be words, which safetensors holds only as bytes
        arrays[name] = np.frombuffer(json.dumps(arrays[name].tolist()).encode(), np.uint8)
    write_arrays(path, arrays)


def read_model(path: Path) -> TabularMDP:
    with reading(path):
        arrays = safetensors.numpy.load(path.read_bytes())
        for name in _IDS:
            arrays[name] = np.array(json.loads(arrays[name].tobytes()))
        return TabularMDP(**{field.name: arrays[field.name] for field in fields(TabularMDP)})


def write_optimum(folder: Path, optimum: Optimum) -> None:
    parts = {f"{end}.{name}": array for end, curve in optimum._asdict().items() for name, array in vars(curve).items()}
    write_arrays(folder / OPTIMUM, parts)


def read_optimum(folder: Path, curve: type) -> Optimum:
    with reading(folder / OPTIMUM):
        arrays = safetensors.numpy.load((folder / OPTIMUM).read_bytes())
        return Optimum(*(curve(*(arrays[f"{end}.{field.name}"] for field in fields(curve))) for end in Optimum._fields))


claim = create_run_folder  # TEMP-ALIAS
