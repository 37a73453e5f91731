"""Noticing that someone else's policy keeps memory between its calls."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from varq_torch.envs.introspection import contents
from varq_torch.envs.seeding import chance_kept, global_generators, is_generator, pin_global_chance, reseed, states_of


class MemoryCheck:
    """Asks a policy again what it was asked in play, in the opposite order, and compares the answers.

    Whole episodes are asked again, so a policy that counts its steps is left at the end of an episode.

    Attributes:
        calls: The noted observations, each with the numbers of the action that was played.
    """

    EPISODES = 32  # of the first batch, those that are noted
    BATCH_STEPS = 16  # of a batched policy, the calls that are noted

    def __init__(self, policy: Any, answer: Callable[[Any], np.ndarray]) -> None:
        self._policy = policy
        self._answer = answer
        self.calls: list[tuple[Any, np.ndarray]] = []

    def finds_memory(self) -> bool:
        """Return whether it answers one observation in two ways, even when its random draws are the same."""
        generators = [each for _, each in contents(self._policy, code=True, quick=True) if is_generator(each)]
        places = range(len(self.calls))
        every = generators + global_generators()
        with chance_kept(every):
            before = states_of(every)
            try:
                if _alike(self._answers(places[::-1])[::-1], [played for _, played in self.calls]):
                    return False
                if states_of(every) == before:  # it has drawn nothing
                    return True
                forwards = self._answers(places, generators)
                return not _alike(self._answers(places[::-1], generators)[::-1], forwards)
            except Exception:  # it worked in play, so it depends on the order
                return True

    def _answers(self, places: range, pinned: list[Any] | None = None) -> list[np.ndarray]:
        """Repeat these calls. If generators are `pinned`, they and the global ones are seeded by each call's place."""
        answers = []
        for place in places:
            if pinned is not None:
                pin_global_chance(place)
                for number, generator in enumerate(pinned):
                    reseed(generator, place, number)
            answers.append(self._answer(copy.deepcopy(self.calls[place][0])))
        return answers


def _alike(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Return whether they are equal, but for the rounding of a network, which differs from row to row."""
    return bool(np.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True))
