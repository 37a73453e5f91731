"""How long the episodes are, where an environment registers no time limit."""

import time

import numpy as np

from varq_torch.envs.copies import Copies
from varq_torch.envs.meter import Meter
from varq_torch.envs.seeding import global_chance_kept
from varq_torch.support.errors import InputError, warn

_ENDLESS_STEPS, _ENDLESS_SECONDS = 30_000, 10.0
_ENOUGH_STEPS, _ENOUGH_EPISODES = 2000, 64
LEAST_PATIENCE, _GROWTH = 1000, 10  # a good policy may last far longer than a random one


def find_horizon(copies: Copies, name: str) -> int:
    """The length that many random episodes share and none passes, or else a generous one. Sets `copies.patience`."""
    lengths, unfinished = _random_lengths(copies, _ENDLESS_STEPS)
    if unfinished:
        raise InputError(
            f"{name} has no time limit, and an episode did not end in {unfinished:,} steps. Give --horizon the number "
            "of steps in an episode."
        )
    least, most = min(lengths), max(lengths)
    copies.patience = _generous(most)
    horizon = most if lengths.count(most) >= max(2, len(lengths) / 2) else copies.patience
    lasted = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    warn(
        f"{name} has no time limit. Its first {len(lengths)} episodes lasted {lasted} steps, so the horizon is "
        f"{horizon:,}. --horizon sets another, with no warning."
    )
    return horizon


def find_patience(copies: Copies) -> int | None:
    """For how long to play episodes, whatever the horizon; None if they show no end of their own."""
    lengths, _ = _random_lengths(copies, _generous(copies.horizon))
    return _generous(max(copies.horizon, *lengths)) if lengths else None


def _generous(length: int) -> int:
    return max(LEAST_PATIENCE, _GROWTH * length)


def _random_lengths(copies: Copies, most_steps: int) -> tuple[list[int], int]:
    """Those of some random episodes; and if they stop at one that does not end, the steps for which it was played."""
    lengths: list[int] = []
    meter, copies.meter = copies.meter, Meter()  # they are no part of the run
    with global_chance_kept(0):
        try:
            simulator, rng = copies.simulator(), np.random.default_rng(0)
            while len(lengths) < 2 or (sum(lengths) < _ENOUGH_STEPS and len(lengths) < _ENOUGH_EPISODES):
                simulator.start(1, rng)
                steps, deadline = 0, time.monotonic() + _ENDLESS_SECONDS
                while not simulator.over[0]:
                    if steps >= most_steps or time.monotonic() > deadline:
                        return lengths, max(steps, 1)
                    simulator.play_at_random(rng)
                    steps += 1
                lengths.append(steps)
        finally:
            copies.close()
            copies.meter = meter
    return lengths, 0
