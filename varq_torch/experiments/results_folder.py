"""The folder of a comparison or a frontier: claimed before any work, and open to a second try if that fails."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from varq_torch.support.errors import InputError
from varq_torch.support.files import LOCK, locked, make_folder, write_file
from varq_torch.training.storage.folder import claim

_UNFINISHED = ".unfinished"  # it marks a folder whose files a second try may replace


@contextmanager
def results_folder(out: str | os.PathLike[str] | None, name: str, files: Collection[str]) -> Iterator[Path]:
    """Yield a folder for these `files`. It is new or empty, or holds only what a failed try has left."""
    existed = out is not None and Path(out).is_dir()
    folder = claim(None, name) if out is None else Path(out)
    make_folder(folder)
    marker = folder / _UNFINISHED
    with locked(folder):
        ours = {_UNFINISHED, *files}
        ours |= {f"{each}.partial" for each in ours}
        found = {path.name for path in folder.iterdir()} - {LOCK}
        if found - {f"{_UNFINISHED}.partial"} and not (marker.is_file() and found <= ours):
            raise InputError(f"{folder} is not empty, and {name} never overwrites. Choose another --out.")
        write_file(marker, b"")
        for each in found - {_UNFINISHED}:
            (folder / each).unlink(missing_ok=True)
        try:
            yield folder
        except BaseException as error:
            if kept := sorted(each for each in files if (folder / each).is_file()):
                error.add_note(f"{folder} keeps {', '.join(kept)}. A second try with --out {folder} replaces that.")
            else:
                with suppress(OSError):
                    marker.unlink()
                    if not existed:
                        folder.rmdir()
            raise
        marker.unlink()
