"""An actor and a critic to copy, for continuous actions. Use them with `--model models/actor_critic.py:Pair`."""

import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch import Encoder


def _network(inputs: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, 64), nn.LayerNorm(64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, outputs)
    nn.init.zeros_(layers[-1].weight)
    return nn.Sequential(*layers)


class Pair(nn.Module):
    def __init__(
        self, observation_space: Space, width: int, proposals: int, quantiles: int, horizon: int | None
    ) -> None:
        super().__init__()
        self.encoder = Encoder(observation_space, horizon)
        self.width = width
        self.actor = _network(self.encoder.features, proposals * width)
        self.critic = _network(self.encoder.features + width, quantiles)

    def propose(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return actions [B, proposals, width] of any size. The learner squashes them into the limits."""
        outputs = 0.1 * self.actor(self.encoder(observation, steps_left))  # A faster actor would stick at a limit.
        return outputs.unflatten(1, (-1, self.width))

    def forward(self, observation: Tensor, actions: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the quantiles [B, N, quantiles] of actions [B, N, width] that lie between −1 and 1."""
        features = self.encoder(observation, steps_left)[:, None].expand(-1, actions.shape[1], -1)
        return self.critic(torch.cat([features, actions], dim=2))
