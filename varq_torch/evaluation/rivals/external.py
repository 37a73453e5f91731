"""Rollouts play any external policy through `ExternalPolicy`, which checks the actions that its adapter gives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.evaluation.rivals.base import ActionRequest, Masks, UserPolicy
from varq_torch.evaluation.rivals.batches import Batched
from varq_torch.evaluation.rivals.kinds import adapter_class
from varq_torch.exceptions import PolicyWarning
from varq_torch.policies.player import Player
from varq_torch.spaces.actions import ContinuousActions, DiscreteActions, RawActions
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import Action, Observation

# An action that passes its limit by less than this share is put down to float32 rounding, and is cut in silence.
_ROUNDING_TOLERANCE = 1e-6


def batched(function: Callable[[Observation], Action]) -> Callable[[Observation], Action]:
    """Mark a rule that takes a batch of observations, which is far faster than one at a time. It is a decorator too.

    Args:
        function: It maps observations [B, ...] to actions [B, ...], laid out as a Gymnasium vector environment's are.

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


class ExternalPolicy(Player):
    """This player lets rollouts run a policy that the library did not make.

    The policy sees the environment's own observations, and its actions reach the environment unrounded. It has no
    values and no target, so rollouts call `act_in` in place of `act`.

    Attributes:
        adapter: The adapter that calls this kind of policy.
    """

    def __init__(self, policy: UserPolicy, problem: Problem) -> None:
        super().__init__(values=None, gamma=1.0)  # type: ignore[arg-type]
        adapter_type = adapter_class(policy)
        assert adapter_type is not None
        self.adapter = adapter_type(policy, problem.interface)
        self._problem = problem
        self._warnings_given: set[str] = set()

    def act_in(self, simulator: Simulator, step: int, reward: np.ndarray) -> np.ndarray:
        """Return the actions of the episodes that are not over, in the form that the simulator takes.

        Args:
            simulator: The simulator whose episodes wait for actions.
            step: The number of the step, from 0.
            reward: The last reward of every row.
        """
        live = np.flatnonzero(~simulator.over)
        request = ActionRequest(simulator, step, live, reward, partial(self._masks, simulator))
        flat_actions = self.adapter.actions(request)
        finite = np.isfinite(flat_actions)
        if not finite.all():
            raise InputError(f"An action must be finite; got {flat_actions[~finite][0]}.")

        codec = self._problem.interface.actions
        assert isinstance(codec, DiscreteActions | RawActions), "play within raw_actions"
        actions = codec.encode(flat_actions)
        if isinstance(codec, RawActions):
            actions = self._clip(actions, codec)

        if isinstance(simulator, ModelSimulator):
            self._check_allowed_on_model(simulator.observation[live], actions)
        elif simulator.mask is not None and not simulator.mask[live, codec.mask_index(actions)].all():
            self._warn_once("The policy plays actions that the mask forbids. The environment decides what they do.")
        return actions

    def _clip(self, actions: np.ndarray, codec: RawActions) -> np.ndarray:
        """Clip continuous actions to the limits of their space, and warn if that changes them."""
        clipped = actions.clip(codec.low, codec.high)
        if (np.abs(clipped - actions) > _ROUNDING_TOLERANCE * np.abs(actions)).any():
            self._warn_once(f"The policy plays actions beyond {codec.space}. They are cut to its limits.")
        return clipped

    def _masks(self, simulator: Simulator, rows: np.ndarray) -> Masks:
        """Return the action masks of these rows as the environment would give them, or None if it gives none."""
        model = self._problem.model
        if model is None or not isinstance(simulator, ModelSimulator):
            return simulator.raw_masks(rows)
        if self._problem.interface.masked or not model.action_mask.all():
            return model.action_mask[simulator.observation[rows]]
        return None

    def _check_allowed_on_model(self, states: np.ndarray, actions: np.ndarray) -> None:
        """Refuse an action that the environment's mask forbids, since its model holds only the allowed ones."""
        if self._problem.pool is None:
            return
        allowed = self._problem.allowed(states)[range(len(states)), actions]
        forbidden_rows = np.flatnonzero(~allowed)
        if len(forbidden_rows) > 0:
            row = forbidden_rows[0]
            raise InputError(
                f"In state {states[row]} the policy plays the action {actions[row]}, which the mask forbids. "
                f"{self._problem.name} is measured on its model, which does not say what such an action does."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings_given:
            self._warnings_given.add(message)
            warn(message, PolicyWarning)


@contextmanager
def raw_actions(interface: Interface) -> Iterator[None]:
    """Within the block, pass continuous actions on in the environment's own units, and not scaled to [-1, 1]."""
    original = interface.actions
    if isinstance(original, ContinuousActions):
        interface.actions = RawActions(original)
    try:
        yield
    finally:
        interface.actions = original
