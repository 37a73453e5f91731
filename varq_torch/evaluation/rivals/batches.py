"""These adapters call policies that take a batch: a `batched` function, and an object with `start` and `step`."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from varq_torch.evaluation.rivals.base import (
    MEMORY_ADVICE,
    ActionRequest,
    Masks,
    PolicyAdapter,
    UserPolicy,
    accepts,
    takes_any_keyword,
)
from varq_torch.evaluation.rivals.memory import MemoryCheck, RecordedCall
from varq_torch.evaluation.rivals.tensors import as_tensors, eval_mode, is_module
from varq_torch.exceptions import PolicyWarning
from varq_torch.spaces.batches import replace_rows, take_rows
from varq_torch.spaces.external import axis_lengths, flatten_batch
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import Action, Observation


@dataclass(frozen=True)
class Batched:
    """This wrapper marks a function as taking a batch of observations. `varq_torch.batched` makes it."""

    function: Callable[..., Action]

    def __call__(self, *arguments: object, **options: object) -> Action:
        return self.function(*arguments, **options)

    def __get__(self, instance: object, owner: type | None = None) -> "Batched":
        """Bind the function to the instance, so that a method can be marked too."""
        if instance is None or not inspect.isfunction(self.function):
            return self
        if accepts(self.function, 1):  # It takes the observations alone, so it has no `self`.
            return self
        return Batched(self.function.__get__(instance, owner))


class BatchAdapter(PolicyAdapter):
    """This is the base of the adapters that call a policy on a whole batch of episodes.

    An episode keeps its row to the end, so that a policy's memory stays with its episode. An episode that is over
    shows its last observation and mask again, and its action is not read.
    """

    def __init__(self, policy: UserPolicy, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._observations: Observation = None
        self._masks: Masks = None
        self._orientation_checked = False

    def actions(self, request: ActionRequest) -> np.ndarray:
        """Call the policy on all rows, and return the actions of the live ones."""
        self._update_inputs(request)
        if not self._orientation_checked:
            self._orientation_checked = True
            self._check_orientation(request.batch_size)

        answer = self._query(self._observations, self._masks, request.step, request.reward)
        return flatten_batch(self._action_space, answer, request.batch_size)[request.live]

    @abstractmethod
    def _query(self, observations: Observation, masks: Masks, step: int, reward: np.ndarray) -> Action:
        """Call the policy on a batch, and return its answer as it gave it."""

    def _masks_for_policy(self, request: ActionRequest, rows: np.ndarray) -> Masks:
        """Return the action masks of these rows, or None if the policy takes no masks."""
        return None

    def _update_inputs(self, request: ActionRequest) -> None:
        """Store the live rows' new observations and masks. The other rows keep their last ones."""
        simulator = request.simulator
        if request.step == 0 or len(request.live) == request.batch_size:
            all_rows = np.arange(request.batch_size)
            self._observations = simulator.raw_batch(all_rows)
            self._masks = self._masks_for_policy(request, all_rows)
            return

        self._observations = replace_rows(self._observations, request.live, simulator.raw_batch(request.live))
        live_masks = self._masks_for_policy(request, request.live)
        if self._masks is None and live_masks is not None:
            # An environment may give no mask at some steps. The ended rows then get the first live row's.
            self._masks = take_rows(live_masks, np.zeros(request.batch_size, int))
        self._masks = replace_rows(self._masks, request.live, live_masks)

    def _check_orientation(self, batch_size: int) -> None:
        """Raise an `InputError` if the policy returns columns in place of rows, even where the two have one shape.

        When the batch is as long as an axis of the action or the observation, a transposed answer would pass for a
        right one. So the policy is first tried on a batch of another size.
        """
        axis_sizes = axis_lengths(self._action_space) | axis_lengths(self._interface.observation_space)
        if batch_size <= 1 or batch_size not in axis_sizes:
            return

        probe_size = 2
        while probe_size in axis_sizes:
            probe_size += 1
        rows = np.arange(probe_size) % batch_size
        answer = self._query(take_rows(self._observations, rows), take_rows(self._masks, rows), 0, np.zeros(probe_size))
        flatten_batch(self._action_space, answer, probe_size)


