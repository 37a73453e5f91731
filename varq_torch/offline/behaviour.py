"""Learning which actions the policy that wrote a log plays."""

import numpy as np
import torch
from gymnasium import Space

from varq_torch.config.constants import BehaviourConstants
from varq_torch.nn.support import Support
from varq_torch.support.seeds import Stream


def make_support(
    space: Space,
    actions: int,
    mask_places: list[int] | None,
    seed: int,
    constants: BehaviourConstants,
    examples: tuple[np.ndarray, np.ndarray] | None = None,
) -> Support:
    """Fitted to the `examples`, observations and their actions, if there are any."""
    rng = Stream.TRAINING.rng(seed, 4)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # so that the same seed gives the same weights anywhere
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            support = Support(space, actions, mask_places, constants.width, constants.least_share)
        if examples:
            _fit(support, *examples, constants, rng)
    finally:
        torch.set_num_threads(threads)
    return support


def _fit(
    support: Support, observation: np.ndarray, action: np.ndarray, own: BehaviourConstants, rng: np.random.Generator
) -> None:
    support.encoder.fit(torch.from_numpy(observation[rng.integers(len(action), size=10_000)]))
    optimizer = torch.optim.Adam(support.parameters(), own.lr, fused=True)
    updates = min(own.updates, 50 + len(action) // 20)
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = own.lr * (1 - update / updates)
        rows = rng.integers(len(action), size=own.batch)
        scores = support.layers(support.encoder(torch.from_numpy(observation[rows])))
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(scores, torch.from_numpy(action[rows])).backward()
        optimizer.step()


seeded_support = make_support  # TEMP-ALIAS
