"""Reading a model from dense arrays in an .npz file."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from varq_torch.mdp.model import TabularMDP
from varq_torch.support.errors import InputError
from varq_torch.support.machine import check_memory


def read_npz(path: Path) -> TabularMDP:
    """Read `P`, `R` and, if it is there, `start`: a state, or a probability for each state."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_memory("The file", 4 * sum(entry.file_size for entry in archive.infolist()), "Use a CSV file.")
        with np.load(path, allow_pickle=False) as arrays:
            if not {"P", "R"} <= set(arrays):
                raise InputError(f"it holds {sorted(arrays)}. Save it with np.savez(file, P=P, R=R).")
            start = arrays["start"].tolist() if "start" in arrays else None
            start = dict(enumerate(start)) if isinstance(start, list) else start
            return TabularMDP.from_dense(arrays["P"], arrays["R"], start=start)
    except (ValueError, TypeError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(f"{path} holds Python objects, which are never unpickled. Save np.stack(P).") from None
        raise InputError(f"{path}: {error}") from None
