"""Rivals that take a batch: a `batched` function, and an object with `start` and `step`."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from varq_torch.evaluation.rivals.base import WITH_MEMORY, PolicyAdapter, Turn, accepts
from varq_torch.evaluation.rivals.memory import MemoryCheck
from varq_torch.evaluation.rivals.tensors import as_tensors, evaluating, is_module
from varq_torch.spaces.actions import row_of, with_rows
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.reading import numbers_of_batch, sizes_in
from varq_torch.support.errors import InputError, warn


@dataclass(frozen=True)
class Batched:
    function: Callable[[Any], Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    def __get__(self, owner: Any, kind: type | None = None) -> "Batched":
        """Bind the function, so that a method can be marked too."""
        is_method = owner is not None and inspect.isfunction(self.function) and not accepts(self.function, 1)
        return Batched(self.function.__get__(owner, kind)) if is_method else self


class OnBatches(PolicyAdapter):
    """A policy that takes a batch. An episode keeps its row to the end, so that a memory stays with its episode.

    One that is over shows its last observation and mask again, and its action is not read.
    """

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._observations: Any = None
        self._masks: Any = None
        self._tried = False

    def actions(self, turn: Turn) -> np.ndarray:
        simulator = turn.simulator
        count = len(simulator.over)
        if turn.step == 0 or len(turn.live) == count:
            self._observations = simulator.shown(np.arange(count))
            self._masks = self._wanted_masks(turn, np.arange(count))
        else:
            self._observations = with_rows(self._observations, turn.live, simulator.shown(turn.live))
            self._masks = self._with_live_masks(turn)
        if not self._tried:
            self._tried = True
            self._check_orientation(count)
        answer = self._answer(self._observations, self._masks, turn.step, turn.reward)
        return numbers_of_batch(self._space, answer, count)[turn.live]

    @abstractmethod
    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any: ...

    def _wanted_masks(self, turn: Turn, rows: np.ndarray) -> Any:
        return None

    def _with_live_masks(self, turn: Turn) -> Any:
        """Return every row's mask. An environment may give none at some steps, and ended rows then get a live one's."""
        live = self._wanted_masks(turn, turn.live)
        if self._masks is None and live is not None:
            self._masks = row_of(live, np.zeros(len(turn.simulator.over), int))
        return with_rows(self._masks, turn.live, live)

    def _check_orientation(self, count: int) -> None:
        """With as many episodes as an action has numbers, columns would pass for rows. So try another count first."""
        sizes = sizes_in(self._space) | sizes_in(self._interface.observation_space)
        if count > 1 and count in sizes:
            other = next(size for size in range(2, max(sizes) + 2) if size not in sizes)
            rows = np.arange(other) % count
            masks = None if self._masks is None else row_of(self._masks, rows)
            answer = self._answer(row_of(self._observations, rows), masks, 0, np.zeros(other))
            numbers_of_batch(self._space, answer, other)


class BatchFunction(OnBatches):
    """A function that was marked with `batched`. If it is a torch module, it gets tensors if it can take them."""

    def __init__(self, policy: Batched, interface: Interface) -> None:
        super().__init__(policy.function, interface)
        self._gets_tensors: bool | None = None if is_module(self._policy) else False
        self._check = MemoryCheck(self._policy, self._answer_again)
        self._batches = 0

    def actions(self, turn: Turn) -> np.ndarray:
        self._batches += turn.step == 0
        if self._batches == 1:
            self._rows = len(turn.simulator.over)
        try:
            return super().actions(turn)
        except (ValueError, IndexError) as error:
            if turn.step or len(turn.simulator.over) == self._rows or isinstance(error, InputError):
                raise
            raise InputError(
                f"The policy worked on {self._rows} episodes, and fails on the next {len(turn.simulator.over)}: "
                f"{error!r}. {WITH_MEMORY}"
            ) from error

    def _on_memory(self) -> None:
        warn(
            "The batched policy keeps memory between calls. Each episode keeps its row, but nothing tells the "
            f"policy when new episodes begin, and a memory that rows share mixes them. {WITH_MEMORY}"
        )

    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any:
        if not (self._check and self._batches == 1 and len(reward) == self._rows and step < MemoryCheck.BATCH_STEPS):
            return self._call(observations)
        noted = copy.deepcopy(observations)
        answer = self._call(observations)
        self._check.calls.append((noted, numbers_of_batch(self._space, answer, self._rows).copy()))
        return answer

    def _answer_again(self, observations: Any) -> np.ndarray:
        rows = np.arange(self._rows)[::-1]  # memory may pass from row to row
        return numbers_of_batch(self._space, self._call(row_of(observations, rows)), self._rows)[rows]

    def _call(self, observations: Any) -> Any:
        if self._gets_tensors is False:
            return self._policy(observations)
        with evaluating(self._policy):
            try:
                answer = self._policy(as_tensors(self._policy, observations))
            except (TypeError, AttributeError):
                if self._gets_tensors:
                    raise
                self._gets_tensors = False  # it converts arrays by itself
                return self._policy(observations)
        self._gets_tensors = True
        return answer


class Stepper(OnBatches):
    """An object with `start(observation)` and `step(reward, observation)`, as our policies have."""

    is_told_of_starts = True

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._takes_masks = {name: _takes(getattr(policy, name), "action_mask") for name in ("start", "step")}
        self._has_stepped = False

    def _wanted_masks(self, turn: Turn, rows: np.ndarray) -> Any:
        return turn.masks(rows) if any(self._takes_masks.values()) else None

    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any:
        name = "step" if step else "start"
        method = getattr(self._policy, name)
        if masks is not None and self._takes_masks[name]:
            method = partial(method, action_mask=masks)
        try:
            answer = method(reward.copy(), observations) if step else method(observations)
        except (TypeError, ValueError, IndexError) as error:
            if self._has_stepped or isinstance(error, InputError):
                raise
            raise InputError(
                f"The policy's {name} fails: {error!r}. It is called as start(observation) and step(reward, "
                f"observation), with a batch of {len(reward)} episodes, and must give an action for each."
            ) from error
        self._has_stepped |= step > 0
        return answer


def _takes(method: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(method).parameters
    return name in parameters or any(each.kind == each.VAR_KEYWORD for each in parameters.values())
