"""This module holds the base class of the adapters, each of which calls one kind of external policy."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from varq_torch.envs.simulators import Simulator
from varq_torch.evaluation.rivals.memory import MemoryCheck
from varq_torch.exceptions import PolicyWarning
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import warn
from varq_torch.support.types import Action

# A user's policy. It is duck-typed: a function, a torch module, a model with `predict`, or an object with `start` and
# `step`.
UserPolicy: TypeAlias = Any

# Action masks as the environment lays them out: an array, a dict or tuple of arrays, or None if it gives none.
Masks: TypeAlias = Any

MEMORY_ADVICE = "A rule with memory can be an object with start(observation) and step(reward, observation)."


class ActionRequest(NamedTuple):
    """An action request describes a batch of episodes that waits for its next actions.

    Attributes:
        simulator: The simulator that plays the episodes, one in each row.
        step: The number of the step, from 0.
        live: The indices of the rows whose episodes are not over.
        reward: The reward [rows] of the last step, for every row.
        masks: A function from the indices of some rows to their action masks.
    """

    simulator: Simulator
    step: int
    live: np.ndarray
    reward: np.ndarray
    masks: Callable[[np.ndarray], Masks]

    @property
    def batch_size(self) -> int:
        """This is the number of rows, with those whose episodes are over."""
        return len(self.simulator.over)


class NeedsSequentialPlay(Exception):
    """The policy keeps memory, so its episodes have to be played again, one after another."""


class PolicyAdapter(ABC):
    """An adapter calls one kind of external policy, and turns its answers into an array of actions.

    Attributes:
        signals_episode_starts: True if this kind of policy is told when an episode begins.
        sequential: True once the policy is known to need its episodes played one at a time.
    """

    signals_episode_starts = False
    sequential = False

    def __init__(self, policy: UserPolicy, interface: Interface) -> None:
        self._policy = policy
        self._interface = interface
        self._action_space = interface.action_space
        self._memory_check: MemoryCheck | None = None

        owner = policy.__self__ if inspect.ismethod(policy) else policy
        has_reset = callable(getattr(owner, "reset", None))
        if has_reset and not self.signals_episode_starts:
            warn(
                "The policy's reset() is never called, so what it keeps carries over between episodes. "
                + MEMORY_ADVICE,
                PolicyWarning,
            )

    @abstractmethod
    def actions(self, request: ActionRequest) -> np.ndarray:
        """Return the policy's action in each episode that is still running, as one flat row of numbers each."""

    def finish(self) -> None:
        """Check the recorded calls for memory. This happens once, after the first batch of episodes or the last.

        Raises:
            NeedsSequentialPlay: If the policy keeps memory and can be played one episode at a time.
        """
        check = self._memory_check
        self._memory_check = None
        if check is not None and check.finds_memory():
            self._on_memory_found()

    def _check_memory_after_first_batch(self, request: ActionRequest) -> None:
        """Run the check for memory when a new batch begins, if an earlier one has left recorded calls."""
        if request.step == 0 and self._memory_check is not None and self._memory_check.calls:
            self.finish()

    def _on_memory_found(self) -> None:
        """Warn that the policy keeps memory, and have its episodes played again one after another."""
        self.sequential = True
        warn(
            "The policy keeps memory between calls, or draws from a generator that cannot be seen. So its episodes are "
            "played one after another, as in a plain loop. That is slow, and no memory is cleared between them. "
            + MEMORY_ADVICE,
            PolicyWarning,
        )
        raise NeedsSequentialPlay


def accepts(function: Callable[..., object], argument_count: int) -> bool:
    """Return whether the function can be called with this many positional arguments."""
    try:
        inspect.signature(function).bind(*range(argument_count))
    except (TypeError, ValueError):
        return False
    return True


_SCALARS = (int, float, np.generic)


def copy_action(action: Action) -> Action:
    """Return a copy of an action that shares no buffer with it. Tuples become lists, and tensors are detached."""
    if isinstance(action, _SCALARS):
        return action
    if isinstance(action, np.ndarray):
        return action.copy()
    if isinstance(action, list | tuple):
        return [copy_action(part) for part in action]
    if isinstance(action, Mapping):
        return {key: copy_action(part) for key, part in action.items()}
    if hasattr(action, "detach"):
        return action.detach().clone()
    return action


def takes_any_keyword(function: Callable[..., object]) -> bool:
    """Return whether the function has a `**kwargs` parameter."""
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)
