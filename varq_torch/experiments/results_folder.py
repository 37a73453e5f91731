"""A comparison or a frontier claims its folder before any work, and leaves it open to a second try if it fails."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from varq_torch.support.errors import InputError
from varq_torch.support.files import LOCK, locked, make_folder, write_file
from varq_torch.training.storage.folder import create_run_folder

# This file marks a folder whose results a second try may replace.
_UNFINISHED = ".unfinished"


@contextmanager
def results_folder(out: str | os.PathLike[str] | None, command: str, files: Collection[str]) -> Iterator[Path]:
    """Yield a locked folder for a command's results. It is new, or empty, or holds only what a failed try has left.

    Args:
        out: The folder that the user asked for. None makes a new one under runs/, named after the command.
        command: The name of the command.
        files: The names of all the files that the command may write.
    """
    if out is None:
        existed = False
        folder = create_run_folder(None, command)
    else:
        folder = Path(out)
        existed = folder.is_dir()
    make_folder(folder)

    with locked(folder):
        _clear_failed_try(folder, command, files)
        try:
            yield folder
        except BaseException as error:
            written = sorted(name for name in files if (folder / name).is_file())
            if written:
                error.add_note(f"{folder} keeps {', '.join(written)}. A second try with --out {folder} replaces that.")
            else:
                with suppress(OSError):
                    (folder / _UNFINISHED).unlink()
                    if not existed:
                        folder.rmdir()
            raise
        (folder / _UNFINISHED).unlink()


def _clear_failed_try(folder: Path, command: str, files: Collection[str]) -> None:
    """Mark the folder as unfinished, and delete a failed try's files. Refuse a folder that holds anything else."""
    marker = folder / _UNFINISHED
    replaceable = {_UNFINISHED, *files}
    replaceable |= {f"{name}.partial" for name in replaceable}  # `write_file` leaves these if it is interrupted.
    found = {path.name for path in folder.iterdir()} - {LOCK}

    is_empty = found <= {f"{_UNFINISHED}.partial"}
    is_failed_try = marker.is_file() and found <= replaceable
    if not is_empty and not is_failed_try:
        raise InputError(f"{folder} is not empty, and {command} never overwrites. Choose another --out.")

    write_file(marker, b"")
    for name in found - {_UNFINISHED}:
        (folder / name).unlink(missing_ok=True)
