"""These functions write files so that nothing is lost, and read arrays without pickle."""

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
from varq_torch.support.types import Json

LOCK = ".lock"

# These are the seconds to wait between the tries to replace a file.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)


def make_folder(path: Path) -> None:
    """Create a folder and its parents, or raise an `InputError` that says why that is impossible."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be made: {error.strerror}.") from None


def check_new_file(path: Path) -> None:
    """Raise an `InputError` unless `path` names a new file in a folder that exists."""
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Choose another name.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}.")


def is_empty(folder: Path) -> bool:
    """Return whether a folder holds nothing but a lock file."""
    return all(path.name == LOCK for path in folder.iterdir())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes from working in `folder`, where its file system has locks. A crash frees it."""
    with ExitStack() as held:
        try:
            if sys.platform == "win32":  # Windows cannot lock the folder itself.
                held.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
            else:
                import fcntl

                handle = os.open(folder, os.O_RDONLY)
                held.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, filelock.Timeout):
            raise InputError(f"Another process is working in {folder}. Wait for it, or stop it.") from None
        except OSError:
            pass  # This file system has no locks.
        yield


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, or a missing permission, into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def write_file(path: Path, content: bytes) -> None:
    """Replace `path` atomically, so that a crash or a full disk leaves the old file whole."""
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
    """Rename `new` to `path`, and try again for a while if that is refused.

    Windows refuses for as long as a reader, such as a virus scanner, has either file open.
    """
    for pause in _PAUSES:
        try:
            new.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    new.replace(path)


def as_json(value: object, **options: Any) -> str:
    """Return `json.dumps(value, **options)`, with NumPy's scalars written as plain numbers."""
    return json.dumps(_without_numpy(value), **options)


def _without_numpy(value: object) -> Json:
    """Return a copy of nested dicts and lists in which NumPy's scalars are Python's."""
    if isinstance(value, dict):
        return {_without_numpy(key): _without_numpy(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_numpy(each) for each in value]
    if isinstance(value, np.floating):  # `item` would leave a long double as it is.
        return float(value)
    if isinstance(value, np.generic):
        return value.item()
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file atomically, with text that a spreadsheet will not run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows(map(_escape_formula, row) for row in rows)
    write_file(path, text.getvalue().encode())


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that starts like a formula, unless it is just a signed number."""
    if not isinstance(value, str):
        return value
    starts_like_formula = re.match(r"\s*[-+=@]", value)
    is_signed_number = re.fullmatch(r"[-+][\d.]*", value)
    if starts_like_formula and not is_signed_number:
        return f"'{value}"
    return value


def read_npz_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read the arrays of an .npz file, refusing one that holds Python objects or would not fit in memory."""
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked_size = sum(entry.file_size for entry in archive.infolist())
        check_memory("The file", 6 * unpacked_size, "Use a CSV file.")  # Reading it makes several copies.
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = str(error)
        if "allow_pickle" in cause:  # NumPy has no class of error for this, and its message suggests unpickling.
            cause = "it holds Python objects, which are never unpickled. Save np.stack of a list of arrays."
        raise InputError(f"it is no file of plain arrays: {cause}") from None
