"""This module mirrors the networks of `nn.networks` on arrays, with their backward passes written out.

B is the batch, H the last hidden width, A the number of actions and J that of cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

from varq_torch._kernels import layers
from varq_torch._kernels.encoders import EncoderMirror
from varq_torch.nn.networks import MOST_MIXED_DIRECTLY, ImplicitQuantile, QuantileMLP, action_wave_sizes


class Block(NamedTuple):
    """A block holds the parameters of one `nn.Linear` and of the `nn.LayerNorm` that follows it."""

    weights: np.ndarray
    bias: np.ndarray
    gain: np.ndarray
    shift: np.ndarray


class Activations(NamedTuple):
    """These are the arrays that a block's forward pass saves for its backward pass."""

    inputs: np.ndarray
    normalised: np.ndarray
    outputs: np.ndarray
    inverse_stds: np.ndarray


def parameter_arrays(module: nn.Module) -> list[np.ndarray]:
    """Return a module's parameters as arrays that share their memory."""
    return [parameter.detach().numpy() for parameter in module.parameters()]


class TorsoMirror:
    """A torso mirror computes a stack of blocks that `nn.networks.torso` has built."""

    def __init__(self, torso: nn.Module) -> None:
        arrays = parameter_arrays(torso)
        size = len(Block._fields)
        self.blocks = [Block(*arrays[first : first + size]) for first in range(0, len(arrays), size)]

    def forward(self, features: np.ndarray, saved: list[Activations] | None, append_one: bool = False) -> np.ndarray:
        """Return the outputs [B, H], or with `append_one` [B, H + 1]. Each block's activations go to `saved`."""
        features = np.ascontiguousarray(features)
        last = self.blocks[-1] if append_one else None
        for block in self.blocks:
            outputs, normalised, inverse_stds = layers.block(features, *block, block is last)
            if saved is not None:
                saved.append(Activations(features, normalised, outputs, inverse_stds))
            features = outputs
        return features

    def backward(
        self, gradient: np.ndarray, saved: list[Activations], to_parameters: bool = True, to_inputs: bool = False
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Backpropagate the `gradient` [B, H] in the first B rows of the outputs. It is overwritten.

        Returns:
            The gradients in the parameters, in their order, if `to_parameters`; and the gradient in the inputs, which
            means nothing unless `to_inputs`.
        """
        parameter_gradients: list[np.ndarray] = []
        for depth in reversed(range(len(self.blocks))):
            block = self.blocks[depth]
            inputs, normalised, outputs, inverse_stds = saved[depth]
            norm_gradients = layers.norm_relu_backward(gradient, normalised, outputs, inverse_stds, block.gain)
            if to_parameters:
                weight_gradient = gradient.T @ inputs[: len(gradient)]
                parameter_gradients = [weight_gradient, *norm_gradients, *parameter_gradients]
            if depth > 0 or to_inputs:
                gradient = gradient @ block.weights
        return parameter_gradients, gradient


class Head(NamedTuple):
    """A head is a network's last layer at one level in each cell, as a linear map of the hidden features.

    Attributes:
        weights: [A, J, H + 1]. The last hidden feature is a constant 1, which gives the bias.
        backward: Turns the gradient in `weights` into those in the parameters from which they were computed.
    """

    weights: np.ndarray
    backward: Callable[[np.ndarray], list[np.ndarray]]

    def values(self, hidden: np.ndarray) -> np.ndarray:
        """Return the values [B, A, J] of every action."""
        actions, cells, width = self.weights.shape
        return layers.linear(hidden, self.weights.reshape(-1, width)).reshape(len(hidden), actions, cells)

    def action_values(self, hidden: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return the values [B, J] of an action in each cell [B, J], or of one action in all cells [B, 1]."""
        return layers.action_values(hidden, self.weights, actions)


class _ActionBasis:
    """This mirrors `nn.networks.mix_actions` for one basis [A, A], with its backward pass."""

    def __init__(self, basis: np.ndarray) -> None:
        self._basis = basis
        self._is_small = len(basis) <= MOST_MIXED_DIRECTLY
        # SciPy's cosine transforms count each term twice, but for the constant one in the forward direction.
        self._half_sizes = action_wave_sizes(torch.arange(len(basis)).float()).numpy()[:, None] / 2

    def mix(self, stored: np.ndarray) -> np.ndarray:
        """Return the basis times `stored` [A, N]."""
        if self._is_small:
            return self._basis @ stored
        scaled = self._half_sizes * stored
        scaled[0] *= 2
        return fft.dct(scaled, type=3, axis=0, overwrite_x=True)

    def backward(self, gradient: np.ndarray) -> np.ndarray:
        """Return the transposed basis times `gradient` [A, N]."""
        if self._is_small:
            return self._basis.T @ gradient
        return self._half_sizes * fft.dct(gradient, type=2, axis=0)


class NetworkMirror:
    """A network mirror computes a `QuantileMLP` or an `ImplicitQuantile` on views of its weights.

    It caches the head. Call `drop_cache` once the weights have changed, or `sync` if they may have.

    Args:
        q: The network.
        positions: [J], where each cell's level lies if all cells are made equally wide.
    """

    def __init__(self, q: QuantileMLP | ImplicitQuantile, positions: np.ndarray) -> None:
        self._is_implicit = isinstance(q, ImplicitQuantile)
        self._positions = positions.astype(np.float32)
        self._buffers = {name: buffer.numpy() for name, buffer in q.named_buffers(recurse=False)}
        self._action_basis = _ActionBasis(self._buffers["action_waves"])
        self._torso = TorsoMirror(q.torso)
        self.encoder = EncoderMirror(q.encoder)

        head_parameters: list[Tensor] = [q.head]
        if isinstance(q, ImplicitQuantile):
            head_parameters += q.embedding.parameters()
        self.parameters: list[Tensor] = [*q.torso.parameters(), *head_parameters]  # `gradients` keeps this order.
        self.arrays = [parameter.detach().numpy() for parameter in self.parameters]
        self._head_arrays = self.arrays[-len(head_parameters) :]

        self._head: Head | None = None
        self._synced_bytes: list[bytes] = []

    def drop_cache(self) -> None:
        """Forget the cached head."""
        self._head = None

    def sync(self) -> None:
        """Forget the cached head if its parameters have changed since the last call."""
        head_bytes = [array.tobytes() for array in self._head_arrays]
        if head_bytes != self._synced_bytes:
            self._synced_bytes = head_bytes
            self.drop_cache()

    def head(self, positions: np.ndarray | None = None) -> Head:
        """Return the head at one position [J] in each cell, by default the grid's. Only IQN's network depends on it."""
        if positions is not None and self._is_implicit:
            return self._implicit_head(positions)
        if self._head is None:
            self._head = self._implicit_head(self._positions) if self._is_implicit else self._mlp_head()
        return self._head

    def hidden(self, features: np.ndarray, saved: list[Activations] | None = None) -> np.ndarray:
        """Return the last hidden features [B, H + 1] for the encoder's `features`."""
        return self._torso.forward(features, saved, append_one=True)

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """Return the values [B, A, J] at the grid's levels."""
        return self.head().values(self.hidden(self.encoder.encode(observation, steps_left)))

    def gradients(
        self, slope: np.ndarray, actions: np.ndarray, head: Head, saved: list[Activations]
    ) -> list[np.ndarray]:
        """Return the gradients in all `parameters`, from the `slope` [B, J] in the values of `actions` [B, 1].

        Those values are for the first B rows of the forward pass that filled `saved`.
        """
        hidden = saved[-1].outputs[: len(slope)]
        hidden_gradient, head_gradient = layers.action_values_backward(slope, hidden, head.weights, actions)
        torso_gradients, _ = self._torso.backward(hidden_gradient, saved)
        return torso_gradients + head.backward(head_gradient)

    def _mlp_head(self) -> Head:
        """Return the head of a `QuantileMLP`, whose weights are stored in a cosine basis over cells and actions."""
        (stored,) = self._head_arrays
        cell_basis = self._buffers["cell_waves"]
        actions = len(stored)

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            by_cell = self._action_basis.backward(gradient.reshape(actions, -1)).reshape(stored.shape)
            return [cell_basis.T @ by_cell]

        weights = self._action_basis.mix((cell_basis @ stored).reshape(actions, -1))
        return Head(weights.reshape(stored.shape), backward)

    def _implicit_head(self, positions: np.ndarray) -> Head:
        """Return the head of an `ImplicitQuantile`, with the cosine embedding of these positions [J] folded into it."""
        stored, embedding_weights, embedding_bias = self._head_arrays
        frequencies = self._buffers["frequency"].astype(np.float32)
        cosines = np.cos(np.float32(np.pi) * frequencies * positions[:, None]) * self._buffers["damping"]
        action_weights = self._action_basis.mix(stored)  # [A, H + 1]
        embedded = np.maximum(cosines @ embedding_weights.T + embedding_bias, 0)  # [J, H + 1]

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            embedded_gradient = np.einsum("ajh,ah->jh", gradient, action_weights) * (embedded > 0)
            stored_gradient = self._action_basis.backward(np.einsum("ajh,jh->ah", gradient, embedded))
            return [stored_gradient, embedded_gradient.T @ cosines, embedded_gradient.sum(0)]

        return Head(action_weights[:, None] * embedded, backward)
