"""This module takes a snapshot of each mirrored module as soon as Python has imported it.

A user may patch a module right after importing it, long before any kernel is loaded, so the snapshot cannot wait for
the kernels. Nor can `varq_torch` import those modules itself to take it, because solving must not import torch. An
import hook solves both, and the mirrored modules need not know that they are watched. It touches no other import.
"""

import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from varq_torch._kernels.watcher.code import take_snapshot

# The kernels mirror code in these modules and packages of `varq_torch`.
_MIRRORED = ("functional", "algorithms", "nn", "policies")

# The built-in Q-functions are made of these classes of `torch.nn`, so the kernels mirror them too.
_TORCH_LAYERS = ("Linear", "LayerNorm", "ReLU", "Embedding", "Sequential")


def watch_imports() -> None:
    """Install the import hook. `varq_torch` calls this once, before any mirrored module can have been patched."""
    if not any(isinstance(finder, _SnapshotFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _SnapshotFinder())

    for name, module in list(sys.modules.items()):
        if _is_mirrored(name):
            _record(module)


def _is_mirrored(name: str) -> bool:
    """Return whether the module of this full name lies in a part of the package that the kernels mirror."""
    package, _, rest = name.partition(".")
    return package == "varq_torch" and rest.partition(".")[0] in _MIRRORED


def _record(module: ModuleType) -> None:
    """Take snapshots of a module that has just been imported, and of the classes that it defines."""
    take_snapshot(module)
    for value in vars(module).values():
        if isinstance(value, type) and value.__module__ == module.__name__:
            take_snapshot(value)

    if module.__name__ == "varq_torch.nn":
        for name in _TORCH_LAYERS:
            take_snapshot(getattr(sys.modules["torch.nn"], name))


class _SnapshotFinder(MetaPathFinder):
    """This finder lets Python's other finders locate a mirrored module, and wraps the loader that they give."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Return the usual spec of a mirrored module with its loader wrapped, and None for any other module."""
        if not _is_mirrored(name):
            return None

        # Only the later finders are asked, since an earlier one may be a hook that has delegated to this one.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if spec.loader is not None:
                    spec.loader = _SnapshotLoader(spec, spec.loader)
                return spec
        return None


class _SnapshotLoader(Loader):
    """This loader runs a module with its usual loader, and then takes the snapshots."""

    def __init__(self, spec: ModuleSpec, loader: Loader) -> None:
        self._spec = spec
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        """Run the module and record it. The module keeps its usual loader, with no trace of this one."""
        self._spec.loader = self._loader
        module.__loader__ = self._loader
        self._loader.exec_module(module)
        _record(module)
