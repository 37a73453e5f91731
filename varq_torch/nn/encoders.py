"""From packed observations, and the steps left, to a vector of features."""

import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from varq_torch.spaces.observations import leaves, width, without_glitches
from varq_torch.support.machine import check_memory

_MOST_ONE_HOT = 1024
_LEARNED_FEATURES = 64
_MOST_WITH_WAVES = 32  # numbers; beyond that, waves would cost more than the rest of a network


class Encoder(nn.Module):
    """Turns observations of any supported space, and the steps left, into a vector of features.

    Training finds every Encoder inside a Q-function, and fits its scaling to the first observations.

    Args:
        observation_space: The Gymnasium space of one observation.
        horizon: The steps in an episode. With it, the steps left have features too.
        octaves: So many sines and cosines of each number of a Box are added, which let a small network draw sharp
            borders. An observation of more than 32 numbers gets none.

    Attributes:
        features: The width of the output.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch import Encoder
        >>> Encoder(gymnasium.spaces.Discrete(3))(torch.tensor([1]))
        tensor([[0., 1., 0.]])
    """

    def __init__(self, observation_space: Space, horizon: int | None = None, *, octaves: int = 0) -> None:
        super().__init__()
        self.observation_space = observation_space
        simple = [leaf for _, leaf in leaves(observation_space)]
        self._widths = [width(leaf) for leaf in simple]
        parts = [_part_for(leaf, octaves if sum(self._widths) <= _MOST_WITH_WAVES else 0) for leaf in simple]
        self.parts = nn.ModuleList(parts)
        self.clock = None if horizon is None else _Clock(horizon)
        self.features = sum(part.features for part in parts) + (self.clock.features if self.clock else 0)

    def forward(self, observation: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """The features [B, features] of `observation` [B, ...]. With a horizon, it needs `steps_left` [B]."""
        features = [part(columns) for part, columns in zip(self.parts, self._split(observation), strict=True)]
        if self.clock:
            features.append(self.clock(steps_left))
        return torch.cat(features, dim=1) if len(features) > 1 else features[0]

    def fit(self, observation: Tensor) -> None:
        """Fit the mean and the deviation of each number to a batch, `observation` [B, ...]."""
        for part, columns in zip(self.parts, self._split(observation), strict=True):
            if isinstance(part, _Numbers):
                part.fit(columns)

    def _split(self, observation: Tensor) -> tuple[Tensor, ...]:
        flat = observation.reshape(observation.shape[0], -1)
        return flat.split(self._widths, dim=1) if len(self._widths) > 1 else (flat,)


def add_countdown(encoder: Encoder, steps: int) -> None:
    """Give its clock a flag for each of the last `steps`, so that an order can stop sharply once it would come late."""
    if clock := encoder.clock:
        left = torch.arange(len(clock.table))[:, None]
        flags = left <= left[2 : min(steps + 1, len(left) - 1)].T  # the decays mark the very last
        clock.table = nn.Buffer(torch.cat([clock.table, flags], dim=1), persistent=False)
        clock.features, encoder.features = clock.table.shape[1], encoder.features + flags.shape[1]


class _Part(nn.Module):
    features: int


def _part_for(leaf: Space, octaves: int) -> _Part:
    if isinstance(leaf, spaces.Discrete):
        return _Choices([int(leaf.n)])
    if isinstance(leaf, spaces.MultiDiscrete):
        return _Choices(leaf.nvec.ravel().tolist())
    shape = leaf.shape or ()
    if len(shape) in (2, 3) and sorted(shape)[-2] >= 8 and (len(shape) == 3 or leaf.dtype == "uint8"):
        return _Image(shape)
    return _Numbers(width(leaf), octaves if isinstance(leaf, spaces.Box) else 0)


class _Choices(_Part):
    """One-hot, or a learned embedding where that would be too wide."""

    def __init__(self, counts: list[int]) -> None:
        super().__init__()
        self.first = nn.Buffer(torch.tensor([0, *counts[:-1]]).cumsum(0), persistent=False)
        wide = sum(counts) > _MOST_ONE_HOT
        self.features = _LEARNED_FEATURES if wide else sum(counts)
        check_memory(f"An embedding of {sum(counts):,} ids", 16 * sum(counts) * self.features, "Observe fewer ids.")
        self.zero = nn.Buffer(torch.zeros(()), persistent=False)  # it has the network's dtype
        self.embedding = nn.EmbeddingBag(sum(counts), self.features) if wide else None

    def forward(self, columns: Tensor) -> Tensor:
        index = columns.long() + self.first
        if self.embedding:
            return self.embedding.weight[index].mean(dim=1) if torch.compiler.is_compiling() else self.embedding(index)
        return self.zero.new_zeros(index.shape[0], self.features).scatter_(1, index, 1.0)


class _Numbers(_Part):
    """Standardised, then squashed softly: later observations may lie far outside the first ones."""

    def __init__(self, count: int, octaves: int = 0) -> None:
        super().__init__()
        self.features = count * (1 + 2 * octaves)
        self.paces = [2**octave for octave in range(octaves)]
        self.mean = nn.Buffer(torch.zeros(count))
        self.deviation = nn.Buffer(torch.ones(count))

    def fit(self, columns: Tensor) -> None:
        calm = without_glitches(columns.reshape(-1, len(self.mean)).numpy(force=True))
        deviation, mean = torch.std_mean(torch.from_numpy(calm).to(columns.device).float(), dim=0, correction=0)
        self.mean.copy_(mean)
        self.deviation.copy_(torch.where(deviation > 1e-6 * mean.abs(), deviation, mean.abs().clamp(min=1)))

    def forward(self, columns: Tensor) -> Tensor:
        numbers = 3 * torch.asinh((columns - self.mean) / (3 * self.deviation))
        waves = [wave(pace * numbers) for pace in self.paces for wave in (torch.sin, torch.cos)]
        return torch.cat([numbers, *waves], dim=1) if waves else numbers


class _Image(_Numbers):
    """A small convolutional network. The shorter of the first and last axes holds the channels."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(1)  # one mean and deviation for all pixels
        self._shape = shape if len(shape) == 3 else (1, *shape)
        self._channels_last = self._shape[2] < self._shape[0]
        channels, *size = (self._shape[2], *self._shape[:2]) if self._channels_last else self._shape
        layers: list[nn.Module] = []
        while not layers or max(size) > 6:
            layers += [nn.Conv2d(channels, 32 if layers else 16, 3, stride=2, padding=1), nn.ReLU()]
            channels = 32 if len(layers) > 2 else 16
            size = [(side + 1) // 2 for side in size]
        self.features = _LEARNED_FEATURES
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels * size[0] * size[1], self.features))

    def forward(self, columns: Tensor) -> Tensor:
        image = super().forward(columns).reshape(-1, *self._shape)
        return self.layers(image.permute(0, 3, 1, 2) if self._channels_last else image)


class _Clock(_Part):
    """The share of the horizon that is left, and decays that tell the last few steps apart."""

    def __init__(self, horizon: int) -> None:
        super().__init__()
        steps = torch.arange(horizon + 1.0)[:, None]
        decays = 2 * torch.exp(-(steps - 1).clamp(min=0) / torch.tensor([0.5, 2.0, 8.0]))
        self.table = nn.Buffer(torch.cat([2 * steps / horizon - 1, decays], dim=1), persistent=False)
        self.features = self.table.shape[1]

    def forward(self, steps_left: Tensor) -> Tensor:
        return self.table[steps_left]
