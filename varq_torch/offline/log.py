"""A log in one form, whatever it was read from."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Discrete

from varq_torch.spaces.actions import Actions
from varq_torch.spaces.features import Features, plain_id
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting

ODD = np.uint64(0x9E3779B97F4A7C15)  # a multiplier that mixes bits well


@dataclass(frozen=True)
class Rows:
    """A row for each step, in any order of episodes. Observations are ids [N], or numbers [N, ...]."""

    episode: Any  # [N], or None until the episodes are found
    action: np.ndarray
    reward: np.ndarray
    where: Callable[[int], str]  # names a row as the user knows it
    columns: dict[str, str | list[str]]  # what was taken for what
    observation: Any = None
    next_observation: np.ndarray | None = None
    terminated: np.ndarray | None = None
    truncated: np.ndarray | None = None
    step: np.ndarray | None = None
    probability: np.ndarray | None = None
    mask: np.ndarray | None = None  # [N, width]: which actions were valid
    time: np.ndarray | None = None  # puts an episode's rows in order, where there is no `step`
    flag: str | None = None  # as for `Log`. "done" may mark a time limit too
    space: Space | None = None  # that the observations were flattened from, if it is known
    mask_key: str | None = None  # as for `Interface`
    offered: list[str] | None = None  # the observation's columns, with those that were left out of it
    doubts: tuple[str, ...] = ()  # reasons to give no bound from this log
    leaks: tuple[str, ...] = ()  # and from any log with these columns
    features: Features | None = None  # that the observations were made from
    single: bool = False  # whether each row was taken for a whole episode, for want of any sign of more
    loose: bool = False  # whether the rows are steps of episodes that are not known
    closing: np.ndarray | None = None  # the rows that hold nothing but an episode's last observation
    files: np.ndarray | None = None  # as for `Table`
    unclear: str | None = None  # if no column settles the order: what speaks against the rows' own, or ""


_BY_ROW = ("observation", "action", "reward", "next_observation", "terminated", "whole", "step", "probability")


@dataclass(frozen=True, eq=False)
class Log:
    """Steps in the order of their episodes. States and actions are positions among the sorted ids."""

    observation: np.ndarray  # int64 [N], or float32 or uint8 [N, ...]
    action: np.ndarray
    reward: np.ndarray
    next_observation: np.ndarray  # the step's own, where none is needed or known
    terminated: np.ndarray
    whole: np.ndarray  # whether the step can be learned from: it ended the episode, or its next observation is known
    step: np.ndarray  # from 0
    probability: np.ndarray | None
    state_ids: np.ndarray | None
    action_ids: np.ndarray
    offset: np.ndarray | None  # has come off the flattened observations
    marks: Any = None  # uint64 [N, 3]: an exact and a rough hash of each row, and one of its episode's id
    mask: np.ndarray | None = None  # [N, actions]
    truncated: np.ndarray | None = None  # None if the log does not say
    flag: str | None = None  # what marks ends: "terminated", "done" or nothing
    closing: np.ndarray | None = None  # the steps at the horizon that are unlike earlier ones of their state and action

    @cached_property
    def first(self) -> np.ndarray:
        """[episodes + 1]: where each begins."""
        return np.append(np.flatnonzero(self.step == 0), len(self.step))

    @property
    def episodes(self) -> int:
        return len(self.first) - 1

    @cached_property
    def last(self) -> np.ndarray:
        """[N]: whether a step is its episode's last."""
        return np.append(self.step[1:] == 0, True)

    @property
    def pair(self) -> np.ndarray:
        """[N]: a number for each state and action, if states are discrete."""
        return self.observation * len(self.action_ids) + self.action

    def only(self, episodes: np.ndarray) -> Self:
        """`episodes` [episodes] says which to keep."""
        rows = np.repeat(episodes, np.diff(self.first))
        columns = {name: getattr(self, name) for name in (*_BY_ROW, "marks", "mask", "truncated", "closing")}
        return replace(self, **{name: column[rows] for name, column in columns.items() if column is not None})

    def returns(self, discounting: Discounting) -> tuple[np.ndarray, np.ndarray]:
        """Each episode's return as far as it was recorded, and the summed discounts of the steps that are missing."""
        earned = np.where(self.step < discounting.steps, self.reward * discounting.gamma**self.step, 0)
        lengths = np.minimum(np.diff(self.first), discounting.steps)
        worths = np.array([discounting.worth(steps) for steps in range(lengths.max() + 1)])
        missing = np.where(self.terminated[self.last], 0, discounting.worth(discounting.steps) - worths[lengths])
        return np.add.reduceat(earned, self.first[:-1]), missing

    def trail(self, column: int) -> np.ndarray:
        """[N, 4]: one number of the observation at three steps in a row, and the action between the last two."""
        now, later = (each.reshape(len(each), -1)[:, column] for each in (self.observation, self.next_observation))
        recorded = ~self.last & ~np.roll(self.last, -1)  # after an episode's last step, the observation may be borrowed
        third = np.where(recorded, np.roll(later, -1), np.nan)
        return np.stack([now, later, third, np.roll(self.action, -1)], axis=1, dtype=np.float32)

    def digest(self) -> str:
        named = (getattr(self, name) for name in (*_BY_ROW, "state_ids", "action_ids", "offset"))
        parts = (np.ascontiguousarray(part).view(np.uint8) for part in named if part is not None)
        return hashlib.sha256(b"".join(hashlib.sha256(part.data).digest() for part in parts)).hexdigest()[:16]


