"""What every kind of rival has in common."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from varq_torch.envs.simulators import Simulator
from varq_torch.evaluation.rivals.memory import MemoryCheck
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import warn

_NUMBERS = (int, float, np.generic)
WITH_MEMORY = "A rule with memory can be an object with start(observation) and step(reward, observation)."


class Turn(NamedTuple):
    """A batch of episodes that waits for its actions."""

    simulator: Simulator
    step: int  # from 0
    live: np.ndarray  # the rows whose episodes are not over
    reward: np.ndarray  # of the last step, for every row
    masks: Callable[[np.ndarray], Any]  # gives some rows' masks as the environment lays them out, or None


class NeedsSequentialPlay(Exception):
    """The policy keeps memory, so its episodes have to be played again, one after another."""


class PolicyAdapter(ABC):
    """Calls one kind of policy."""

    is_told_of_starts = False  # whether it learns when an episode begins
    sequential = False  # whether it must play one episode at a time

    def __init__(self, policy: Any, interface: Interface) -> None:
        self._policy = policy
        self._interface = interface
        self._space = interface.action_space
        self._check: MemoryCheck | None = None
        owner = policy.__self__ if inspect.ismethod(policy) else policy
        if callable(getattr(owner, "reset", None)) and not self.is_told_of_starts:
            warn(f"The policy's reset() is never called, so what it keeps carries over between episodes. {WITH_MEMORY}")

    @abstractmethod
    def actions(self, turn: Turn) -> np.ndarray:
        """Return the numbers [live rows, width] of its actions."""

    def finish(self) -> None:
        """Check the noted calls once, after the first batch or the last. If they show memory, raise `PlayInTurn`."""
        check = self._check
        self._check = None
        if check and check.finds_memory():
            self._on_memory()

    def _check_after_first_batch(self, turn: Turn) -> None:
        if turn.step == 0 and self._check and self._check.calls:
            self.finish()

    def _on_memory(self) -> None:
        self.sequential = True
        warn(
            "The policy keeps memory between calls, or draws from a generator that cannot be seen. So its episodes are "
            "played one after another, as in a plain loop. That is slow, and no memory is cleared between them. "
            + WITH_MEMORY
        )
        raise NeedsSequentialPlay

    @property  # TEMP-ALIAS
    def in_turn(self) -> bool:
        return self.sequential


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Return whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def own_copy(answer: Any) -> Any:
    if isinstance(answer, _NUMBERS):
        return answer
    if isinstance(answer, np.ndarray):
        return answer.copy()
    if isinstance(answer, list | tuple):
        return [own_copy(each) for each in answer]
    if isinstance(answer, Mapping):
        return {key: own_copy(each) for key, each in answer.items()}
    return answer.detach().clone() if hasattr(answer, "detach") else answer


PlayInTurn = NeedsSequentialPlay  # TEMP-ALIAS
