"""These adapters call policies that are written for one observation: a function, and a torch module."""

import copy
from collections.abc import Callable

import numpy as np

from varq_torch.envs.introspection import snapshot
from varq_torch.evaluation.rivals.base import ActionRequest, PolicyAdapter, UserPolicy, copy_action
from varq_torch.evaluation.rivals.memory import MemoryCheck, RecordedCall
from varq_torch.evaluation.rivals.tensors import as_tensors, eval_mode
from varq_torch.spaces.batches import stack_batch, take_rows
from varq_torch.spaces.external import flatten_batch, flatten_each
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.types import Action, Observation

# A module's actions on a batch are compared with its actions one by one on this many rows.
_SPOT_CHECK_ROWS = 3


class FunctionAdapter(PolicyAdapter):
    """This adapter calls a function of one observation. Parallel episodes share it, unless it keeps memory."""

    def __init__(self, policy: UserPolicy, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._call: Callable[[Observation], Action] = policy
        self._memory_check = MemoryCheck(policy, self._flat_action)

    def actions(self, request: ActionRequest) -> np.ndarray:
        """Call the function on each live row, and record the first episodes' calls for the check for memory."""
        self._check_memory_after_first_batch(request)
        observations = request.simulator.raw_observations(request.live)

        recorded = []
        if self._memory_check is not None and request.batch_size > 1:
            recorded_rows = np.searchsorted(request.live, MemoryCheck.RECORDED_EPISODES)
            recorded = copy.deepcopy(observations[:recorded_rows])  # The function may change them in place.

        actions = flatten_each(self._action_space, self._call_on_each(observations))
        if self._memory_check is not None:
            for observation, action in zip(recorded, actions, strict=False):
                self._memory_check.calls.append(RecordedCall(observation, action))
        return actions

    def _call_on_each(self, observations: list[Observation]) -> list[Action]:
        """Call the function on each observation. It may return one buffer again and again, so actions are copied."""
        answers = []
        for observation in observations:
            try:
                answer = self._call(observation)
            except (IndexError, TypeError) as error:
                if self._works_on_a_batch(observation):
                    raise InputError(
                        f"The policy fails on one observation, and works on a batch: {error!r}. Mark it with "
                        "varq_torch.batched."
                    ) from error
                raise
            answers.append(copy_action(answer))
        return answers

    def _flat_action(self, observation: Observation) -> np.ndarray:
        return flatten_each(self._action_space, [self._call(observation)])[0]

    def _works_on_a_batch(self, observation: Observation) -> bool:
        """Return whether the function gives two actions for a batch that holds this observation twice."""
        try:
            answer = self._call(stack_batch([observation, observation]))
            flatten_batch(self._action_space, answer, 2)
        except Exception:
            return False
        return True


class ModuleAdapter(FunctionAdapter):
    """This adapter calls a torch module on tensors, and on whole batches while that gives the same actions."""

    def __init__(self, policy: UserPolicy, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._probed = False
        self._uses_batches = True
        self._requests = 0

    def actions(self, request: ActionRequest) -> np.ndarray:
        """Return the live rows' actions from one call on the batch, or else from one call for each row."""
        with eval_mode(self._policy):
            if not self._probed:
                self._probe(request)
            self._requests += 1

            if self._uses_batches:
                actions = self._batch_actions(request)
                if actions is not None:
                    return actions
                self._uses_batches = False
            return super().actions(request)

    def finish(self) -> None:
        with eval_mode(self._policy):
            super().finish()

    def _probe(self, request: ActionRequest) -> None:
        """Find how to call the module on one observation. If that changes its state, it gets no batches."""
        state_before = snapshot(self._policy, quick=True)
        observation = request.simulator.raw_observations(request.live[:1])[0]
        self._call = self._find_working_call(observation)
        self._probed = True
        # A module that changes when it is called keeps memory, which a batch would spoil.
        self._uses_batches = snapshot(self._policy, quick=True) == state_before

    def _batch_actions(self, request: ActionRequest) -> np.ndarray | None:
        """Return the module's actions on the whole batch, or None if it fails or acts otherwise one by one."""
        live = request.live
        try:
            batch = as_tensors(self._policy, request.simulator.raw_batch(live))
            actions = flatten_batch(self._action_space, self._policy(batch), len(live))
        except Exception:  # A module that was written for one observation fails in many ways.
            return None

        is_power_of_two = self._requests.bit_count() == 1  # So spot checks become ever rarer.
        if is_power_of_two:
            rows = np.unique(np.linspace(0, len(live) - 1, _SPOT_CHECK_ROWS).astype(int))
            observations = request.simulator.raw_observations(live[rows])
            one_by_one = [self._flat_action(observation) for observation in observations]
            if not np.allclose(actions[rows], one_by_one, rtol=1e-4, atol=1e-6):
                return None
        return actions

    def _find_working_call(self, observation: Observation) -> Callable[[Observation], Action]:
        """Return the first call that gives an action: on a tensor, on a batch of one, or on the raw observation."""
        module = self._policy

        def on_tensor(seen: Observation) -> Action:
            return module(as_tensors(module, seen))

        def on_batch_of_one(seen: Observation) -> Action:
            return take_rows(on_tensor(stack_batch([seen])), 0)

        errors = []
        for call in (on_tensor, on_batch_of_one, module):
            try:
                flatten_each(self._action_space, [call(copy.deepcopy(observation))])
            except Exception as error:
                errors.append(error)
            else:
                return call

        # An `InputError` means that the call ran and its output is no action, which is the more helpful cause.
        input_errors = [error for error in errors if isinstance(error, InputError)]
        cause = input_errors[0] if input_errors else errors[0]
        raise InputError(
            f"The module {type(module).__name__} gives no action for a tensor of one observation, nor for a batch: "
            f"{cause} Wrap it in a function that does."
        ) from cause
