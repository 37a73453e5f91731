"""A behaviour model tells which actions a log with numeric observations has enough data for."""

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch.nn.base import record_arguments
from varq_torch.nn.encoders import Encoder

# A whole log is read in chunks of this many rows, to bound the memory.
_CHUNK_ROWS = 2**14


class Support(nn.Module):
    """This network predicts the logged action, and rules out actions that were hardly ever played.

    It is the behaviour model of Fujimoto et al.'s discrete BCQ.

    Args:
        observation_space: The Gymnasium space of one observation.
        actions: The number of actions.
        mask_places: The columns of the observation that hold an action mask, if it has one. A masked action is never
            allowed, unless all are masked. If the model supports no unmasked action, all unmasked ones are allowed.
        width: The width of the two hidden layers.
        least_share: An action is supported if its predicted probability is at least `least_share / actions`.
    """

    def __init__(
        self, observation_space: Space, actions: int, mask_places: list[int] | None, width: int, least_share: float
    ) -> None:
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
        record_arguments(
            self,
            observation_space=observation_space,
            mask_places=mask_places,
            actions=actions,
            width=width,
            least_share=least_share,
        )

    def forward(self, observation: Tensor) -> Tensor:
        """Return flags [B, actions], True for each action that a policy may play after `observation` [B, ...]."""
        probabilities = self.layers(self.encoder(observation)).softmax(dim=1)
        supported = probabilities >= self._least_share / probabilities.shape[1]
        if self._mask_places is None:
            return supported

        mask = observation[:, self._mask_places] > 0.5
        mask = mask | ~mask.any(dim=1, keepdim=True)
        none_is_supported = ~(mask & supported).any(dim=1, keepdim=True)
        return mask & (supported | none_is_supported)

    @torch.no_grad()
    def allowed(self, observation: np.ndarray) -> np.ndarray:
        """Return the flags of `forward` as an array, for any number of observations."""
        chunks = torch.from_numpy(observation).split(_CHUNK_ROWS)
        return np.concatenate([self(chunk).numpy() for chunk in chunks])