class BatchFunctionAdapter(BatchAdapter):
    """This adapter calls a function that was marked with `batched`. A torch module gets tensors if it takes them."""

    def __init__(self, policy: Batched, interface: Interface) -> None:
        super().__init__(policy.function, interface)
        # For a module, this stays None until its first call shows whether it takes tensors.
        self._takes_tensors: bool | None = None if is_module(self._policy) else False
        self._memory_check = MemoryCheck(self._policy, self._repeat_call)
        self._batches_begun = 0
        self._first_batch_size = 0

    def actions(self, request: ActionRequest) -> np.ndarray:
        """Return the live rows' actions. A failure on a new batch size is explained as a sign of memory."""
        if request.step == 0:
            self._batches_begun += 1
        if self._batches_begun == 1:
            self._first_batch_size = request.batch_size

        try:
            return super().actions(request)
        except (ValueError, IndexError) as error:
            size_just_changed = request.step == 0 and request.batch_size != self._first_batch_size
            if isinstance(error, InputError) or not size_just_changed:
                raise
            raise InputError(
                f"The policy worked on {self._first_batch_size} episodes, and fails on the next {request.batch_size}: "
                f"{error!r}. {MEMORY_ADVICE}"
            ) from error

    def _on_memory_found(self) -> None:
        """Warn that the policy keeps memory. It stays on batches, in which each episode has a row of its own."""
        warn(
            "The batched policy keeps memory between calls. Each episode keeps its row, but nothing tells the "
            f"policy when new episodes begin, and a memory that rows share mixes them. {MEMORY_ADVICE}",
            PolicyWarning,
        )

    def _query(self, observations: Observation, masks: Masks, step: int, reward: np.ndarray) -> Action:
        """Call the function, and record the first batch's early calls for the check for memory."""
        on_first_batch = self._batches_begun == 1 and len(reward) == self._first_batch_size
        if self._memory_check is None or not on_first_batch or step >= MemoryCheck.RECORDED_BATCH_STEPS:
            return self._call(observations)

        inputs = copy.deepcopy(observations)  # The function may change them in place.
        answer = self._call(observations)
        actions = flatten_batch(self._action_space, answer, self._first_batch_size)
        self._memory_check.calls.append(RecordedCall(inputs, actions.copy()))
        return answer

    def _repeat_call(self, observations: Observation) -> np.ndarray:
        """Repeat a recorded call with its rows reversed, since memory may also pass from row to row."""
        reversed_rows = np.arange(self._first_batch_size)[::-1]
        answer = self._call(take_rows(observations, reversed_rows))
        return flatten_batch(self._action_space, answer, self._first_batch_size)[reversed_rows]

    def _call(self, observations: Observation) -> Action:
        """Call the function on arrays, or a module on tensors unless its first call refuses them."""
        if self._takes_tensors is False:
            return self._policy(observations)

        with eval_mode(self._policy):
            try:
                answer = self._policy(as_tensors(self._policy, observations))
            except (TypeError, AttributeError):
                if self._takes_tensors:
                    raise
                self._takes_tensors = False  # The module converts arrays by itself.
                return self._policy(observations)
        self._takes_tensors = True
        return answer


class StartStepAdapter(BatchAdapter):
    """This adapter calls an object with `start(observation)` and `step(reward, observation)`, as a `Policy` has."""

    signals_episode_starts = True

    def __init__(self, policy: UserPolicy, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._takes_masks = {name: _takes_action_mask(getattr(policy, name)) for name in ("start", "step")}
        self._step_has_worked = False

    def _masks_for_policy(self, request: ActionRequest, rows: np.ndarray) -> Masks:
        if any(self._takes_masks.values()):
            return request.masks(rows)
        return None

    def _query(self, observations: Observation, masks: Masks, step: int, reward: np.ndarray) -> Action:
        """Call `start` or `step`. Until `step` has worked once, a failure is taken for a wrong signature."""
        name = "start" if step == 0 else "step"
        method = getattr(self._policy, name)
        if masks is not None and self._takes_masks[name]:
            method = partial(method, action_mask=masks)

        try:
            if step == 0:
                return method(observations)
            answer = method(reward.copy(), observations)
        except (TypeError, ValueError, IndexError) as error:
            if self._step_has_worked or isinstance(error, InputError):
                raise
            raise InputError(
                f"The policy's {name} fails: {error!r}. It is called as start(observation) and step(reward, "
                f"observation), with a batch of {len(reward)} episodes, and must give an action for each."
            ) from error
        self._step_has_worked = True
        return answer


def _takes_action_mask(method: Callable[..., object]) -> bool:
    return "action_mask" in inspect.signature(method).parameters or takes_any_keyword(method)
