"""Telling whether our classes and functions are still as they were written, or have been patched."""

import sys
from collections.abc import Mapping
from typing import Any

_views: list[Mapping[str, Any]] = []  # of namespaces, as they are now
_copies: list[dict[str, Any]] = []  # and as they were


def remember(name: str, *others: type) -> None:
    """Call it once the module or package of this `name` is complete. It covers its classes, and any `others`."""
    modules = [module for own, module in list(sys.modules.items()) if name in (own, own.rpartition(".")[0])]
    modules = [module for module in modules if module and not hasattr(module, "__path__")]
    found = [each for module in modules for each in vars(module).values() if isinstance(each, type)]
    for owner in dict.fromkeys((*modules, *others, *(each for each in found if each.__module__.startswith(name)))):
        _views.append(vars(owner))
        _copies.append(dict(vars(owner)))


def unchanged() -> bool:
    try:
        if _views == _copies:
            return True
        if any(_written(now) != _written(then) for now, then in zip(_views, _copies, strict=True)):
            return False
    except (ValueError, RuntimeError):  # an array or a tensor was compared with what it replaced
        return False
    _copies[:] = map(dict, _views)
    return True


def is_ours(function: Any) -> bool:
    """Whether this one function is, which is far quicker to tell."""
    return getattr(function, "__module__", "").startswith("varq_torch.") and not hasattr(function, "__wrapped__")


def _written(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Without what Python itself notes there later, as when an object is first copied."""
    return {name: each for name, each in namespace.items() if callable(each) or not name.startswith("__")}
