"""These functions play random episodes to find how long those of an environment without a time limit last."""

import time
from typing import NamedTuple

import numpy as np

from varq_torch.envs.pool import EnvPool
from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.envs.simulators.env import EnvSimulator
from varq_torch.exceptions import EnvWarning
from varq_torch.support.errors import InputError, warn

# A good policy may last far longer than a random one. So an episode may go on for this many times the length that
# was seen, and for at least so many steps.
_LENGTH_FACTOR = 10
MIN_STEP_CAP = 1000

# An episode is taken to be endless after so many steps, or so many seconds.
_ENDLESS_STEPS = 30_000
_ENDLESS_SECONDS = 10.0

# Random play stops after so many steps, or so many episodes, but never before it has two episodes.
_ENOUGH_STEPS = 2000
_ENOUGH_EPISODES = 64


class FoundHorizon(NamedTuple):
    """A policy plans for the `horizon`, and an episode is played for up to `max_steps`."""

    horizon: int
    max_steps: int


class _Lengths(NamedTuple):
    """These are the lengths of some random episodes."""

    finished: list[int]
    unfinished: int | None  # If play stopped at an episode that did not end, it lasted this many steps.


def find_horizon(pool: EnvPool, name: str) -> FoundHorizon:
    """Choose a horizon, and warn that it was guessed.

    It is the longest length of the random episodes if at least half of them, and at least two, have it. Otherwise it is
    a generous one.
    """
    lengths, unfinished = _play_random_episodes(pool, _ENDLESS_STEPS)
    if unfinished:
        raise InputError(
            f"{name} has no time limit, and an episode did not end in {unfinished:,} steps. Give --horizon the number "
            "of steps in an episode."
        )

    shortest = min(lengths)
    longest = max(lengths)
    max_steps = _step_cap(longest)
    has_fixed_length = lengths.count(longest) >= max(2, len(lengths) / 2)
    horizon = longest if has_fixed_length else max_steps

    lasted = f"{shortest:,} to {longest:,}" if shortest < longest else f"{longest:,}"
    warn(
        f"{name} has no time limit. Its first {len(lengths)} episodes lasted {lasted} steps, so the horizon is "
        f"{horizon:,}. --horizon sets another, with no warning.",
        EnvWarning,
    )
    return FoundHorizon(horizon, max_steps)


def find_max_steps(pool: EnvPool) -> int | None:
    """Return for how long to play episodes, whatever the horizon, or None if they show no end of their own."""
    lengths = _play_random_episodes(pool, _step_cap(pool.horizon)).finished
    if not lengths:
        return None
    return _step_cap(max(pool.horizon, *lengths))


def _step_cap(length: int) -> int:
    return max(MIN_STEP_CAP, _LENGTH_FACTOR * length)


def _play_random_episodes(pool: EnvPool, max_steps: int) -> _Lengths:
    """Play random episodes one after another, until there are enough or one does not end."""
    lengths: list[int] = []
    with preserve_global_rngs(0), pool.uncounted():
        simulator = pool.simulator()
        rng = np.random.default_rng(0)
        while not _are_enough(lengths):
            steps = _play_random_episode(simulator, rng, max_steps)
            if not simulator.over[0]:
                return _Lengths(lengths, unfinished=max(steps, 1))
            lengths.append(steps)
    return _Lengths(lengths, unfinished=None)


def _are_enough(lengths: list[int]) -> bool:
    if len(lengths) < 2:
        return False
    return sum(lengths) >= _ENOUGH_STEPS or len(lengths) >= _ENOUGH_EPISODES


def _play_random_episode(simulator: EnvSimulator, rng: np.random.Generator, max_steps: int) -> int:
    """Play one episode until it is over or seems endless, and return its steps."""
    simulator.start(1, rng)
    deadline = time.monotonic() + _ENDLESS_SECONDS
    steps = 0
    while not simulator.over[0] and steps < max_steps and time.monotonic() <= deadline:
        simulator.step_at_random(rng)
        steps += 1
    return steps
