"""Writing files so that nothing is lost."""

import os
from pathlib import Path

from varq_torch.errors import InputError


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be made: {error.strerror}.") from None


def write_file(path: Path, content: bytes) -> None:
    """Replace `path` at one stroke: a crash or a full disk leaves the old file whole."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
