"""A network to copy: the level is one more input. Use it with `--model models/residual.py:Residual`."""

from gymnasium import Space
from torch import Tensor, nn

from varq_torch import Encoder


class Residual(nn.Module):
    def __init__(self, observation_space: Space, actions: int, horizon: int | None, width: int = 64) -> None:
        super().__init__()
        self.encoder = Encoder(observation_space, horizon)  # handles any space, and scales the observations
        self.state = nn.Sequential(nn.Linear(self.encoder.features, width), nn.ReLU(), nn.Linear(width, width))
        self.level = nn.Linear(1, width)
        self.block = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        self.head = nn.Linear(width, actions)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return values [B, K, actions] for observation [B, ...], levels [B, K] and steps_left [B] or None."""
        hidden = self.state(self.encoder(observation, steps_left))[:, None] + self.level(2 * levels[..., None] - 1)
        return self.head(hidden + self.block(hidden))