def make_log(rows: Rows) -> Log:
    """Put the rows in order, and refuse any that cannot be right."""
    count = len(rows.reward)
    if rows.next_observation is not None and rows.terminated is not None and rows.observation.dtype.kind == "f":
        empty = (rows.terminated & np.isnan(rows.next_observation).T).T  # after an end it may be left so
        rows = replace(rows, next_observation=np.where(empty, 0, rows.next_observation))
    _check_numbers(rows)
    episode = np.unique(rows.episode, return_inverse=True)[1]
    order = _order(rows, episode)
    goes_on = np.append(np.diff(episode[order]) == 0, False)
    flags = rows.terminated, rows.truncated, rows.closing
    terminated, truncated, closing = (np.zeros(count, bool) if each is None else each[order] for each in flags)

    def refuse(wrong: np.ndarray, fault: str) -> None:
        """`wrong` marks the steps before those at fault."""
        wrong = wrong & goes_on
        if wrong.any():
            place = np.flatnonzero(wrong)[np.argmin(order[1:][wrong[:-1]])]
            row = int(order[place + 1])
            before = rows.where(int(order[place]))
            raise InputError(f"{rows.where(row)}: episode {rows.episode[row]} {fault.format(before)}.")

    begins = np.flatnonzero(np.append(True, ~goes_on[:-1]))
    if rows.step is not None:
        gaps = np.diff(rows.step[order], append=0)
        firsts = rows.step[order[begins]]
        refuse(gaps == 0, "repeats the step of {}")
        refuse(gaps > 1, "lacks a step between {} and this one")
        if firsts.min() <= 1 and firsts.min() < firsts.max():
            row = int(order[begins[np.argmax(firsts > firsts.min())]])
            raise InputError(f"{rows.where(row)}: episode {rows.episode[row]} lacks its steps before {rows.step[row]}.")
    closed = np.roll(closing, -1) & goes_on  # the flags of a closing row belong to the step before it
    refuse(closing, "goes on after {}, which has no action and no reward")
    refuse((terminated | truncated) & ~closed, "has a row after its end, on {}")
    terminated, truncated = (each | (closed & np.roll(each, -1)) for each in (terminated, truncated))
    observation = rows.observation[order]
    following = np.concatenate([observation[1:], observation[-1:]])
    whole = goes_on | terminated
    if rows.next_observation is not None:
        given = rows.next_observation[order]
        same = given == following if observation.ndim == 1 else np.isclose(given, following, rtol=1e-5, atol=1e-8)
        refuse(~same.reshape(count, -1).all(axis=1), "is not where {} led. Is a step missing")
        following = np.where(goes_on, following.T, given.T).T.copy()
        whole = np.ones(count, bool)
    idle = terminated | ~whole
    following[idle] = observation[idle]
    step = np.arange(count) - np.repeat(begins, np.diff(begins, append=count))
    order, observation, following, terminated, truncated, whole, step = (
        each[~closing] for each in (order, observation, following, terminated, truncated, whole, step)
    )
    reward = rows.reward[order].astype(np.float64)
    state_ids = None
    offset = None
    if observation.ndim == 1:
        known = [observation] if step.any() else [observation, following]
        marks = _marks(rows.episode[order], reward[:, None], [rows.action[order], *known])
        state_ids, positions = np.unique(np.concatenate([observation, following]), return_inverse=True)
        observation, following = np.split(positions, 2)
    else:
        flat = observation.reshape(len(order), -1)
        marks = _marks(rows.episode[order], np.c_[reward, flat[:, :: 1 + flat.shape[1] // 64]], [rows.action[order]])
        if observation.dtype != np.uint8:
            offset = _offset(flat)
            centre = 0 if offset is None else offset.reshape(observation.shape[1:])
            observation, following = ((each - centre).astype(np.float32) for each in (observation, following))
    action_ids, action = np.unique(rows.action[order], return_inverse=True)
    probability = None if rows.probability is None else rows.probability[order].astype(np.float64)
    steps = observation, action, reward, following, terminated, whole, step, probability
    log = Log(*steps, state_ids, action_ids, offset, marks, truncated=None if rows.truncated is None else truncated)
    return replace(log, mask=None if rows.mask is None else _valid_actions(rows, action_ids)[order], flag=rows.flag)


def moves(time: np.ndarray, episode: np.ndarray) -> tuple[int, int, int]:
    """How often it rises, falls and stays, from one of an episode's rows to its next in the file."""
    order = np.argsort(episode, kind="stable")
    within = episode[order][1:] == episode[order][:-1]
    before = time[order][:-1][within]
    after = time[order][1:][within]
    return int((after > before).sum()), int((after < before).sum()), int((after == before).sum())


def _order(rows: Rows, episode: np.ndarray) -> np.ndarray:
    if rows.step is not None or rows.time is None:
        return np.lexsort((episode,) if rows.step is None else (rows.step, episode))
    rises, falls, _ = moves(rows.time, episode)
    # Rows of one instant keep the file's order, which is backwards in a file with the newest first.
    order = np.lexsort((np.arange(len(episode)) * (-1 if falls > rises else 1), rows.time, episode))
    tied = np.flatnonzero((np.diff(episode[order]) == 0) & (np.diff(rows.time[order]) == 0))
    if rises and falls and len(tied):
        first, second = (rows.where(int(order[tied[0] + each])) for each in (0, 1))
        raise InputError(f"its rows are out of order, and {first} and {second} have one time. Add a column step.")
    return order


def _valid_actions(rows: Rows, ids: np.ndarray) -> np.ndarray:
    """[N, actions], for the actions that the log plays."""
    assert rows.mask is not None
    mask = Actions(Discrete(len(ids)), ids).mask(rows.mask, "the action mask")
    allowed = mask[np.arange(len(mask)), np.searchsorted(ids, rows.action)]
    if not allowed.all():
        row = int(np.argmin(allowed))
        raise InputError(f"{rows.where(row)}: the action {rows.action[row]} is played, and its mask forbids it.")
    return mask


def _check_numbers(rows: Rows) -> None:
    for name in ("observation", "next_observation", "reward", "probability"):
        column = getattr(rows, name)
        chance = name == "probability"
        if column is not None and column.dtype.kind == "f":
            good = (column > 0) & (column <= 1 + 1e-6) if chance else np.abs(column) < 1e30
            if not good.all():
                row = int(np.argwhere(~good)[0, 0])
                rule = "above 0 and at most 1" if chance else "finite"
                raise InputError(f"{rows.where(row)}: the {name} must be {rule}; got {column[row]!s:.100}.")


def _marks(episode: np.ndarray, numbers: np.ndarray, ids: list[np.ndarray]) -> np.ndarray:
    """The exact hash survives a cast to float32. The rough one, of a few numbers to 1%, often survives rounding."""
    bits = (numbers.astype(np.float32) + np.float32(0)).view(np.uint32)  # the sum turns −0 into 0
    named = [_named(each) for each in ids]
    exact = hashed(*named, *bits.T)
    rough = hashed(*named[:2], *((bits[:, :4].T + 2**16) >> 17))
    return np.stack([exact, rough, _named(episode)], axis=1)


def _named(ids: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(ids, return_inverse=True)
    texts = map(plain_id if ids.dtype.kind == "U" else str, distinct.tolist())
    return np.frombuffer(b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in texts), "<u8")[places]


def hashed(*columns: np.ndarray) -> np.ndarray:
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        total = (total + column.astype(np.uint64) + np.uint64(1)) * ODD
        total ^= total >> np.uint64(29)
    return total


def _offset(columns: np.ndarray) -> np.ndarray | None:
    """As for an environment: float32 must keep the changes of a number that lies far from 0."""
    low = columns.min(axis=0).astype(np.float64)
    high = columns.max(axis=0).astype(np.float64)
    offset = np.where((high > low) & (np.abs(low) > 1000 * (high - low)), low, 0.0)
    return offset if offset.any() else None
