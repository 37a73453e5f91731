"""This adapter calls a model with Stable-Baselines3's `predict`."""

import copy
import inspect
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from varq_torch.evaluation.rivals.base import ActionRequest, Masks, UserPolicy, copy_action, takes_any_keyword
from varq_torch.evaluation.rivals.batches import BatchAdapter
from varq_torch.evaluation.rivals.memory import MemoryCheck, RecordedCall
from varq_torch.exceptions import PolicyWarning
from varq_torch.spaces.batches import take_rows
from varq_torch.spaces.external import flatten_batch, stack_actions
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import Action, Observation

# A call with inputs of the wrong shape fails with one of these.
_SHAPE_ERRORS = (TypeError, ValueError, IndexError)


class _Normaliser(Protocol):
    """This is the part of Stable-Baselines3's `VecNormalize` that the adapter uses."""

    def normalize_obs(self, observations: Observation, /) -> Observation: ...


class _PredictInputs(NamedTuple):
    """These are the inputs of one recorded call. `ignored` marks the entries of the actions of ended rows."""

    observations: Observation
    masks: Masks
    step: int
    reward: np.ndarray
    ignored: np.ndarray


class PredictAdapter(BatchAdapter):
    """This adapter calls a model's `predict`, on observations scaled by the normaliser that it was trained with."""

    def __init__(self, policy: UserPolicy, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._keywords = set(inspect.signature(policy.predict).parameters)
        if takes_any_keyword(policy.predict):
            self._keywords.add("deterministic")

        self._recurrent_state: object = None
        self._normaliser = _find_normaliser(policy)
        self._takes_batches: bool | None = None  # The first call settles it.
        self._memory_check = MemoryCheck(policy, self._repeat_call)
        _check_observation_size(policy, interface)

    def actions(self, request: ActionRequest) -> np.ndarray:
        """Return the live rows' actions, and record the early calls of a model that has no recurrent state."""
        self._check_memory_after_first_batch(request)
        actions = super().actions(request)

        is_early = request.step < MemoryCheck.RECORDED_BATCH_STEPS
        if self._memory_check is not None and self._recurrent_state is None and is_early and request.batch_size > 1:
            self._memory_check.calls.append(self._record(request, actions))
        return actions

    def _masks_for_policy(self, request: ActionRequest, rows: np.ndarray) -> Masks:
        if "action_masks" in self._keywords:
            return request.masks(rows)
        return None

    def _record(self, request: ActionRequest, live_actions: np.ndarray) -> RecordedCall[_PredictInputs]:
        """Return a record of the last call. The ended rows' actions are NaN, so that they are not compared."""
        actions = np.full((request.batch_size, live_actions.shape[1]), np.nan)
        actions[request.live] = live_actions
        inputs = _PredictInputs(self._observations, self._masks, request.step, request.reward, np.isnan(actions))
        return RecordedCall(copy.deepcopy(inputs), actions)

    def _repeat_call(self, inputs: _PredictInputs) -> np.ndarray:
        """Repeat a recorded call with its rows reversed, since memory may also pass from row to row."""
        batch_size = len(inputs.ignored)
        reversed_rows = np.arange(batch_size)[::-1]
        observations = take_rows(inputs.observations, reversed_rows)
        masks = take_rows(inputs.masks, reversed_rows)

        answer = self._query(observations, masks, inputs.step, inputs.reward)
        actions = flatten_batch(self._action_space, answer, batch_size)[reversed_rows]
        return np.where(inputs.ignored, np.nan, actions)

    def _query(self, observations: Observation, masks: Masks, step: int, reward: np.ndarray) -> Action:
        """Call `predict` on the batch, or on each of its rows if the model takes no batches."""
        batch_size = len(reward)
        if self._takes_batches is None:
            return self._first_query(observations, masks, step, batch_size)
        if self._takes_batches:
            return self._predict(observations, masks, step, batch_size)
        return self._predict_each(observations, masks, step, batch_size)

    def _first_query(self, observations: Observation, masks: Masks, step: int, batch_size: int) -> Action:
        """Try `predict` on the batch and then row by row, and remember which of the two works."""
        self._takes_batches = True
        try:
            answer = self._predict(observations, masks, step, batch_size)
            flatten_batch(self._action_space, answer, batch_size)
        except _SHAPE_ERRORS as error:
            self._takes_batches = False
            with suppress(*_SHAPE_ERRORS):
                return self._predict_each(observations, masks, step, batch_size)
            raise InputError(f"The model's predict gives no action for a batch, nor for one: {error}") from error
        return answer

    def _predict_each(self, observations: Observation, masks: Masks, step: int, batch_size: int) -> Action:
        """Call `predict` on one row at a time, and stack the actions."""
        answers = []
        for row in range(batch_size):
            answer = self._predict(take_rows(observations, row), take_rows(masks, row), step, 1)
            answers.append(copy_action(answer))
            if self._recurrent_state is not None:
                raise InputError("A model whose predict gives a state must take a batch of observations.")
        return stack_actions(self._action_space, answers)

    def _predict(self, observations: Observation, masks: Masks, step: int, batch_size: int) -> Action:
        """Call `predict` with those of the usual keywords that it takes, and keep any recurrent state."""
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)

        offered = {
            "deterministic": True,
            "state": None if step == 0 else self._recurrent_state,
            "episode_start": np.full(batch_size, step == 0),
            "action_masks": masks,
        }
        keywords = {name: value for name, value in offered.items() if name in self._keywords}
        answer = self._policy.predict(observations, **keywords)
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._recurrent_state = answer
        return answer


def _check_observation_size(model: object, interface: Interface) -> None:
    """Raise an `InputError` if the model was trained on observations of another size than the environment's."""
    model_space = getattr(model, "observation_space", None)
    model_shape = getattr(model_space, "shape", None)
    env_shape = interface.observation_space.shape
    if model_shape is None or env_shape is None:
        return
    if np.prod(model_shape) != np.prod(env_shape):
        raise InputError(
            f"The model was trained on observations of the shape {model_shape}, and the environment's have "
            f"{env_shape}. Give the environment the wrappers that the model was trained with."
        )


def _find_normaliser(model: object) -> _Normaliser | None:
    """Return the `VecNormalize` that a model of Stable-Baselines3 holds, and warn if it has lost one."""
    get_normaliser = getattr(model, "get_vec_normalize_env", None)
    if get_normaliser is None:
        return None
    normaliser = get_normaliser()
    if normaliser is not None:
        return normaliser

    # An on-policy model keeps the raw observations only under a normaliser, and saves them with its weights.
    is_on_policy = hasattr(model, "gae_lambda")
    if is_on_policy and getattr(model, "_last_original_obs", None) is not None:
        warn(
            "The model was trained under VecNormalize and no longer holds it, so it gets raw observations, and may "
            "earn far less than it should. Load it with its normaliser: load(path, env=VecNormalize.load(...)).",
            PolicyWarning,
        )
    return None
