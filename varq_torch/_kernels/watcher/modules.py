"""This module notices when a user has hooked or changed an instance of `nn.Module`."""

from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from varq_torch.nn.base import HOOKS

# These are torch's own dictionaries of the hooks that apply to every module.
_GLOBAL_HOOKS = [getattr(torch_module, f"_global{name}") for name in HOOKS]


def has_global_hooks() -> bool:
    """Return whether a hook is registered for all modules."""
    return any(_GLOBAL_HOOKS)


class ModuleWatch:
    """A module watch tells in a few microseconds whether anything but the numbers in some modules has changed.

    It notices a hook, a new class, a replaced attribute, child or tensor, and a tensor that has moved in memory.
    """

    def __init__(self, *modules: nn.Module) -> None:
        self._modules = modules
        self._hooks: list[dict[int, object]] = []
        self._namespaces: list[dict[str, object]] = []  # These are the modules' own dictionaries, and stay current.
        self._tensors: list[Tensor] = []
        for module in modules:
            attributes = vars(module)
            self._hooks += [attributes[name] for name in HOOKS]
            self._namespaces += [attributes, attributes["_modules"], attributes["_parameters"], attributes["_buffers"]]
            self._tensors += [*module.parameters(recurse=False), *module.buffers(recurse=False)]

        self._first_outline = self._outline()
        self._first_namespaces = [dict(namespace) for namespace in self._namespaces]

    def unchanged(self) -> bool:
        """Return whether the modules are as they were when this watch was made."""
        try:
            return self._outline() == self._first_outline and self._namespaces == self._first_namespaces
        except (RuntimeError, ValueError):  # A tensor or an array was compared with its replacement.
            return False

    def _outline(self) -> tuple[bool, list[type], list[int]]:
        """Return whether there is a hook, the modules' classes, and the addresses of their tensors."""
        return any(self._hooks), list(map(type, self._modules)), list(map(Tensor.data_ptr, self._tensors))


class OverrideWatch:
    """An override watch tells whether a module has a hook, or a method that was set on the instance.

    It serves training, where attributes change at every update and a `ModuleWatch` would always report a change.
    """

    def __init__(self, *modules: nn.Module) -> None:
        self._namespaces = [vars(module) for module in modules]
        self._hooks = [namespace[name] for namespace in self._namespaces for name in HOOKS]
        self._sizes: list[int] = []
        self._has_instance_method = False

    def found(self) -> bool:
        """Return whether a module has a hook or a method of its own, or a global hook applies to it."""
        sizes = list(map(len, self._namespaces))
        if sizes != self._sizes:  # Setting a method on an instance adds an entry, so only then is a search needed.
            self._sizes = sizes
            self._has_instance_method = any(any(map(callable, namespace.values())) for namespace in self._namespaces)
        return self._has_instance_method or any(self._hooks) or has_global_hooks()
