"""This module imports the user's own code from a reference of the form FILE.py:Name."""

import importlib.util
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from varq_torch.support.errors import InputError, suggestion


def import_object(setting: str, reference: str) -> Any:
    """Import the object that a `reference` of the form "FILE.py:Name" names. Errors mention the `setting`."""
    file, _, attribute = reference.rpartition(":")
    path = Path(file)
    if not path.is_file():
        raise InputError(f"There is no file {file}, which {setting} {reference} names.")

    module = _import_file(path.resolve(), path.read_bytes())
    if not hasattr(module, attribute):
        raise InputError(f"{file} defines no {attribute}.{suggestion(attribute, vars(module))}")
    return getattr(module, attribute)


@cache
def _import_file(file: Path, content: bytes) -> ModuleType:
    """Run a Python file as a module. The `content` is a part of the cache's key, so an edited file is run again."""
    spec = importlib.util.spec_from_file_location(_module_name_for(file), file)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[spec.name]
        raise InputError(f"{file} cannot be imported: {error!r}") from error
    return module


def _module_name_for(file: Path) -> str:
    """Return the name under which `import` would find the file, so that its objects can be pickled.

    If `import` would not find it, or the name is taken, a made-up name is returned.
    """
    if file.stem.isidentifier() and file.stem not in sys.modules:
        spec = importlib.util.find_spec(file.stem)
        if spec and Path(spec.origin or "").resolve() == file:
            return file.stem
    return f"varq_model_{file.stem}"
