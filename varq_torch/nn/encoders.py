"""An encoder turns packed observations, and the steps left, into a vector of features.

Pickled networks name the private classes of this file and their attributes, so those names must stay.
"""

import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from varq_torch.spaces.observations import replace_outliers
from varq_torch.spaces.structure import flat_size, numeric_leaves
from varq_torch.support.machine import check_memory

# Discrete parts with more values than this get a learned embedding in place of a one-hot vector.
_MAX_ONE_HOT = 1024

# An embedding, or the convolutional network of an image, gives this many features.
_LEARNED_FEATURES = 64

# For an observation with more numbers than this, Fourier features would cost more than the rest of a network.
_MAX_FOURIER_INPUTS = 32

# An array counts as an image only if two of its sides have at least this length.
_MIN_IMAGE_SIDE = 8

# Convolutions halve an image until no side is longer than this.
_FINAL_IMAGE_SIDE = 6

# Standardised numbers are nearly unchanged within this many standard deviations, and logarithmic beyond.
_LINEAR_RANGE = 3

# A column whose standard deviation is below this share of its mean is constant, but for rounding.
_CONSTANT_RATIO = 1e-6

# The clock's exponential features decay over these numbers of steps.
_DECAY_STEPS = (0.5, 2.0, 8.0)

# A weight takes this many bytes in float32, with its gradient and Adam's two moments.
BYTES_PER_WEIGHT = 16


class Encoder(nn.Module):
    """An encoder turns observations of any supported space, and the steps left, into a vector of features.

    Training finds every Encoder inside a Q-function, and fits its normalisation to the first observations.

    Args:
        observation_space: The Gymnasium space of one observation.
        horizon: The steps in an episode. With it, the steps left have features too.
        octaves: The number of Fourier features, each a sine and a cosine, that are added for each number of a Box.
            They let a small network draw sharp borders. An observation of more than 32 numbers gets none.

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
        leaves = [leaf for _, leaf in numeric_leaves(observation_space)]
        self._widths = [flat_size(leaf) for leaf in leaves]
        if sum(self._widths) > _MAX_FOURIER_INPUTS:
            octaves = 0

        parts = [_make_part(leaf, octaves) for leaf in leaves]
        self.parts = nn.ModuleList(parts)
        self.clock = None if horizon is None else _Clock(horizon)

        self.features = sum(part.features for part in parts)
        if self.clock:
            self.features += self.clock.features

    def forward(self, observation: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the features [B, features] of `observation` [B, ...]. With a horizon, it needs `steps_left` [B]."""
        features = [part(columns) for part, columns in zip(self.parts, self._split(observation), strict=True)]
        if self.clock:
            features.append(self.clock(steps_left))
        if len(features) == 1:
            return features[0]
        return torch.cat(features, dim=1)

    def fit(self, observation: Tensor) -> None:
        """Fit the mean and the standard deviation of each number to a batch, `observation` [B, ...]."""
        for part, columns in zip(self.parts, self._split(observation), strict=True):
            if isinstance(part, _Numbers):
                part.fit(columns)

    def _split(self, observation: Tensor) -> tuple[Tensor, ...]:
        """Return the columns [B, n] that belong to each leaf of the observation space."""
        flat = observation.reshape(observation.shape[0], -1)
        if len(self._widths) > 1:
            return flat.split(self._widths, dim=1)
        return (flat,)


def add_countdown(encoder: Encoder, steps: int) -> None:
    """Give the encoder's clock a flag for each of an episode's last `steps`.

    With them a policy can change sharply at one step, such as to stop ordering once a delivery would come too late.
    """
    clock = encoder.clock
    if not clock:
        return

    steps_left = torch.arange(len(clock.table))[:, None]
    horizon = len(steps_left) - 1
    thresholds = steps_left[2 : min(steps + 1, horizon)]  # The decays already mark the very last step.
    flags = steps_left <= thresholds.T

    clock.table = nn.Buffer(torch.cat([clock.table, flags], dim=1), persistent=False)
    clock.features = clock.table.shape[1]
    encoder.features += flags.shape[1]


class _Part(nn.Module):
    """A part encodes one leaf of the observation space, or the steps left, as `features` numbers."""

    features: int


def _make_part(leaf: Space, octaves: int) -> _Part:
    """Return the module that encodes one leaf of an observation space."""
    if isinstance(leaf, spaces.Discrete):
        return _Choices([int(leaf.n)])
    if isinstance(leaf, spaces.MultiDiscrete):
        return _Choices(leaf.nvec.ravel().tolist())
    if _is_image(leaf):
        return _Image(leaf.shape or ())
    if isinstance(leaf, spaces.Box):
        return _Numbers(flat_size(leaf), octaves)
    return _Numbers(flat_size(leaf))


