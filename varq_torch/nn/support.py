"""Which actions a log of numeric observations has something to say about."""

import numpy as np
import torch
from gymnasium import Space
from torch import nn

from varq_torch.config.constants import BehaviourConstants
from varq_torch.nn.encoders import Encoder
from varq_torch.support.seeds import Stream


class Support(nn.Module):
    """Predicts the recorded action, as in Fujimoto et al.'s discrete BCQ. One that was hardly played is left out."""

    def __init__(
        self, observation_space: Space, actions: int, mask_places: list[int] | None, constants: BehaviourConstants
    ) -> None:
        """With `mask_places`, the observation holds a flag for each action, which has the last word."""
        super().__init__()
        self._mask_places, self._constants, width = mask_places, constants, constants.width
        self.encoder = Encoder(observation_space)
        self.layers = nn.Sequential(
            nn.Linear(self.encoder.features, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, actions),
        )

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        chances = self.layers(self.encoder(observation)).softmax(dim=1)
        allowed = chances >= self._constants.least_share / chances.shape[1]
        if self._mask_places is None:
            return allowed
        valid = observation[:, self._mask_places] > 0.5
        valid = valid | ~valid.any(dim=1, keepdim=True)
        return valid & (allowed | ~(valid & allowed).any(dim=1, keepdim=True))

    @torch.no_grad()
    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([self(part).numpy() for part in torch.from_numpy(observation).split(2**14)])

    def fit(self, observation: np.ndarray, action: np.ndarray, rng: np.random.Generator) -> None:
        self.encoder.fit(torch.from_numpy(observation[rng.integers(len(action), size=10_000)]))
        own = self._constants
        optimizer = torch.optim.Adam(self.parameters(), own.lr, fused=True)
        updates = min(own.updates, 50 + len(action) // 20)
        for update in range(updates):
            optimizer.param_groups[0]["lr"] = own.lr * (1 - update / updates)
            rows = rng.integers(len(action), size=own.batch)
            scores = self.layers(self.encoder(torch.from_numpy(observation[rows])))
            optimizer.zero_grad()
            nn.functional.cross_entropy(scores, torch.from_numpy(action[rows])).backward()
            optimizer.step()


def seeded_support(
    space: Space,
    actions: int,
    mask_places: list[int] | None,
    seed: int,
    constants: BehaviourConstants,
    examples: tuple[np.ndarray, np.ndarray] | None = None,
) -> Support:
    """Fitted to the `examples`, observations and their actions, if there are any."""
    rng, threads = Stream.TRAINING.rng(seed, 4), torch.get_num_threads()
    torch.set_num_threads(1)  # so that the same seed gives the same weights anywhere
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            support = Support(space, actions, mask_places, constants)
        if examples:
            support.fit(*examples, rng)
    finally:
        torch.set_num_threads(threads)
    return support
