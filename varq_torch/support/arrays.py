"""Reading a user's .npz file, which is never unpickled."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.support.machine import check_memory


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
