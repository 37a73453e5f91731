"""The built-in networks."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch.nn.base import QFunction, note_built, pick_cells
from varq_torch.nn.encoders import Encoder
from varq_torch.support.machine import check_memory

HIDDEN = (128, 64, 64)
_COSINES = 64
_HEAD_GAIN = 0.25  # the last layer moves more slowly than the rest, which keeps the values steady


def waves(count: int, damping: float) -> Tensor:
    """[count, count]: column m is a cosine of m half-periods, divided by (1 + m)^damping.

    Weights stored in this basis can be anything, but what neighbouring levels or actions share is learned
    first, and from the data of them all.
    """
    remedy = "Lower --quantiles, or use fewer actions."
    check_memory(f"A network with {count:,} quantiles or actions", 8 * count**2, remedy)
    frequency = torch.arange(count)
    return torch.cos(math.pi * (frequency[:, None] + 0.5) * frequency / count) / (1 + frequency) ** damping


def torso(*widths: int) -> nn.Sequential:
    weights = sum(inputs * outputs for inputs, outputs in pairwise(widths))  # each with a gradient and two moments
    check_memory(f"A network on {widths[0]:,} inputs", 16 * weights, "Lower --hidden, or use smaller observations.")
    blocks = ((nn.Linear(inputs, outputs), nn.LayerNorm(outputs), nn.ReLU()) for inputs, outputs in pairwise(widths))
    return nn.Sequential(*(layer for block in blocks for layer in block))


class _Network(QFunction):
    """`octaves` is as for `Encoder`, and `time_weight` scales its features of the steps left."""

    def __init__(
        self,
        observation_space: Space,
        actions: int,
        quantiles: int,
        horizon: int | None = None,
        hidden: Sequence[int] = HIDDEN,
        octaves: int = 0,
        time_weight: float = 1.0,
    ) -> None:
        super().__init__(actions, quantiles, horizon)
        self.encoder = Encoder(observation_space, horizon, octaves=octaves)
        if self.encoder.clock:
            self.encoder.clock.table.mul_(time_weight)
        self.torso = torso(self.encoder.features, *hidden)
        self._width = hidden[-1] + 1
        self.action_waves = nn.Buffer(_HEAD_GAIN * waves(actions, 0.5), persistent=False)
        self._add_head()
        shape = {"actions": actions, "quantiles": quantiles, "horizon": horizon, "hidden": hidden}
        note_built(self, observation_space=observation_space, **shape, octaves=octaves, time_weight=time_weight)

    def _add_head(self) -> None:
        raise NotImplementedError

    def features(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """[B, H + 1]. The last feature is 1, which gives the head a bias."""
        return nn.functional.pad(self.torso(self.encoder(observation, steps_left)), (0, 1), value=1.0)


class QuantileMLP(_Network):
    """A network with one output for each cell and action. It is the default network.

    Args:
        observation_space: The Gymnasium space of one observation.
        actions: The number of actions.
        quantiles: J, the number of cells.
        horizon: The steps in an episode. Without it the network is stationary.
        hidden: The widths of the hidden layers.
        octaves: As for `Encoder`.
        time_weight: Scales the features of the steps left.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch.nn import QuantileMLP
        >>> q = QuantileMLP(gymnasium.spaces.Box(-1, 1, (4,)), actions=2, quantiles=8, hidden=(16,))
        >>> q(torch.zeros(5, 4), levels=torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([5, 3, 2])
    """

    def _add_head(self) -> None:
        self.head = nn.Parameter(torch.zeros(self.actions, self.quantiles, self._width))
        self.cell_waves = nn.Buffer(waves(self.quantiles, 1.0), persistent=False)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """The values [B, K, actions] of `observation` [B, ...], in the cells of `levels` [K] or [B, K]."""
        weights = (self.action_waves @ (self.cell_waves @ self.head).flatten(1)).view_as(self.head)
        values = self.features(observation, steps_left) @ weights.flatten(0, 1).T
        return pick_cells(values.view(-1, self.actions, self.quantiles), self._places(levels)).transpose(1, 2)


class ImplicitQuantile(_Network):
    """IQN's cosine embedding of the level multiplies the observation's features, so any level has a value.

    Args:
        observation_space: The Gymnasium space of one observation.
        actions: The number of actions.
        quantiles: J, the number of cells at which a policy reads it.
        horizon: The steps in an episode. Without it the network is stationary.
        hidden: The widths of the hidden layers.
        octaves: As for `Encoder`.
        time_weight: Scales the features of the steps left.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch.nn import ImplicitQuantile
        >>> q = ImplicitQuantile(gymnasium.spaces.Box(-1, 1, (4,)), actions=2, quantiles=8, hidden=(16,))
        >>> q(torch.zeros(5, 4), levels=torch.rand(5, 3)).shape
        torch.Size([5, 3, 2])
    """

    def _add_head(self) -> None:
        self.head = nn.Parameter(torch.zeros(self.actions, self._width))
        self.frequency = nn.Buffer(torch.arange(_COSINES), persistent=False)
        self.damping = nn.Buffer(8 / (1 + self.frequency) ** 0.75, persistent=False)  # like waves
        self.embedding = nn.Linear(_COSINES, self._width)
        # Starting near 1 at every level leaves no ReLU dead.
        nn.init.ones_(self.embedding.bias)
        nn.init.uniform_(self.embedding.weight, -0.1 / _COSINES**0.5, 0.1 / _COSINES**0.5)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """The values [B, K, actions] of `observation` [B, ...], at `levels` [K] or [B, K]."""
        hidden = self.features(observation, steps_left)
        embedded = self._embed(self._places(levels))
        head = self.action_waves @ self.head
        if levels.ndim == 2:
            return (hidden[:, None] * embedded) @ head.T
        # With one set of levels for the batch, folding them into the head saves a [B, K, H] tensor.
        weights = (head[:, None] * embedded).flatten(0, 1)
        return (hidden @ weights.T).view(hidden.shape[0], self.actions, -1).transpose(1, 2)

    def _embed(self, levels: Tensor) -> Tensor:
        cosines = torch.cos(math.pi * self.frequency.float() * levels[..., None])
        return self.embedding(cosines * self.damping).relu()
