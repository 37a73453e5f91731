"""Noticing that a policy which was passed as a function keeps memory between its calls."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from varq_torch.envs.introspection import ITERATOR, contents, differences, snapshot
from varq_torch.envs.seeding import global_chance_kept, global_state, is_generator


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
        """Return whether it answers one observation in two ways, and random draws alone do not explain that."""
        with global_chance_kept():
            return not self._repeats_itself() and not self._only_draws()

    def _repeats_itself(self) -> bool:
        try:
            again = [(self._answer(copy.deepcopy(seen)), played) for seen, played in reversed(self.calls)]
        except Exception:  # it worked in play, so it depends on the order
            return False
        return all(np.allclose(now, then, rtol=1e-6, atol=1e-9, equal_nan=True) for now, then in again)

    def _only_draws(self) -> bool:
        """Return whether asking it moves some random generator, and changes nothing else that it holds."""
        global_before = global_state()
        before = snapshot(self._policy, code=True, quick=True)
        changed = set()
        for number, (seen, _) in enumerate(self.calls, start=1):
            try:
                self._answer(copy.deepcopy(seen))
            except Exception:
                return False
            if number.bit_count() == 1:  # a counter may have come round again by the end
                changed.update(differences(before, snapshot(self._policy, code=True, quick=True)))
        generators = {path for path, each in contents(self._policy, code=True, quick=True) if is_generator(each)}
        draws = bool(changed & generators) or global_state() != global_before
        return draws and changed <= generators and ITERATOR not in before.values()