def _is_image(leaf: Space) -> bool:
    """Return whether a leaf is large enough to be an image, and has three axes or is a matrix of uint8."""
    shape = leaf.shape or ()
    has_image_axes = len(shape) == 3 or (len(shape) == 2 and leaf.dtype == "uint8")
    return has_image_axes and sorted(shape)[-2] >= _MIN_IMAGE_SIDE


class _Choices(_Part):
    """This part encodes discrete values as one-hot vectors, or by a learned embedding if those would be too wide."""

    def __init__(self, counts: list[int]) -> None:
        super().__init__()
        total = sum(counts)
        is_embedded = total > _MAX_ONE_HOT
        self.features = _LEARNED_FEATURES if is_embedded else total
        check_memory(f"An embedding of {total:,} ids", BYTES_PER_WEIGHT * total * self.features, "Observe fewer ids.")

        # The values of all columns are numbered in one range, and `first` is where each column's begin.
        self.first = nn.Buffer(torch.tensor([0, *counts[:-1]]).cumsum(0), persistent=False)
        self.zero = nn.Buffer(torch.zeros(()), persistent=False)  # It follows the network's dtype and device.
        self.embedding = nn.EmbeddingBag(total, self.features) if is_embedded else None

    def forward(self, columns: Tensor) -> Tensor:
        index = columns.long() + self.first
        if not self.embedding:
            return self.zero.new_zeros(index.shape[0], self.features).scatter_(1, index, 1.0)
        if torch.compiler.is_compiling():  # This is what EmbeddingBag computes, in operations that export plainly.
            return self.embedding.weight[index].mean(dim=1)
        return self.embedding(index)


class _Numbers(_Part):
    """This part standardises numbers and squashes them softly, since later ones may lie far outside the first."""

    def __init__(self, count: int, octaves: int = 0) -> None:
        super().__init__()
        self.features = count * (1 + 2 * octaves)
        self.paces = [2**octave for octave in range(octaves)]  # These are the frequencies of the Fourier features.
        self.mean = nn.Buffer(torch.zeros(count))
        self.deviation = nn.Buffer(torch.ones(count))

    def fit(self, columns: Tensor) -> None:
        """Fit the mean and the standard deviation, ignoring outliers. A constant column is scaled by its size."""
        cleaned = replace_outliers(columns.reshape(-1, len(self.mean)).numpy(force=True))
        sample = torch.from_numpy(cleaned).to(columns.device).float()
        deviation, mean = torch.std_mean(sample, dim=0, correction=0)

        varies = deviation > _CONSTANT_RATIO * mean.abs()
        self.mean.copy_(mean)
        self.deviation.copy_(torch.where(varies, deviation, mean.abs().clamp(min=1)))

    def forward(self, columns: Tensor) -> Tensor:
        numbers = _LINEAR_RANGE * torch.asinh((columns - self.mean) / (_LINEAR_RANGE * self.deviation))
        if not self.paces:
            return numbers

        features = [numbers]
        for frequency in self.paces:
            features.append(torch.sin(frequency * numbers))
            features.append(torch.cos(frequency * numbers))
        return torch.cat(features, dim=1)


class _Image(_Numbers):
    """This part is a small convolutional network. The shorter of the first and last axes holds the channels."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(1)  # All pixels share one mean and one standard deviation.
        self._shape = shape if len(shape) == 3 else (1, *shape)
        self._channels_last = self._shape[2] < self._shape[0]
        if self._channels_last:
            height, width, channels = self._shape
        else:
            channels, height, width = self._shape

        layers: list[nn.Module] = []
        while not layers or max(height, width) > _FINAL_IMAGE_SIDE:
            out_channels = 32 if layers else 16
            layers += [nn.Conv2d(channels, out_channels, kernel_size=3, stride=2, padding=1), nn.ReLU()]
            channels = out_channels
            height = (height + 1) // 2
            width = (width + 1) // 2

        self.features = _LEARNED_FEATURES
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels * height * width, self.features))

    def forward(self, columns: Tensor) -> Tensor:
        image = super().forward(columns).reshape(-1, *self._shape)
        if self._channels_last:
            image = image.permute(0, 3, 1, 2)
        return self.layers(image)


class _Clock(_Part):
    """This part encodes the steps left as their share of the horizon, and as decays that tell the last few apart."""

    def __init__(self, horizon: int) -> None:
        super().__init__()
        steps_left = torch.arange(horizon + 1.0)[:, None]
        share = 2 * steps_left / horizon - 1
        decays = 2 * torch.exp(-(steps_left - 1).clamp(min=0) / torch.tensor(_DECAY_STEPS))
        self.table = nn.Buffer(torch.cat([share, decays], dim=1), persistent=False)
        self.features = self.table.shape[1]

    def forward(self, steps_left: Tensor) -> Tensor:
        return self.table[steps_left]
