"""A network to copy, whose quantiles never cross. Use it with `--model models/monotone.py:Monotone`."""

import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch import Encoder


class Monotone(nn.Module):
    """Each action's quantile function is a median plus `pieces` straight pieces, all of them rising."""

    def __init__(self, observation_space: Space, actions: int, horizon: int | None, pieces: int = 16) -> None:
        super().__init__()
        self.encoder = Encoder(observation_space, horizon)
        self.actions = actions
        self.pieces = pieces
        self.torso = nn.Sequential(nn.Linear(self.encoder.features, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())
        self.median = nn.Linear(128, actions)
        self.rises = nn.Linear(128, pieces * actions)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return values [B, K, actions] for observation [B, ...], levels [B, K] and steps_left [B] or None."""
        hidden = self.torso(self.encoder(observation, steps_left))
        rises = nn.functional.softplus(self.rises(hidden) - 3).view(-1, self.pieces, self.actions)
        pieces = torch.arange(self.pieces, device=levels.device, dtype=levels.dtype)
        climbed = (levels[..., None] * self.pieces - pieces).clamp(0, 1) - (self.pieces / 2 - pieces).clamp(0, 1)
        return self.median(hidden)[:, None] + climbed @ rises
