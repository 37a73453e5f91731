"""Which actions a log of numeric observations has something to say about."""

import numpy as np
import torch
from gymnasium import Space
from torch import nn

from varq_torch.nn.base import note_built
from varq_torch.nn.encoders import Encoder


class Support(nn.Module):
    """Predicts the recorded action, as in Fujimoto et al.'s discrete BCQ. One that was hardly played is left out."""

    def __init__(
        self, observation_space: Space, actions: int, mask_places: list[int] | None, width: int, least_share: float
    ) -> None:
        """With `mask_places`, the observation holds a flag for each action, which has the last word."""
        super().__init__()
        self._mask_places = mask_places
        self._least_share = least_share
        self.encoder = Encoder(observation_space)
        self.layers = nn.Sequential(
            nn.Linear(self.encoder.features, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, actions),
        )
        sizes = {"actions": actions, "width": width, "least_share": least_share}
        note_built(self, observation_space=observation_space, mask_places=mask_places, **sizes)

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        chances = self.layers(self.encoder(observation)).softmax(dim=1)
        allowed = chances >= self._least_share / chances.shape[1]
        if self._mask_places is None:
            return allowed
        valid = observation[:, self._mask_places] > 0.5
        valid = valid | ~valid.any(dim=1, keepdim=True)
        return valid & (allowed | ~(valid & allowed).any(dim=1, keepdim=True))

    @torch.no_grad()
    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([self(part).numpy() for part in torch.from_numpy(observation).split(2**14)])
