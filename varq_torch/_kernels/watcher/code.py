"""This module tells whether our functions and classes are still as they were written, or have been patched."""

import sys
from collections.abc import Callable, Mapping
from types import ModuleType

# A module or a class: something that has a namespace which a user can patch.
Owner = ModuleType | type

# The namespace of each owner as it was written.
_snapshots: dict[Owner, dict[str, object]] = {}


def take_snapshot(owner: Owner) -> None:
    """Keep a copy of the namespace of a module or class. Only the first copy counts, so a reload is a patch too."""
    _snapshots.setdefault(owner, dict(vars(owner)))


class CodeWatch:
    """A code watch tells in a few microseconds whether some modules and classes still match their snapshots.

    A class is watched together with its base classes and the modules that define them. An owner that has no snapshot,
    such as a user's own class, is left out.
    """

    def __init__(self, *owners: Owner) -> None:
        related = set(owners)
        for owner in owners:
            for base in getattr(owner, "__mro__", ()):
                related.add(base)
                if base.__module__ in sys.modules:
                    related.add(sys.modules[base.__module__])

        watched = [owner for owner in related if owner in _snapshots]
        self._namespaces: list[Mapping[str, object]] = [vars(owner) for owner in watched]  # These are live views.
        self._snapshots = [_snapshots[owner] for owner in watched]

    def unchanged(self) -> bool:
        """Return whether no attribute of a watched owner has been added, replaced or deleted."""
        try:
            if self._namespaces == self._snapshots:
                return True
            for namespace, snapshot in zip(self._namespaces, self._snapshots, strict=True):
                if _without_bookkeeping(namespace) != _without_bookkeeping(snapshot):
                    return False
        except (ValueError, RuntimeError):  # An array or a tensor was compared with what it replaced.
            return False

        # Only Python's bookkeeping differs. Adopt it, so that the quick comparison succeeds next time.
        for namespace, snapshot in zip(self._namespaces, self._snapshots, strict=True):
            snapshot.update(namespace)
        return True


def is_our_function(function: Callable[..., object]) -> bool:
    """Return whether a function is this package's own, and not a replacement or a wrapper of one.

    For one function this is far quicker than a `CodeWatch`.
    """
    defined_here = getattr(function, "__module__", "").startswith("varq_torch.")
    return defined_here and not hasattr(function, "__wrapped__")


def _without_bookkeeping(namespace: Mapping[str, object]) -> dict[str, object]:
    """Drop the entries that Python itself adds later, such as `__slotnames__` when an instance is first copied."""
    return {name: value for name, value in namespace.items() if callable(value) or not name.startswith("__")}
