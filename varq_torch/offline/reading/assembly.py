"""This module sorts a source's rows into a `Log`, and refuses any that cannot be right."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.offline.hashing import hash_rows
from varq_torch.offline.log import Log
from varq_torch.offline.reading.rows import Rows
from varq_torch.offline.reading.times import count_moves
from varq_torch.offline.statistics import dense_index
from varq_torch.spaces.actions import DiscreteActions
from varq_torch.support.errors import InputError

# A number must be smaller than this, to stay finite in float32.
_MAX_NUMBER = 1e30
# A row's hash takes at most this many of its observation's numbers, evenly spaced.
_HASHED_NUMBERS = 64


class _SortedRows:
    """This holds the rows in order, episode after episode and step after step. Each of its arrays is [N]."""

    def __init__(self, rows: Rows) -> None:
        assert rows.episode is not None
        self.rows = rows
        self._episode_ids = rows.episode
        episode = dense_index(rows.episode)
        self.order = _sort_order(rows, episode)  # the source's number of each row
        self.goes_on = np.append(np.diff(episode[self.order]) == 0, False)  # True if the episode has another row
        self.starts = np.flatnonzero(np.append(True, ~self.goes_on[:-1]))  # [episodes]

    def flags(self, column: np.ndarray | None) -> np.ndarray:
        """Return a column of flags in this order, or all false if the source lacks it."""
        if column is None:
            return np.zeros(len(self.order), bool)
        return column[self.order]

    def error(self, row: int, fault: str) -> InputError:
        """Return an error about the episode of a row, which is given by the source's number."""
        return InputError(f"{self.rows.where(row)}: episode {self._episode_ids[row]} {fault}.")

    def refuse_row_after(self, wrong: np.ndarray, fault: str) -> None:
        """Raise an error if an episode has a row after one that `wrong` marks. `{}` in `fault` names the marked row."""
        wrong = wrong & self.goes_on
        if wrong.any():
            first_in_source = np.argmin(self.order[1:][wrong[:-1]])
            position = np.flatnonzero(wrong)[first_in_source]
            marked_row = self.rows.where(int(self.order[position]))
            raise self.error(int(self.order[position + 1]), fault.format(marked_row))


class _Observations(NamedTuple):
    """This holds the observations as a `Log` has them, with the ids or the offset that give the user's back."""

    current: np.ndarray
    following: np.ndarray
    state_ids: np.ndarray | None = None
    offset: np.ndarray | None = None


def make_log(rows: Rows) -> Log:
    """Sort and check rows that have their episodes, and number their states and actions."""
    rows = _fill_observations_after_ends(rows)
    _check_numbers(rows)
    view = _SortedRows(rows)
    _check_steps(view)
    terminated, truncated = _sorted_end_flags(view)
    observation = rows.observation[view.order]
    next_observation, complete = _sorted_next_observations(view, observation, terminated)
    count = len(view.order)
    step = np.arange(count) - np.repeat(view.starts, np.diff(view.starts, append=count))

    # A row that only shows an observation has now passed that and its flags on, and is dropped.
    is_step = ~view.flags(rows.observation_only)
    order = view.order[is_step]
    step = step[is_step]
    observation = observation[is_step]
    next_observation = next_observation[is_step]

    observations = _encode_observations(observation, next_observation)
    action_ids, action = np.unique(rows.action[order], return_inverse=True)
    return Log(
        observation=observations.current,
        action=action,
        reward=rows.reward[order].astype(np.float64),
        next_observation=observations.following,
        terminated=terminated[is_step],
        complete=complete[is_step],
        step=step,
        probability=None if rows.probability is None else rows.probability[order].astype(np.float64),
        state_ids=observations.state_ids,
        action_ids=action_ids,
        offset=observations.offset,
        hashes=_hash_steps(rows, order, observation, next_observation, single_steps=not step.any()),
        mask=None if rows.mask is None else _checked_mask(rows, action_ids)[order],
        truncated=None if rows.truncated is None else truncated[is_step],
        end_flag=rows.end_flag,
    )


def _fill_observations_after_ends(rows: Rows) -> Rows:
    """Put 0 in place of NaN in the next observation of a step that ends its episode, where it may be left empty."""
    if rows.next_observation is None or rows.terminated is None or rows.observation.dtype.kind != "f":
        return rows
    empty = (rows.terminated & np.isnan(rows.next_observation).T).T
    return replace(rows, next_observation=np.where(empty, 0, rows.next_observation))


def _check_numbers(rows: Rows) -> None:
    """Raise an error that names the first row with a number that is not finite, or a probability outside (0, 1]."""

    def require(valid: np.ndarray, column: np.ndarray, rule: str) -> None:
        if not valid.all():
            row = int(np.argwhere(~valid)[0, 0])
            raise InputError(f"{rows.where(row)}: {rule}; got {column[row]!s:.100}.")

    numbers = {"observation": rows.observation, "next_observation": rows.next_observation, "reward": rows.reward}
    for name, column in numbers.items():
        if column is not None and column.dtype.kind == "f":
            require(np.abs(column) < _MAX_NUMBER, column, f"the {name} must be finite")

    probability = rows.probability
    if probability is not None and probability.dtype.kind == "f":
        in_range = (probability > 0) & (probability <= 1 + 1e-6)
        require(in_range, probability, "the probability must be above 0 and at most 1")


