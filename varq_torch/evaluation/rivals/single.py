"""Rivals that are written for one observation: a function, and a torch module."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from varq_torch.envs.introspection import snapshot
from varq_torch.evaluation.rivals.base import PolicyAdapter, Turn, own_copy
from varq_torch.evaluation.rivals.memory import MemoryCheck
from varq_torch.evaluation.rivals.tensors import as_tensors, evaluating
from varq_torch.spaces.actions import batch_of, row_of
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.reading import numbers_of_batch, numbers_of_each
from varq_torch.support.errors import InputError

_CHECKED_ROWS = 3  # of a batch, on which a module's answer is compared with its answers one by one


class Function(PolicyAdapter):
    """A function of one observation. Episodes share it side by side, unless it is found to keep memory."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._call = policy
        self._check = MemoryCheck(policy, self._answer)

    def actions(self, turn: Turn) -> np.ndarray:
        self._check_after_first_batch(turn)
        observations = turn.simulator.each_shown(turn.live)
        noted = []
        if self._check and len(turn.simulator.over) > 1:
            noted = copy.deepcopy(observations[: np.searchsorted(turn.live, MemoryCheck.EPISODES)])
        numbers = numbers_of_each(self._space, self._called(observations))
        if self._check:
            self._check.calls += zip(noted, numbers, strict=False)
        return numbers

    def _called(self, observations: list[Any]) -> list[Any]:
        """Call it on each. A rule may hand out one buffer again and again, so each answer is copied."""
        answers = []
        for observation in observations:
            try:
                answer = self._call(observation)
            except (IndexError, TypeError) as error:
                if self._takes_batches(observation):
                    raise InputError(
                        f"The policy fails on one observation, and works on a batch: {error!r}. Mark it with "
                        "varq_torch.batched."
                    ) from error
                raise
            answers.append(own_copy(answer))
        return answers

    def _answer(self, observation: Any) -> np.ndarray:
        return numbers_of_each(self._space, [self._call(observation)])[0]

    def _takes_batches(self, observation: Any) -> bool:
        with suppress(Exception):
            numbers_of_batch(self._space, self._call(batch_of([observation] * 2)), 2)
            return True
        return False


class Module(Function):
    """A torch module. It gets tensors: whole batches, for as long as it answers them as it does one by one."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._call = None
        self._in_batches = True
        self._turns = 0

    def actions(self, turn: Turn) -> np.ndarray:
        with evaluating(self._policy):
            if self._call is None:
                before = snapshot(self._policy, quick=True)
                self._call = self._working_call(turn.simulator.each_shown(turn.live[:1])[0])
                self._in_batches = snapshot(self._policy, quick=True) == before  # a batch would spoil its memory
            self._turns += 1
            numbers = self._of_batch(turn) if self._in_batches else None
            if numbers is not None:
                return numbers
            self._in_batches = False
            return super().actions(turn)

    def finish(self) -> None:
        with evaluating(self._policy):
            super().finish()

    def _of_batch(self, turn: Turn) -> np.ndarray | None:
        """Return its answer to the whole batch, or None if that is not what it would answer one by one."""
        try:
            batch = as_tensors(self._policy, turn.simulator.shown(turn.live))
            numbers = numbers_of_batch(self._space, self._policy(batch), len(turn.live))
        except Exception:  # a module that was written for one observation fails in many ways
            return None
        if self._turns.bit_count() == 1:  # ever more seldom
            places = np.unique(np.linspace(0, len(turn.live) - 1, _CHECKED_ROWS).astype(int))
            alone = [self._answer(each) for each in turn.simulator.each_shown(turn.live[places])]
            if not np.allclose(numbers[places], alone, rtol=1e-4, atol=1e-6):
                return None
        return numbers

    def _working_call(self, observation: Any) -> Callable[[Any], Any]:
        """Return the first way to call it that gives an action: with a tensor, a batch of one, or what was shown."""
        module = self._policy
        calls: list[Callable[[Any], Any]] = [
            lambda seen: module(as_tensors(module, seen)),
            lambda seen: row_of(module(as_tensors(module, batch_of([seen]))), 0),
            module,
        ]
        errors = []
        for call in calls:
            try:
                numbers_of_each(self._space, [call(copy.deepcopy(observation))])
                return call
            except Exception as error:
                errors.append(error)
        cause = next((each for each in errors if isinstance(each, InputError)), errors[0])
        raise InputError(
            f"The module {type(module).__name__} gives no action for a tensor of one observation, nor for a batch: "
            f"{cause} Wrap it in a function that does."
        ) from cause
