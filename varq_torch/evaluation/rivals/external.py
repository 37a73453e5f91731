"""The one adapter for policies that are not ours. `rivals` knows how each kind is called."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.evaluation.rivals.base import Turn
from varq_torch.evaluation.rivals.batches import Batched
from varq_torch.evaluation.rivals.kinds import kind_of
from varq_torch.policies.player import Player
from varq_torch.spaces.actions import AsGiven, ContinuousActions
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, warn

KINDS = "a function, a torch module, a model with predict, or an object with start and step"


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


def is_external(policy: Any) -> bool:
    return kind_of(policy) is not None


class ExternalPolicy(Player):
    """It sees the environment's own observations, and its actions reach the environment as they are."""

    def __init__(self, policy: Any, problem: Problem) -> None:
        super().__init__(None, 1.0)  # type: ignore[arg-type]
        kind = kind_of(policy)
        assert kind is not None
        self.adapter = kind(policy, problem.interface)
        self.rival = self.adapter  # TEMP-ALIAS
        self._problem = problem
        self._warned: set[str] = set()

    def act_in(self, simulator: Simulator, step: int, reward: np.ndarray) -> np.ndarray:
        """Return the actions of the episodes that are not over. `reward` is every row's last one."""
        live = np.flatnonzero(~simulator.over)
        numbers = self.adapter.actions(Turn(simulator, step, live, reward, partial(self._masks, simulator)))
        if not np.isfinite(numbers).all():
            raise InputError(f"An action must be finite; got {numbers[~np.isfinite(numbers)][0]}.")
        actions: Any = self._problem.interface.actions
        played = actions.numbered(numbers)
        if actions.width:
            within = played.clip(actions.low, actions.high)
            if (np.abs(within - played) > 1e-6 * np.abs(played)).any():
                self._warn(f"The policy plays amounts beyond {actions.space}. They are cut to its limits.")
            played = within
        if isinstance(simulator, ModelSimulator):
            self._check_on_the_model(simulator.observation[live], played)
        elif simulator.mask is not None and not simulator.mask[live, actions.choices_of(played)].all():
            self._warn("The policy plays actions that the mask forbids. The environment decides what they do.")
        return played

    def _masks(self, simulator: Simulator, rows: np.ndarray) -> Any:
        model = self._problem.model
        if not (model and isinstance(simulator, ModelSimulator)):
            return simulator.shown_masks(rows)
        gives_masks = self._problem.interface.masked or not model.action_mask.all()
        return model.action_mask[simulator.observation[rows]] if gives_masks else None

    def _check_on_the_model(self, states: np.ndarray, actions: np.ndarray) -> None:
        """A model holds only the actions that the environment's mask allows."""
        if self._problem.pool and len(
            wrong := np.flatnonzero(~self._problem.allowed(states)[range(len(states)), actions])
        ):
            raise InputError(
                f"In state {states[wrong[0]]} the policy plays the action {actions[wrong[0]]}, which the mask forbids. "
                f"{self._problem.name} is measured on its model, which does not say what such an action does."
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


@contextmanager
def playing_as_given(interface: Interface) -> Iterator[None]:
    """Within the block, continuous actions are the environment's own numbers."""
    own = interface.actions
    interface.actions = AsGiven(own) if isinstance(own, ContinuousActions) else own
    try:
        yield
    finally:
        interface.actions = own
