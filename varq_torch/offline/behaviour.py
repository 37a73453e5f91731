"""This module fits a classifier of the actions that the behaviour policy plays, for a log of numeric observations.

The learned policy is kept to the actions that this classifier finds likely enough, as in discrete BCQ.
"""

import numpy as np
import torch
from gymnasium import Space

from varq_torch.config.constants import BehaviourConstants
from varq_torch.nn.support import Support
from varq_torch.support.seeds import Stream, TrainingPart

# The encoder's normalisation is fitted to this many observations.
_ENCODER_SAMPLES = 10_000
# A small log gets fewer updates than the constants allow: this many, and one more for every 20 rows.
_MIN_UPDATES = 50
_ROWS_PER_UPDATE = 20


def make_support(
    space: Space,
    actions: int,
    mask_places: list[int] | None,
    seed: int,
    constants: BehaviourConstants,
    examples: tuple[np.ndarray, np.ndarray] | None = None,
) -> Support:
    """Build the classifier from `seed`, leaving torch's global random state as it is.

    Args:
        space: The observation space.
        actions: The number of actions.
        mask_places: Each action's index in the observation, if the observation includes the action mask.
        seed: The run's seed.
        constants: The network's size, and how it is trained.
        examples: Observations [N, ...] and their actions [N] to fit. Without them the weights are left for loading.
    """
    rng = Stream.TRAINING.rng(seed, TrainingPart.BEHAVIOUR_MODEL)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # so that the same seed gives the same weights anywhere
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            support = Support(space, actions, mask_places, constants.width, constants.least_share)
        if examples is not None:
            observation, action = examples
            _fit(support, observation, action, constants, rng)
    finally:
        torch.set_num_threads(threads)
    return support


def _fit(
    support: Support,
    observation: np.ndarray,
    action: np.ndarray,
    constants: BehaviourConstants,
    rng: np.random.Generator,
) -> None:
    """Minimise the cross-entropy of the recorded actions, with a learning rate that falls linearly to 0."""
    sample = observation[rng.integers(len(action), size=_ENCODER_SAMPLES)]
    support.encoder.fit(torch.from_numpy(sample))

    optimizer = torch.optim.Adam(support.parameters(), constants.lr, fused=True)
    updates = min(constants.updates, _MIN_UPDATES + len(action) // _ROWS_PER_UPDATE)
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = constants.lr * (1 - update / updates)
        rows = rng.integers(len(action), size=constants.batch)
        logits = support.layers(support.encoder(torch.from_numpy(observation[rows])))
        loss = torch.nn.functional.cross_entropy(logits, torch.from_numpy(action[rows]))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