def _sort_order(rows: Rows, episode: np.ndarray) -> np.ndarray:
    """Return the rows' numbers [N], sorted by episode and then by the step, the time, or the source's own order."""
    if rows.step is not None:
        return np.lexsort((rows.step, episode))
    if rows.time is None:
        return np.argsort(episode, kind="stable")

    # Rows of one instant keep the file's order, which is backwards in a file with the newest first.
    moves = count_moves(rows.time, episode)
    direction = -1 if moves.falls > moves.rises else 1
    order = np.lexsort((direction * np.arange(len(episode)), rows.time, episode))

    tied = np.flatnonzero((np.diff(episode[order]) == 0) & (np.diff(rows.time[order]) == 0))
    if moves.rises and moves.falls and len(tied):
        first = rows.where(int(order[tied[0]]))
        second = rows.where(int(order[tied[0] + 1]))
        raise InputError(f"its rows are out of order, and {first} and {second} have one time. Add a column step.")
    return order


def _check_steps(view: _SortedRows) -> None:
    """Refuse an episode that repeats or skips a step's number, or that lacks its first steps."""
    step = view.rows.step
    if step is None:
        return
    changes = np.diff(step[view.order], append=0)
    view.refuse_row_after(changes == 0, "repeats the step of {}")
    view.refuse_row_after(changes > 1, "lacks a step between {} and this one")

    # If some episode counts from 0 or 1, all must.
    first_rows = view.order[view.starts]
    first_steps = step[first_rows]
    starts_late = first_steps > first_steps.min()
    if first_steps.min() <= 1 and starts_late.any():
        row = int(first_rows[np.argmax(starts_late)])
        raise view.error(row, f"lacks its steps before {step[row]}")


def _sorted_end_flags(view: _SortedRows) -> tuple[np.ndarray, np.ndarray]:
    """Return `terminated` [N] and `truncated` [N] in order, after checking that no episode goes on past its end."""
    terminated = view.flags(view.rows.terminated)
    truncated = view.flags(view.rows.truncated)
    observation_only = view.flags(view.rows.observation_only)
    before_observation_only = np.roll(observation_only, -1) & view.goes_on
    view.refuse_row_after(observation_only, "goes on after {}, which has no action and no reward")
    view.refuse_row_after((terminated | truncated) & ~before_observation_only, "has a row after its end, on {}")

    # The flags of a row that only shows an observation belong to the step before it.
    terminated = terminated | (before_observation_only & np.roll(terminated, -1))
    truncated = truncated | (before_observation_only & np.roll(truncated, -1))
    return terminated, truncated


def _sorted_next_observations(
    view: _SortedRows, observation: np.ndarray, terminated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's next observation, and `Log.complete`. A given next observation must match the next row."""
    next_observation = np.concatenate([observation[1:], observation[-1:]])
    complete = view.goes_on | terminated

    if view.rows.next_observation is not None:
        given = view.rows.next_observation[view.order]
        if observation.ndim == 1:
            matches = given == next_observation
        else:
            close = np.isclose(given, next_observation, rtol=1e-5, atol=1e-8)
            matches = close.reshape(len(close), -1).all(axis=1)
        view.refuse_row_after(~matches, "is not where {} led. Is a step missing")
        next_observation = np.where(view.goes_on, next_observation.T, given.T).T.copy()
        complete = np.ones(len(observation), bool)

    unused = terminated | ~complete
    next_observation[unused] = observation[unused]
    return next_observation, complete


def _encode_observations(observation: np.ndarray, next_observation: np.ndarray) -> _Observations:
    """Turn ids into positions, and numbers into float32 less an offset. Images stay uint8."""
    if observation.ndim == 1:
        state_ids, positions = np.unique(np.concatenate([observation, next_observation]), return_inverse=True)
        current, following = np.split(positions, 2)
        return _Observations(current, following, state_ids=state_ids)
    if observation.dtype == np.uint8:
        return _Observations(observation, next_observation)

    offset = _find_offset(observation.reshape(len(observation), -1))
    if offset is not None:
        shaped_offset = offset.reshape(observation.shape[1:])
        observation = observation - shaped_offset
        next_observation = next_observation - shaped_offset
    return _Observations(observation.astype(np.float32), next_observation.astype(np.float32), offset=offset)


def _find_offset(observation: np.ndarray) -> np.ndarray | None:
    """Return what to subtract from flat observations [N, size], or None if that is nothing.

    As in an environment, a number that lies far from 0 for its range is shifted, so that float32 keeps its changes.
    """
    low = observation.min(axis=0).astype(np.float64)
    high = observation.max(axis=0).astype(np.float64)
    is_far = (high > low) & (np.abs(low) > 1000 * (high - low))
    return np.where(is_far, low, 0.0) if is_far.any() else None


def _hash_steps(
    rows: Rows, order: np.ndarray, observation: np.ndarray, next_observation: np.ndarray, single_steps: bool
) -> np.ndarray:
    """Return `Log.hashes`, from the user's own ids and numbers. The observations are in `order` already."""
    assert rows.episode is not None
    reward = rows.reward[order].astype(np.float64)
    ids = [rows.action[order]]
    if observation.ndim == 1:
        numbers = reward[:, None]
        ids.append(observation)
        if single_steps:  # otherwise the episode's next row shows it
            ids.append(next_observation)
    else:
        flat = observation.reshape(len(order), -1)
        stride = 1 + flat.shape[1] // _HASHED_NUMBERS
        numbers = np.c_[reward, flat[:, ::stride]]
    return hash_rows(rows.episode[order], numbers, ids)


def _checked_mask(rows: Rows, action_ids: np.ndarray) -> np.ndarray:
    """Return the masks [N, actions] in the source's order, after checking that each allows the action played."""
    assert rows.mask is not None
    mask = DiscreteActions(Discrete(len(action_ids)), action_ids).read_mask(rows.mask, "the action mask")
    allowed = mask[np.arange(len(mask)), np.searchsorted(action_ids, rows.action)]
    if not allowed.all():
        row = int(np.argmin(allowed))
        raise InputError(f"{rows.where(row)}: the action {rows.action[row]} is played, and its mask forbids it.")
    return mask
