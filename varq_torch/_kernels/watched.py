"""Noticing that a user has hooked or changed a Q-function."""

from typing import Any

import numpy as np
import torch
from torch.nn.modules import module as module_file

from varq_torch._kernels.networks import Mirror
from varq_torch._kernels.proposing import PairMirror
from varq_torch._kernels.tables import TableMirror
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP
from varq_torch.nn.pooled_table import PooledQTable
from varq_torch.nn.proposing import ActorCritic, ProposingQ
from varq_torch.nn.table import QTable


class Watched:
    """The mirror of a Q-function that its user may hook or change at any time. It gives no values once they have."""

    def __init__(self, q: torch.nn.Module, levels: np.ndarray, intact: bool = True) -> None:
        self._q, self._levels = q, levels
        self.mirror = _mirror_of(q, levels) if intact else None
        self._modules = [(vars(module), type(module), module) for module in q.modules()]
        self._parts, self._head = self._layout(), b""

    def __reduce__(self) -> tuple:
        return Watched, (self._q, self._levels, self.mirror is not None and self._layout() == self._parts)

    @property
    def proposals(self) -> np.ndarray | None:
        """Those of the last `values`."""
        return self.mirror.proposals if self._served and isinstance(self.mirror, PairMirror) else None

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray | None:
        self._served = self._layout() == self._parts
        if self.mirror is None or not self._served:
            return None
        if isinstance(self.mirror, Mirror) and (head := self.mirror.head_bytes()) != self._head:
            self._head = head
            self.mirror.refresh()
        return self.mirror.values(observation, steps_left)

    def _layout(self) -> list[object]:
        """It changes with a hook, or a replaced module, method or tensor. torch has no public way to ask."""
        parts: list[object] = [len(module_file._global_forward_hooks), len(module_file._global_forward_pre_hooks)]
        for own, kind, module in self._modules:
            parts += (
                len(own),
                len(own["_forward_hooks"]),
                len(own["_forward_pre_hooks"]),
                type(module) is kind,
                kind.forward,
            )
            parts += own["_modules"].values()
            for tensors in (own["_parameters"], own["_buffers"]):
                if tensors:
                    parts += [each is not None and each.data_ptr() for each in tensors.values()]
        return parts


def _mirror_of(q: Any, levels: np.ndarray) -> Mirror | TableMirror | PairMirror | None:
    """None for a user's own network, or one with a convolution or an embedding."""
    if type(q) in (QTable, PooledQTable):
        return TableMirror(q)
    if type(q) is ProposingQ and type(q.module) is ActorCritic and not list(q.module.encoder.parameters()):
        return PairMirror(q.module)
    return (
        Mirror(q, levels) if type(q) in (QuantileMLP, ImplicitQuantile) and not list(q.encoder.parameters()) else None
    )
