"""These are the built-in networks for discrete actions."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch.nn.base import QFunction, add_baseline, pick_cells, record_arguments
from varq_torch.nn.encoders import BYTES_PER_WEIGHT, Encoder
from varq_torch.support.machine import check_memory

# These are the default widths of the hidden layers.
HIDDEN = (128, 64, 64)

# IQN embeds a level as this many cosines.
_COSINES = 64

# The last layer's output is scaled by this, so that it learns more slowly than the rest and the values stay steady.
_HEAD_GAIN = 0.25

# The cosines over the actions are damped with this exponent.
_ACTION_DAMPING = 0.5

# Up to this many actions, multiplying by their cosine basis is quicker than a fast transform.
MOST_MIXED_DIRECTLY = 256


def cosine_basis(count: int, damping: float) -> Tensor:
    """Return a matrix [count, count] whose column m is a cosine of m half-periods, divided by (1 + m)^damping.

    Weights that are stored in this basis can take any values. But what neighbouring levels or actions have in common
    is learned first, and from the data of them all.
    """
    remedy = "Lower --quantiles, or use fewer actions."
    check_memory(f"A network with {count:,} quantiles or actions", 8 * count**2, remedy)

    frequency = torch.arange(count)
    position = frequency[:, None] + 0.5
    return torch.cos(math.pi * position * frequency / count) / (1 + frequency) ** damping


def mix_actions(basis: Tensor, stored: Tensor) -> Tensor:
    """Return `basis @ stored`, for the damped cosine `basis` [A, A] over the actions and weights `stored` [A, N].

    With many actions it is computed as a cosine transform, whose cost grows as A·log A and not as A².
    """
    count = len(basis)
    if count <= MOST_MIXED_DIRECTLY or torch.compiler.is_compiling() or stored.itemsize < 4:
        return basis @ stored

    # Row k of the result is the real part of the sum over m of size_m·stored_m·exp(iπm(k + ½)/A).
    frequency = torch.arange(count, dtype=stored.dtype, device=stored.device)
    sizes = action_wave_sizes(frequency) / (1 + (frequency > 0))  # `irfft` counts every term but the first twice.
    factors = torch.polar(sizes, math.pi * frequency / (2 * count))
    return torch.fft.irfft(factors * stored.T.contiguous(), n=2 * count, norm="forward")[:, :count].T


def action_wave_sizes(frequency: Tensor) -> Tensor:
    """Return the amplitude of the cosine of each `frequency` in a network's basis over the actions."""
    return _HEAD_GAIN / (1 + frequency) ** _ACTION_DAMPING


def make_torso(*widths: int) -> nn.Sequential:
    """Build an MLP whose layers are each Linear, LayerNorm and ReLU. The first of the `widths` is the input's."""
    weights = sum(inputs * outputs for inputs, outputs in pairwise(widths))
    remedy = "Lower --hidden, or use smaller observations."
    check_memory(f"A network on {widths[0]:,} inputs", BYTES_PER_WEIGHT * weights, remedy)

    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.LayerNorm(outputs), nn.ReLU()]
    return nn.Sequential(*layers)


class _Network(QFunction):
    """This base class holds the encoder and the torso that both networks share. A subclass adds the head."""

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

        self.torso = make_torso(self.encoder.features, *hidden)
        self._width = hidden[-1] + 1  # The head reads the last hidden layer and a constant.
        self.action_waves = nn.Buffer(_HEAD_GAIN * cosine_basis(actions, _ACTION_DAMPING), persistent=False)
        self._add_head()

        record_arguments(
            self,
            observation_space=observation_space,
            actions=actions,
            quantiles=quantiles,
            horizon=horizon,
            hidden=hidden,
            octaves=octaves,
            time_weight=time_weight,
        )

    def _add_head(self) -> None:
        """Create the parameters and buffers of the last layer."""
        raise NotImplementedError

    def features(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the last hidden layer with a constant 1 appended, [B, H + 1]. The constant gives the head a bias."""
        hidden = self.torso(self.encoder(observation, steps_left))
        return nn.functional.pad(hidden, (0, 1), value=1.0)


class QuantileMLP(_Network):
    """This network has one output for each cell and action. It is the default network.

    Args:
        observation_space: The Gymnasium space of one observation.
        actions: The number of actions.
        quantiles: J, the number of cells.
        horizon: The steps in an episode. Without it the network is stationary.
        hidden: The widths of the hidden layers.
        octaves: The number of Fourier features for each number of the observation, as for `Encoder`.
        time_weight: A factor on the features of the steps left.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch.nn import QuantileMLP
        >>> q = QuantileMLP(gymnasium.spaces.Box(-1, 1, (4,)), actions=2, quantiles=8, hidden=(16,))
        >>> q(torch.zeros(5, 4), levels=torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([5, 3, 2])
    """

    def _add_head(self) -> None:
        self.head = nn.Parameter(torch.zeros(self.actions, self.quantiles, self._width))
        self.cell_waves = nn.Buffer(cosine_basis(self.quantiles, damping=1.0), persistent=False)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the values [B, K, actions] of `observation` [B, ...], in the cells of `levels` [K] or [B, K]."""
        # The head is stored in a cosine basis over the cells, and in another over the actions.
        by_cell = self.cell_waves @ self.head
        weights = mix_actions(self.action_waves, by_cell.flatten(1)).reshape_as(self.head)  # [actions, J, H + 1]

        values = self.features(observation, steps_left) @ weights.flatten(0, 1).T
        values = values.view(-1, self.actions, self.quantiles)
        values = pick_cells(values, self._places(levels)).transpose(1, 2)
        return add_baseline(self, values, observation, steps_left)


class ImplicitQuantile(_Network):
    """This is IQN's network: a cosine embedding of the level multiplies the features, so any level has a value.

    Args:
        observation_space: The Gymnasium space of one observation.
        actions: The number of actions.
        quantiles: J, the number of cells at which a policy reads it.
        horizon: The steps in an episode. Without it the network is stationary.
        hidden: The widths of the hidden layers.
        octaves: The number of Fourier features for each number of the observation, as for `Encoder`.
        time_weight: A factor on the features of the steps left.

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

        # High frequencies are damped, so that they are learned last, as in `cosine_basis`.
        self.damping = nn.Buffer(8 / (1 + self.frequency) ** 0.75, persistent=False)

        # The embedding starts near 1 at every level, which leaves no ReLU dead.
        self.embedding = nn.Linear(_COSINES, self._width)
        bound = 0.1 / _COSINES**0.5
        nn.init.ones_(self.embedding.bias)
        nn.init.uniform_(self.embedding.weight, -bound, bound)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the values [B, K, actions] of `observation` [B, ...], at `levels` [K] or [B, K]."""
        hidden = self.features(observation, steps_left)
        embedded = self._embed(self._places(levels))
        head = mix_actions(self.action_waves, self.head)
        if levels.ndim == 2:
            values = (hidden[:, None] * embedded) @ head.T
        else:
            # With one set of levels for the batch, folding them into the head saves a [B, K, H] tensor.
            weights = (head[:, None] * embedded).flatten(0, 1)
            values = (hidden @ weights.T).view(hidden.shape[0], self.actions, -1).transpose(1, 2)
        return add_baseline(self, values, observation, steps_left)

    def _embed(self, levels: Tensor) -> Tensor:
        """Return the embedding [..., K, H + 1] of `levels` [..., K]."""
        cosines = torch.cos(math.pi * self.frequency.float() * levels[..., None])
        return self.embedding(cosines * self.damping).relu()
