"""This module detects that an external policy keeps memory between its calls."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from varq_torch.envs.introspection import walk
from varq_torch.envs.seeding import (
    AnyGenerator,
    global_generators,
    is_generator,
    preserve_rngs,
    reseed,
    rng_fingerprint,
    seed_global_rngs,
)

Inputs = TypeVar("Inputs")


@dataclass(frozen=True)
class RecordedCall(Generic[Inputs]):
    """A recorded call holds what a policy was given during play, and the flattened actions that it chose."""

    inputs: Inputs
    actions: np.ndarray


class MemoryCheck(Generic[Inputs]):
    """A memory check repeats a policy's recorded calls in the opposite order, and compares the actions.

    Whole episodes are repeated, so a policy that counts its steps is left at the end of an episode.

    Args:
        policy: The user's policy. It is searched for the random generators that it holds.
        repeat_call: A function that calls the policy on recorded inputs, and returns the flattened actions.

    Attributes:
        calls: The recorded calls, in the order of play. The adapter appends to it.
    """

    # Of a function of one observation, the calls of this many episodes of the first batch are recorded.
    RECORDED_EPISODES = 32
    # Of a policy that takes batches, the calls of this many steps are recorded.
    RECORDED_BATCH_STEPS = 16

    def __init__(self, policy: object, repeat_call: Callable[[Inputs], np.ndarray]) -> None:
        self._policy = policy
        self._repeat_call = repeat_call
        self.calls: list[RecordedCall[Inputs]] = []

    def finds_memory(self) -> bool:
        """Return whether the policy's actions depend on the order of its calls, even with the same random draws."""
        held = walk(self._policy, code=True, quick=True)
        policy_generators = [value for _, value in held if is_generator(value)]
        all_generators = policy_generators + global_generators()
        forwards = range(len(self.calls))
        backwards = forwards[::-1]
        played = [call.actions for call in self.calls]

        with preserve_rngs(all_generators):
            random_state = rng_fingerprint(all_generators)
            try:
                repeated = [self._repeat(index) for index in backwards]
                if _nearly_equal(repeated[::-1], played):
                    return False
                if rng_fingerprint(all_generators) == random_state:  # It drew nothing, so randomness is not the cause.
                    return True

                # The policy is stochastic. Compare the two orders on common random numbers.
                in_order = [self._repeat_seeded(index, policy_generators) for index in forwards]
                in_reverse = [self._repeat_seeded(index, policy_generators) for index in backwards]
                return not _nearly_equal(in_reverse[::-1], in_order)
            except Exception:  # These calls worked during play, so the policy depends on their order.
                return True

    def _repeat(self, index: int) -> np.ndarray:
        return self._repeat_call(copy.deepcopy(self.calls[index].inputs))

    def _repeat_seeded(self, index: int, generators: Sequence[AnyGenerator]) -> np.ndarray:
        """Repeat a call, with the global random generators and the given ones seeded by the call's index."""
        seed_global_rngs(index)
        for number, generator in enumerate(generators):
            reseed(generator, index, number)
        return self._repeat(index)


def _nearly_equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Return whether the actions are equal, but for the rounding of a network, which differs from row to row."""
    return bool(np.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True))
