"""A rival with Stable-Baselines3's `predict`."""

import copy
import inspect
from contextlib import suppress
from typing import Any

import numpy as np

from varq_torch.evaluation.rivals.base import Turn, own_copy
from varq_torch.evaluation.rivals.batches import OnBatches
from varq_torch.evaluation.rivals.memory import MemoryCheck
from varq_torch.spaces.actions import row_of
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.reading import as_batch, numbers_of_batch
from varq_torch.support.errors import InputError, warn


class Predictor(OnBatches):
    """A model with Stable-Baselines3's `predict`. It gets observations through the normaliser that it trained with."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        parameters = inspect.signature(policy.predict).parameters
        self._takes = set(parameters)
        if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            self._takes.add("deterministic")
        self._state: Any = None  # of a recurrent model
        self._normaliser = _normaliser_of(policy)
        self._one_by_one: bool | None = None  # whether it fails on a batch
        self._check = MemoryCheck(policy, self._answer_again)
        own = getattr(getattr(policy, "observation_space", None), "shape", None)
        shown = interface.observation_space.shape
        if own is not None and shown is not None and np.prod(own) != np.prod(shown):
            raise InputError(
                f"The model was trained on observations of the shape {own}, and the environment's have {shown}. Give "
                "the environment the wrappers that the model was trained with."
            )

    def _wanted_masks(self, turn: Turn, rows: np.ndarray) -> Any:
        return turn.masks(rows) if "action_masks" in self._takes else None

    def actions(self, turn: Turn) -> np.ndarray:
        self._check_after_first_batch(turn)
        numbers = super().actions(turn)
        count = len(turn.simulator.over)
        if self._check and self._state is None and turn.step < MemoryCheck.BATCH_STEPS and count > 1:
            played = np.full((count, numbers.shape[1]), np.nan)  # an ended row's answer is not compared
            played[turn.live] = numbers
            asked = copy.deepcopy((self._observations, self._masks, turn.step, turn.reward))
            self._check.calls.append(((asked, np.isnan(played)), played))
        return numbers

    def _answer_again(self, noted: Any) -> np.ndarray:
        (observations, masks, step, reward), ended = noted
        rows = np.arange(len(ended))[::-1]  # memory may pass from row to row
        answer = self._answer(row_of(observations, rows), None if masks is None else row_of(masks, rows), step, reward)
        return np.where(ended, np.nan, numbers_of_batch(self._space, answer, len(rows))[rows])

    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any:
        count = len(reward)
        if self._one_by_one is None:
            self._one_by_one = False
            try:
                answer = self._predicted(observations, masks, step, count)
                numbers_of_batch(self._space, answer, count)
                return answer
            except (TypeError, ValueError, IndexError) as error:
                self._one_by_one = True
                with suppress(TypeError, ValueError, IndexError):
                    return self._answer(observations, masks, step, reward)
                raise InputError(f"The model's predict gives no action for a batch, nor for one: {error}") from error
        if not self._one_by_one:
            return self._predicted(observations, masks, step, count)
        answers = []
        for row in range(count):
            mask = None if masks is None else row_of(masks, row)
            answers.append(own_copy(self._predicted(row_of(observations, row), mask, step, 1)))
            if self._state is not None:
                raise InputError("A model whose predict gives a state must take a batch of observations.")
        return as_batch(self._space, answers)

    def _predicted(self, observations: Any, masks: Any, step: int, count: int) -> Any:
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        offered = {
            "deterministic": True,
            "state": self._state if step else None,
            "episode_start": np.full(count, step == 0),
            "action_masks": masks,
        }
        answer = self._policy.predict(observations, **{name: offered[name] for name in offered.keys() & self._takes})
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
        return answer


def _normaliser_of(model: Any) -> Any:
    """Return the `VecNormalize` that a model of Stable-Baselines3 holds, if any."""
    find = getattr(model, "get_vec_normalize_env", None)
    if find is None:
        return None
    normaliser = find()
    # An on-policy model keeps the raw observations only under a normaliser, and saves them with its weights.
    if normaliser is None and hasattr(model, "gae_lambda") and getattr(model, "_last_original_obs", None) is not None:
        warn(
            "The model was trained under VecNormalize and no longer holds it, so it gets raw observations, and may "
            "earn far less than it should. Load it with its normaliser: load(path, env=VecNormalize.load(...))."
        )
    return normaliser
