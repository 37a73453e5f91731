"""How long the episodes are, where an environment ends them itself and registers no time limit."""

import time
import warnings

import numpy as np

from varq_torch.simulation.copies import Copies
from varq_torch.simulation.instance import global_chance_kept, pin_global_chance
from varq_torch.support.errors import InputError

_ENDLESS_STEPS, _ENDLESS_SECONDS = 30_000, 10.0
_ENOUGH_STEPS, _ENOUGH_EPISODES = 2000, 64
LEAST_PATIENCE, _GROWTH = 1000, 10  # a good policy may last far longer than a random one


def find_horizon(copies: Copies, name: str) -> int:
    """The length that many random episodes share and none passes, or else a generous one. Sets `copies.patience`."""
    lengths: list[int] = []
    with global_chance_kept():
        pin_global_chance(0)
        simulator, rng = copies.simulator(), np.random.default_rng(0)
        try:
            while len(lengths) < 2 or (sum(lengths) < _ENOUGH_STEPS and len(lengths) < _ENOUGH_EPISODES):
                simulator.start(1, rng)
                steps, deadline = 0, time.monotonic() + _ENDLESS_SECONDS
                while not simulator.over[0]:
                    if steps >= _ENDLESS_STEPS or time.monotonic() > deadline:
                        raise InputError(
                            f"{name} has no time limit, and an episode did not end in {steps:,} steps. Give --horizon "
                            "the number of steps in an episode."
                        )
                    mask = None if simulator.mask is None else simulator.mask[0]
                    simulator.step(np.array([copies.interface.actions.at_random(rng, mask)]))
                    steps += 1
                lengths.append(steps)
        finally:
            copies.close()
            copies.steps = copies.episodes = 0
    least, most = min(lengths), max(lengths)
    copies.patience = max(LEAST_PATIENCE, _GROWTH * most)
    horizon = most if lengths.count(most) >= max(2, len(lengths) / 2) else copies.patience
    warnings.warn(
        f"{name} has no time limit. Its first {len(lengths)} episodes lasted {f'{least:,} to ' * (least < most)}"
        f"{most:,} steps, so the horizon is {horizon:,}. --horizon sets another, with no warning.",
        stacklevel=2,
    )
    return horizon
