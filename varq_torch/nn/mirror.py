"""The built-in networks in NumPy and compiled kernels, working on the modules' own weights.

On a small network nearly all of torch's time goes to the calls themselves. These do the same sums in a few calls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.modules import module as module_file

from varq_torch.nn import kernels
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP
from varq_torch.nn.pooled_table import PooledQTable
from varq_torch.nn.table import QTable
from varq_torch.nn.table_mirror import TableMirror


class Head(NamedTuple):
    """Either network's last layer, for one level in each cell: linear in the hidden features, whose last is 1."""

    weights: np.ndarray  # [actions, J, H + 1]
    backward: Callable[[np.ndarray], list[np.ndarray]]  # from the gradient in them to those in the network's own

    def values(self, hidden: np.ndarray) -> np.ndarray:
        """[B, actions, J]."""
        actions, cells, width = self.weights.shape
        return kernels.times(hidden, self.weights.reshape(-1, width)).reshape(len(hidden), actions, cells)

    def chosen(self, hidden: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """[B, J], for an action in each cell [B, J] or for one in all [B, 1]."""
        return kernels.chosen_values(hidden, self.weights, actions)


Trace = list[tuple[np.ndarray, ...]]  # what each layer's backward pass needs


class Mirror:
    """Call `refresh` whenever the network's weights have changed."""

    def __init__(self, q: QuantileMLP | ImplicitQuantile, levels: np.ndarray) -> None:
        self._q, self._levels = q, levels.astype(np.float32)
        self.encode = q.encoder._on_arrays()
        ending = [q.head, *q.embedding.parameters()] if isinstance(q, ImplicitQuantile) else [q.head]
        self.parameters: list[Tensor] = [*q.torso.parameters(), *ending]  # in the order of their gradients
        self.arrays = [weight.detach().numpy() for weight in self.parameters]
        self._ending = self.arrays[-len(ending) :]
        self._layers = [self.arrays[first : first + 4] for first in range(0, len(self.arrays) - len(ending), 4)]
        self._waves = {name: buffer.numpy() for name, buffer in q.named_buffers(recurse=False)}
        self.refresh()

    def refresh(self) -> None:
        self._head: Head | None = None

    def head_bytes(self) -> bytes:
        """Of the weights from which `head` is worked out ahead."""
        return b"".join(each.tobytes() for each in self._ending)

    def head(self, levels: np.ndarray | None = None) -> Head:
        """At the grid's levels, unless others are given."""
        if levels is not None and isinstance(self._q, ImplicitQuantile):
            return self._implicit_head(levels)
        if self._head is None:
            self._head = self._mlp_head() if isinstance(self._q, QuantileMLP) else self._implicit_head(self._levels)
        return self._head

    def hidden(self, features: np.ndarray, trace: Trace | None = None) -> np.ndarray:
        features = np.ascontiguousarray(features)
        for depth, weights in enumerate(self._layers, start=1):
            out, sums, scales = kernels.layer(features, *weights, depth == len(self._layers))
            if trace is not None:
                trace.append((features, sums, out, scales))
            features = out
        return features

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """[B, actions, J]."""
        return self.head().values(self.hidden(self.encode(observation, steps_left)))

    def gradients(self, slope: np.ndarray, actions: np.ndarray, head: Head, trace: Trace) -> list[np.ndarray]:
        """From the gradient [B, J] in the values of `actions` [B, 1], for the first B rows of the `trace`."""
        rows = slice(len(slope))
        slope, by_head = kernels.chosen_values_backward(slope, trace[-1][2][rows], head.weights, actions)
        gradients = head.backward(by_head)
        for depth in reversed(range(len(trace))):
            (weights, _, gain, _), (features, sums, out, scales) = self._layers[depth], trace[depth]
            by_norm = kernels.norm_relu_backward(slope, sums, out, scales, gain)
            gradients[:0] = slope.T @ features[rows], *by_norm
            if depth:
                slope = slope @ weights
        return gradients

    def _mlp_head(self) -> Head:
        (own,), cells, actions = self._ending, self._waves["cell_waves"], self._waves["action_waves"]

        def backward(slope: np.ndarray) -> list[np.ndarray]:
            return [cells.T @ (actions.T @ slope.reshape(len(own), -1)).reshape(own.shape)]

        return Head((actions @ (cells @ own).reshape(len(own), -1)).reshape(own.shape), backward)

    def _implicit_head(self, levels: np.ndarray) -> Head:
        (own, weights, bias), actions, frequency = self._ending, self._waves["action_waves"], self._waves["frequency"]
        cosines = np.cos(np.float32(np.pi) * frequency.astype(np.float32) * levels[:, None]) * self._waves["damping"]
        mixed, embedded = actions @ own, np.maximum(cosines @ weights.T + bias, 0)

        def backward(slope: np.ndarray) -> list[np.ndarray]:
            by_embedded = np.einsum("ajh,ah->jh", slope, mixed) * (embedded > 0)
            return [actions.T @ np.einsum("ajh,jh->ah", slope, embedded), by_embedded.T @ cosines, by_embedded.sum(0)]

        return Head(mixed[:, None] * embedded, backward)


def mirror_of(q: torch.nn.Module, levels: np.ndarray) -> Mirror | TableMirror | None:
    """For a Q-function in float32 on the CPU. None for a user's own, or one with a convolution or an embedding."""
    if isinstance(q, QTable | PooledQTable):
        return TableMirror(q)
    return (
        Mirror(q, levels)
        if isinstance(q, QuantileMLP | ImplicitQuantile) and not list(q.encoder.parameters())
        else None
    )


class Watched:
    """The mirror of a Q-function that its user may hook or change at any time. It gives no values once they have."""

    def __init__(self, q: torch.nn.Module, levels: np.ndarray, intact: bool = True) -> None:
        self._q, self._levels = q, levels
        self._mirror = mirror_of(q, levels) if intact else None
        self._modules = [(vars(module), type(module), module) for module in q.modules()]
        self._parts, self._head = self._layout(), b""

    def __reduce__(self) -> tuple:
        return Watched, (self._q, self._levels, self._mirror is not None and self._layout() == self._parts)

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray | None:
        if self._mirror is None or self._layout() != self._parts:
            return None
        if isinstance(self._mirror, Mirror) and (head := self._mirror.head_bytes()) != self._head:
            self._head = head
            self._mirror.refresh()
        return self._mirror.values(observation, steps_left)

    def _layout(self) -> list[object]:
        """It changes with a hook, and with any module, method or tensor that is replaced."""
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
