"""Policies that are not ours: a plain function, a function of a batch, or a model with `predict`."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.envs.simulators import Simulator
from varq_torch.policies.player import Player
from varq_torch.spaces.actions import Amounts, AsGiven, batch_of
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, warn


@dataclass(frozen=True)
class Batched:
    function: Callable[[Any], Any]

    def __call__(self, observations: Any) -> Any:
        return self.function(observations)


def batched(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Mark a rule that takes a batch of observations, which is far faster than one at a time. It is a decorator too.

    Args:
        function: From observations [B, ...] to actions [B, ...], laid out as a Gymnasium vector environment's are.

    Examples:
        >>> import numpy as np
        >>> import varq_torch
        >>> half_hedged = varq_torch.batched(lambda seen: np.full(len(seen), 0.5))
        >>> varq_torch.evaluate(half_hedged, env="hedge", episodes=1000).episodes
        1000
    """
    if not callable(function):
        raise InputError(f"batched takes a function; got {function!r:.100}.")
    return Batched(function)


def is_outside(policy: Any) -> bool:
    return callable(getattr(policy, "predict", None)) or (callable(policy) and not isinstance(policy, type))


class Outsider(Player):
    """It sees the environment's own observations, and its actions reach the environment as they are."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(None, 1.0)  # type: ignore[arg-type]
        self._policy, self._interface, self._warned = policy, interface, set[str]()
        self._state: Any = None  # of a recurrent model

    def act_in(self, simulator: Simulator, step: int) -> np.ndarray:
        """The actions of the episodes that are not over."""
        policy, live = self._policy, np.flatnonzero(~simulator.over)
        actions: Any = self._interface.actions
        if hasattr(policy, "predict"):
            numbers = actions.numbered(self._predicted(simulator, step), len(simulator.over))[live]
        elif isinstance(policy, Batched):
            numbers = actions.numbered(policy(simulator.shown(live)), len(live))
        else:
            each = [policy(observation) for observation in simulator.each_shown(live)]
            try:
                numbers = actions.numbered(batch_of(each), len(live))
            except InputError:
                raise
            except (LookupError, TypeError, ValueError):
                raise InputError(f"Every action must be like a sample of {actions.space}.") from None
        if actions.width:
            if (np.abs((within := numbers.clip(actions.low, actions.high)) - numbers) > 1e-6 * np.abs(numbers)).any():
                self._warn(f"The policy plays amounts beyond {actions.space}. They are cut to its limits.")
            return within
        if simulator.mask is not None and not simulator.mask[live, numbers].all():
            self._warn("The policy plays actions that the mask forbids. The environment decides what they do.")
        return numbers

    def _predicted(self, simulator: Simulator, step: int) -> Any:
        """For every row, so that a recurrent model's state keeps its shape."""
        rows, takes = np.arange(len(simulator.over)), inspect.signature(self._policy.predict).parameters
        given = {"deterministic": True, "state": self._state if step else None, "action_masks": simulator.mask}
        given["episode_start"] = np.full(len(rows), step == 0)
        if any(each.kind == each.VAR_KEYWORD for each in takes.values()):
            takes = {**takes, "deterministic": None}  # type: ignore[assignment]
        answer = self._policy.predict(simulator.shown(rows), **{name: given[name] for name in given if name in takes})
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InputError(f"predict must give (actions, state), as in Stable-Baselines3; got {answer!r:.100}.")
        actions, self._state = answer
        return actions

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


@contextmanager
def playing_as_given(interface: Interface) -> Iterator[None]:
    """Within the block, continuous actions are the environment's own numbers."""
    own = interface.actions
    interface.actions = AsGiven(own) if isinstance(own, Amounts) else own
    try:
        yield
    finally:
        interface.actions = own
