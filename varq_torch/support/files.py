"""Writing files so that nothing is lost, and reading arrays without pickle."""

import csv
import io
import json
import os
import re
import sys
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.support.machine import check_memory

LOCK = ".lock"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds between the tries to replace a file


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be made: {error.strerror}.") from None


def check_new_file(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Choose another name.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}.")


def is_empty(folder: Path) -> bool:
    return all(path.name == LOCK for path in folder.iterdir())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes from working in `folder`, where its file system has locks. A crash frees it."""
    with ExitStack() as held:
        try:
            if sys.platform == "win32":  # it cannot lock the folder itself
                held.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
            else:
                import fcntl

                handle = os.open(folder, os.O_RDONLY)
                held.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, filelock.Timeout):
            raise InputError(f"Another process is working in {folder}. Wait for it, or stop it.") from None
        except OSError:
            pass
        yield


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, or a missing permission, into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def write_file(path: Path, content: bytes) -> None:
    """Replace `path` at one stroke: a crash or a full disk leaves the old file whole."""
    partial = path.with_name(path.name + ".partial")
    try:
        with writing(path):
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(new: Path, path: Path) -> None:
    """Windows refuses for as long as a reader, such as a virus scanner, has either file open."""
    for pause in _PAUSES:
        try:
            new.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    new.replace(path)


def as_json(value: Any, **options: Any) -> str:
    """As `json.dumps`, with NumPy's scalars written as the Python values that they stand for."""
    return json.dumps(_plain(value), **options)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.floating):  # `item` leaves a long double as it is
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows(map(_inert, row) for row in rows)
    write_file(path, text.getvalue().encode())


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so all but a mere number gets an apostrophe."""
    risky = isinstance(value, str) and re.match(r"\s*[-+=@]", value) and not re.fullmatch(r"[-+][\d.]*", value)
    return f"'{value}" if risky else value


def read_npz_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            check_memory("The file", 6 * sum(entry.file_size for entry in archive.infolist()), "Use a CSV file.")
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        pickled = "it holds Python objects, which are never unpickled. Save np.stack of a list of arrays."
        raise InputError(
            f"it is no file of plain arrays: {pickled if 'allow_pickle' in str(error) else error}"
        ) from None
