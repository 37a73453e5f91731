"""Telling whether our classes and functions are still as they were written, or have been patched."""

import sys
from collections.abc import Mapping
from typing import Any

_copies: dict[Any, dict[str, Any]] = {}  # of the namespaces of modules and classes, as they were written


def remember(name: str, *others: type) -> None:
    """Call it once the module or package of this `name` is complete. It covers its classes, and any `others`."""
    modules = [module for own, module in list(sys.modules.items()) if name in (own, own.rpartition(".")[0])]
    modules = [module for module in modules if module and not hasattr(module, "__path__")]
    found = [each for module in modules for each in vars(module).values() if isinstance(each, type)]
    for owner in (*modules, *others, *(each for each in found if each.__module__.startswith(name))):
        _copies.setdefault(owner, dict(vars(owner)))


class Code:
    """That of some modules, and of some classes with their bases and modules."""

    def __init__(self, *owners: Any) -> None:
        kinds = [kind for owner in owners for kind in getattr(owner, "__mro__", ())]
        used = {*owners, *kinds, *(sys.modules.get(kind.__module__) for kind in kinds)}
        watched = [owner for owner in _copies if owner in used]
        self._now: list[Mapping[str, Any]] = [vars(owner) for owner in watched]
        self._then = [_copies[owner] for owner in watched]

    def unchanged(self) -> bool:
        try:
            if self._now == self._then:
                return True
            if any(_written(now) != _written(then) for now, then in zip(self._now, self._then, strict=True)):
                return False
        except (ValueError, RuntimeError):  # an array or a tensor was compared with what it replaced
            return False
        for now, then in zip(self._now, self._then, strict=True):
            then.update(now)
        return True


def is_ours(function: Any) -> bool:
    """Whether this one function is, which is far quicker to tell."""
    return getattr(function, "__module__", "").startswith("varq_torch.") and not hasattr(function, "__wrapped__")


def _written(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Without what Python itself notes there later, as when an object is first copied."""
    return {name: each for name, each in namespace.items() if callable(each) or not name.startswith("__")}
