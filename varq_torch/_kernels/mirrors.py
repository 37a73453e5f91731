"""A mirror computes a built-in Q-function on NumPy views of its weights. This module finds the one that fits."""

import numpy as np
from torch import nn

from varq_torch._kernels.networks import NetworkMirror
from varq_torch._kernels.proposing import ActorCriticMirror
from varq_torch._kernels.tables import TableMirror
from varq_torch.nn import ActorCriticMLP, ImplicitQuantile, PooledQTable, ProposingQ, QFunction, QTable, QuantileMLP
from varq_torch.nn.base import constructor_arguments

Mirror = NetworkMirror | TableMirror | ActorCriticMirror


def make_mirror(q: QFunction, positions: np.ndarray) -> Mirror | None:
    """Return a mirror of `q`, or None if no kernel computes exactly what it does.

    There is none for a user's own network, a built-in one that they have changed, an encoder with weights (a
    convolution or an embedding), or weights that are not float32 on the CPU.

    Args:
        q: The Q-function.
        positions: [J], where each cell's level lies if all cells are made equally wide.
    """
    if constructor_arguments(q) is None:
        return None
    if not all(weight.is_cpu and weight.itemsize == 4 for weight in q.parameters()):
        return None

    if type(q) is QTable or type(q) is PooledQTable:
        return TableMirror(q)
    if type(q) is QuantileMLP or type(q) is ImplicitQuantile:
        return None if _has_weights(q.encoder) else NetworkMirror(q, positions)
    if type(q) is ProposingQ and type(q.module) is ActorCriticMLP and constructor_arguments(q.module):
        only_discrete_choices = q.width == q.choices > 1
        return None if only_discrete_choices or _has_weights(q.module.encoder) else ActorCriticMirror(q)
    return None


def _has_weights(module: nn.Module) -> bool:
    return bool(list(module.parameters()))
