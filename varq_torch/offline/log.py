"""This module defines the log, which has one form whatever it was read from."""

import hashlib
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from varq_torch.support.returns import Discounting

# The digest covers these fields, in this order. Saved runs hold the digest, so neither list may change.
_STEP_FIELDS = ("observation", "action", "reward", "next_observation", "terminated", "complete", "step", "probability")
_LOG_FIELDS = ("state_ids", "action_ids", "offset")
# These fields have a row for each step too, and are no part of the digest.
_OTHER_STEP_FIELDS = ("hashes", "mask", "truncated", "closing")


class EndFlag(Enum):
    """This says what marks the end of an episode in a log."""

    NONE = auto()
    TERMINATED = auto()  # a flag for real ends
    DONE = auto()  # a flag that may be set at a time limit too


class LoggedReturns(NamedTuple):
    """This holds what each episode of a log earned, and how much of it was not recorded."""

    earned: np.ndarray  # [episodes]: the return, as far as it was recorded
    missing: np.ndarray  # [episodes]: the summed discounts of the steps that are missing before the horizon


@dataclass(frozen=True, eq=False)
class Log:
    """A log holds N recorded steps, episode after episode. States and actions are positions among the sorted ids.

    Attributes:
        observation: int64 [N] for discrete states; otherwise float32 or uint8 [N, ...].
        action: [N].
        reward: [N].
        next_observation: Like `observation`. Where none is needed or known, it repeats the step's own.
        terminated: [N], True where the episode has ended for good.
        complete: [N], True where the step can be learned from: it ended the episode, or its next observation is known.
        step: [N], each step's number in its episode, from 0.
        probability: [N], the probability with which the recorded policy took the action, if the log has it.
        state_ids: The user's id of each state, or None if the observations are numbers.
        action_ids: The user's id of each action.
        offset: What has been subtracted from the flattened observations, if anything.
        hashes: uint64 [N, 3], from `hashing.hash_rows`.
        mask: [N, actions], the actions that were valid, if the log has them.
        truncated: [N], True where the episode was cut short, or None if the log does not say.
        end_flag: What the source marked ends with.
        closing: [N], True for steps at the horizon that are unlike earlier ones of their state and action, as when a
            final bill is paid. It is None until `endings.resolve_endings` has looked for them.
    """

    observation: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_observation: np.ndarray
    terminated: np.ndarray
    complete: np.ndarray
    step: np.ndarray
    probability: np.ndarray | None
    state_ids: np.ndarray | None
    action_ids: np.ndarray
    offset: np.ndarray | None
    hashes: np.ndarray
    mask: np.ndarray | None = None
    truncated: np.ndarray | None = None
    end_flag: EndFlag = EndFlag.NONE
    closing: np.ndarray | None = None

    @cached_property
    def first(self) -> np.ndarray:
        """Return the row at which each episode begins, and then N: [episodes + 1]."""
        return np.append(np.flatnonzero(self.step == 0), len(self.step))

    @cached_property
    def last(self) -> np.ndarray:
        """Return a mask [N] of the steps that are their episode's last."""
        return np.append(self.step[1:] == 0, True)

    @property
    def episodes(self) -> int:
        """Return the number of episodes."""
        return len(self.first) - 1

    @property
    def lengths(self) -> np.ndarray:
        """Return the number of steps [episodes] in each episode."""
        return np.diff(self.first)

    @property
    def pair(self) -> np.ndarray:
        """Return a number [N] for each step's state-action pair. The states must be discrete."""
        return self.observation * len(self.action_ids) + self.action

    def select(self, episodes: np.ndarray) -> Self:
        """Return the log of just the episodes that the mask `episodes` [episodes] selects."""
        rows = np.repeat(episodes, self.lengths)
        selected = {}
        for name in (*_STEP_FIELDS, *_OTHER_STEP_FIELDS):
            column = getattr(self, name)
            if column is not None:
                selected[name] = column[rows]
        return replace(self, **selected)

    def head(self, rows: int) -> Self:
        """Return the log of the episodes that begin within the first `rows` rows."""
        return self.select(self.first[:-1] < rows)

    def returns(self, discounting: Discounting) -> LoggedReturns:
        """Return each episode's discounted return up to the horizon, and the weight of its unrecorded steps."""
        discounted = np.where(self.step < discounting.steps, self.reward * discounting.gamma**self.step, 0)
        earned = np.add.reduceat(discounted, self.first[:-1])

        lengths = np.minimum(self.lengths, discounting.steps)
        annuities = np.array([discounting.annuity(steps) for steps in range(lengths.max() + 1)])
        unrecorded = discounting.annuity(discounting.steps) - annuities[lengths]
        return LoggedReturns(earned, missing=np.where(self.terminated[self.last], 0, unrecorded))

    def trace(self, column: int) -> np.ndarray:
        """Return [N, 4]: one number of the observation at three steps in a row, and the action between the last two.

        By such traces a run notices when an environment replays the history that it has learned from.
        """
        first = self.observation.reshape(len(self.step), -1)[:, column]
        second = self.next_observation.reshape(len(self.step), -1)[:, column]
        # The observation after an episode's last step may be imputed, so it is left out.
        recorded = ~self.last & ~np.roll(self.last, -1)
        third = np.where(recorded, np.roll(second, -1), np.nan)
        return np.stack([first, second, third, np.roll(self.action, -1)], axis=1, dtype=np.float32)

    def digest(self) -> str:
        """Return a short hash of the steps and the ids, by which a run recognises its own log."""
        total = hashlib.sha256()
        for name in (*_STEP_FIELDS, *_LOG_FIELDS):
            array = getattr(self, name)
            if array is not None:
                array_bytes = np.ascontiguousarray(array).view(np.uint8)
                total.update(hashlib.sha256(array_bytes.data).digest())
        return total.hexdigest()[:16]
