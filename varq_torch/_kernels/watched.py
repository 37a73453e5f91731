"""Noticing that a user has hooked or changed a module."""

from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.modules import module as module_file

from varq_torch._kernels.networks import Mirror
from varq_torch._kernels.proposing import PairMirror
from varq_torch._kernels.tables import TableMirror
from varq_torch.nn import ActorCriticMLP, ImplicitQuantile, PooledQTable, ProposingQ, QTable, QuantileMLP
from varq_torch.nn.base import HOOKS, built_from

AnyMirror = Mirror | TableMirror | PairMirror

_GLOBAL_HOOKS = [getattr(module_file, f"_global{name}") for name in HOOKS]


def hooked_globally() -> bool:
    return any(_GLOBAL_HOOKS)


class Watch:
    """Tells in a few microseconds whether anything about some modules has changed, but for their tensors' numbers."""

    def __init__(self, *modules: nn.Module) -> None:
        own = [vars(module) for module in modules]
        self._hooks = [each[name] for each in own for name in HOOKS]
        self._views = own + [each[name] for each in own for name in ("_modules", "_parameters", "_buffers")]
        self._modules = modules
        self._tensors = [each for module in modules for each in (*module.parameters(False), *module.buffers(False))]
        self._then = self._now(), list(map(dict, self._views))

    def still(self) -> bool:
        try:
            return (self._now(), self._views) == self._then
        except (RuntimeError, ValueError):  # a tensor or an array was compared with its replacement
            return False

    def _now(self) -> tuple[Any, ...]:
        return any(self._hooks), list(map(type, self._modules)), list(map(Tensor.data_ptr, self._tensors))


class Patches:
    """For modules in training, whose attributes keep changing: whether one has a hook, or a method of its own."""

    def __init__(self, *modules: nn.Module) -> None:
        self._own = [vars(module) for module in modules]
        self._hooks = [each[name] for each in self._own for name in HOOKS]
        self._sizes = list[int]()
        self._patched = False

    def found(self) -> bool:
        if (sizes := list(map(len, self._own))) != self._sizes:
            self._sizes, self._patched = sizes, any(callable(each) for own in self._own for each in own.values())
        return self._patched or any(self._hooks) or hooked_globally()


def mirror_of(q: Any, levels: np.ndarray) -> AnyMirror | None:
    """None for a user's own network, one that they changed, or one with a convolution or an embedding."""
    if built_from(q) is None or not all(weight.is_cpu and weight.itemsize == 4 for weight in q.parameters()):
        return None
    if type(q) in (QTable, PooledQTable):
        return TableMirror(q)
    if type(q) is ProposingQ and type(q.module) is ActorCriticMLP and built_from(q.module):
        return None if list(q.module.encoder.parameters()) or q.width == q.choices > 1 else PairMirror(q)
    if type(q) in (QuantileMLP, ImplicitQuantile) and not list(q.encoder.parameters()):
        return Mirror(q, levels)
    return None
