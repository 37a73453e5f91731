"""`nn.networks`, with their backward passes written out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from varq_torch._kernels import layers
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP
from varq_torch.support.kernels import compiled


class Head(NamedTuple):
    """Either network's last layer, for one level in each cell: linear in the hidden features, whose last is 1."""

    weights: np.ndarray  # [actions, J, H + 1]
    backward: Callable[[np.ndarray], list[np.ndarray]]  # from the gradient in them to those in the network's own

    def values(self, hidden: np.ndarray) -> np.ndarray:
        """[B, actions, J]."""
        actions, cells, width = self.weights.shape
        return layers.times(hidden, self.weights.reshape(-1, width)).reshape(len(hidden), actions, cells)

    def chosen(self, hidden: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """[B, J], for an action in each cell [B, J] or for one in all [B, 1]."""
        return layers.chosen_values(hidden, self.weights, actions)


Trace = list[tuple[np.ndarray, ...]]  # what each layer's backward pass needs


def through(
    blocks: list[list[np.ndarray]], features: np.ndarray, trace: Trace | None, constant: bool = False
) -> np.ndarray:
    """A `torso`. With `constant`, a last feature of 1 follows."""
    features = np.ascontiguousarray(features)
    for depth, weights in enumerate(blocks, start=1):
        out, sums, scales = layers.layer(features, *weights, constant and depth == len(blocks))
        if trace is not None:
            trace.append((features, sums, out, scales))
        features = out
    return features


def back_through(
    blocks: list[list[np.ndarray]], slope: np.ndarray, trace: Trace, learning: bool = True, further: bool = False
) -> tuple[list[np.ndarray], np.ndarray]:
    """For the first rows of the `trace`: the gradients in the weights if `learning`, and in the input if `further`."""
    gradients: list[np.ndarray] = []
    for depth in reversed(range(len(blocks))):
        (weights, _, gain, _) = blocks[depth]
        (features, sums, out, scales) = trace[depth]
        by_norm = layers.norm_relu_backward(slope, sums, out, scales, gain)
        if learning:
            gradients[:0] = slope.T @ features[: len(slope)], *by_norm
        if depth or further:
            slope = slope @ weights
    return gradients, slope


class NetworkMirror:
    """Call `refresh` once the network's weights have changed, or `follow` if they may have."""

    def __init__(self, q: QuantileMLP | ImplicitQuantile, levels: np.ndarray) -> None:
        self._q = q
        self._levels = levels.astype(np.float32)
        self.encode = encoding(q.encoder)
        ending = [q.head, *q.embedding.parameters()] if isinstance(q, ImplicitQuantile) else [q.head]
        self.parameters: list[Tensor] = [*q.torso.parameters(), *ending]  # in the order of their gradients
        self.arrays = [weight.detach().numpy() for weight in self.parameters]
        self._ending = self.arrays[-len(ending) :]
        self._layers = [self.arrays[first : first + 4] for first in range(0, len(self.arrays) - len(ending), 4)]
        self._waves = {name: buffer.numpy() for name, buffer in q.named_buffers(recurse=False)}
        self._followed: list[bytes] = []
        self.refresh()

    def refresh(self) -> None:
        self._head: Head | None = None

    def follow(self) -> None:
        ending = [each.tobytes() for each in self._ending]  # the weights from which `head` is worked out ahead
        if ending != self._followed:
            self._followed = ending
            self.refresh()

    def head(self, levels: np.ndarray | None = None) -> Head:
        """At the grid's levels, unless others are given."""
        if levels is not None and isinstance(self._q, ImplicitQuantile):
            return self._implicit_head(levels)
        if self._head is None:
            self._head = self._mlp_head() if isinstance(self._q, QuantileMLP) else self._implicit_head(self._levels)
        return self._head

    def hidden(self, features: np.ndarray, trace: Trace | None = None) -> np.ndarray:
        return through(self._layers, features, trace, constant=True)

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """[B, actions, J]."""
        return self.head().values(self.hidden(self.encode(observation, steps_left)))

    def gradients(self, slope: np.ndarray, actions: np.ndarray, head: Head, trace: Trace) -> list[np.ndarray]:
        """From the gradient [B, J] in the values of `actions` [B, 1], for the first B rows of the `trace`."""
        rows = slice(len(slope))
        slope, by_head = layers.chosen_values_backward(slope, trace[-1][2][rows], head.weights, actions)
        return back_through(self._layers, slope, trace)[0] + head.backward(by_head)

    def _mlp_head(self) -> Head:
        (own,) = self._ending
        cells = self._waves["cell_waves"]
        actions = self._waves["action_waves"]

        def backward(slope: np.ndarray) -> list[np.ndarray]:
            return [cells.T @ (actions.T @ slope.reshape(len(own), -1)).reshape(own.shape)]

        return Head((actions @ (cells @ own).reshape(len(own), -1)).reshape(own.shape), backward)

    def _implicit_head(self, levels: np.ndarray) -> Head:
        (own, weights, bias) = self._ending
        actions = self._waves["action_waves"]
        frequency = self._waves["frequency"]
        cosines = np.cos(np.float32(np.pi) * frequency.astype(np.float32) * levels[:, None]) * self._waves["damping"]
        mixed = actions @ own
        embedded = np.maximum(cosines @ weights.T + bias, 0)

        def backward(slope: np.ndarray) -> list[np.ndarray]:
            by_embedded = np.einsum("ajh,ah->jh", slope, mixed) * (embedded > 0)
            return [actions.T @ np.einsum("ajh,jh->ah", slope, embedded), by_embedded.T @ cosines, by_embedded.sum(0)]

        return Head(mixed[:, None] * embedded, backward)


def encoding(encoder: Any) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`Encoder.forward`, for one with no weights of its own. It follows any later `fit`."""
    parts = []
    end = 0
    clock = encoder.clock.table.numpy() if encoder.clock else None
    for part in encoder.parts:
        arrays = [buffer.numpy() for buffer in part.buffers()]
        parts.append((slice(end, end := end + len(arrays[0])), getattr(part, "paces", None), part.features, *arrays))

    def encode(observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        flat = observation.reshape(len(observation), -1)
        features = []
        for columns, paces, size, *arrays in parts:
            if paces is None:  # choices
                features.append(np.zeros((len(flat), size), np.float32))
                features[-1][np.arange(len(flat))[:, None], flat[:, columns].astype(np.int64) + arrays[0]] = 1
            elif len(flat) == 1 and flat.dtype == np.float32:  # NumPy would spend its time on being called
                features.append(_few_numbers(flat[0, columns], *arrays, len(paces)))
            else:
                numbers = 3 * np.arcsinh((flat[:, columns] - arrays[0]) / (3 * arrays[1]))
                features += [numbers, *(wave(pace * numbers) for pace in paces for wave in (np.sin, np.cos))]
        return np.concatenate(features if clock is None else [*features, clock[steps_left]], axis=1)

    return encode


@compiled()
def _few_numbers(row: np.ndarray, mean: np.ndarray, deviation: np.ndarray, octaves: int) -> np.ndarray:
    features = np.empty((1 + 2 * octaves, len(row)), np.float32)
    three = np.float32(3)
    for i in range(len(row)):
        features[0, i] = angle = three * np.arcsinh((row[i] - mean[i]) / (three * deviation[i]))
        for octave in range(octaves):
            features[1 + 2 * octave, i], features[2 + 2 * octave, i] = np.sin(angle), np.cos(angle)
            angle += angle
    return features.reshape(1, -1)
