"""These functions turn what environments give into arrays: packed observations, rewards, flags and one action mask."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from varq_torch.envs.arrays import RawMask
from varq_torch.envs.instance import EnvOutput, Info
from varq_torch.spaces.batches import stack_batch, take_rows
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import coerce, zero_observations
from varq_torch.support.errors import InputError
from varq_torch.support.types import Observation


class StepBatch(NamedTuple):
    """This is what some episodes show after a reset or a step. Each field has a row for each episode.

    Attributes:
        reward: The step's rewards.
        terminated: True where the episode has terminated.
        over: True where it has terminated or been truncated.
        observation: The packed observations. One that could not be read is all zeros.
        mask: [episodes, actions], True for valid actions; or None if there is no mask.
        errors: For each episode, why its observation could not be read, or None; or None if all could be read.
    """

    reward: np.ndarray
    terminated: np.ndarray
    over: np.ndarray
    observation: np.ndarray
    mask: np.ndarray | None
    errors: np.ndarray | None

    def take(self, rows: np.ndarray) -> "StepBatch":
        """Return a copy of these rows."""
        return StepBatch(
            reward=self.reward[rows],
            terminated=self.terminated[rows],
            over=self.over[rows],
            observation=self.observation[rows],
            mask=None if self.mask is None else self.mask[rows],
            errors=None if self.errors is None else self.errors[rows],
        )

    @classmethod
    def merge(cls, parts: Sequence[Self], rows: Sequence[np.ndarray]) -> Self:
        """Return one batch in which each part fills its own `rows`. A part that has no mask forbids nothing."""
        total = sum(len(part_rows) for part_rows in rows)
        columns: dict[str, Any] = dict.fromkeys(cls._fields)
        for part, part_rows in zip(parts, rows, strict=True):
            for name, column in part._asdict().items():
                if column is None:
                    continue
                if columns[name] is None:
                    fill = None if name == "errors" else 1
                    columns[name] = np.full((total, *column.shape[1:]), fill, column.dtype)
                columns[name][part_rows] = column
        return cls(**columns)


def read_plain(interface: Interface, outputs: Sequence[EnvOutput]) -> StepBatch:
    """Read the outputs of several plain environments."""
    observations, infos, masks, rewards, terminations, truncations = zip(*outputs, strict=True)
    packed, errors = _pack_each(interface, list(observations))

    observed_mask = None
    if interface.mask_key:
        observed = []
        for row, observation in enumerate(observations):
            readable = errors is None or not errors[row]
            observed.append(interface.mask_in(observation) if readable else None)
        observed_mask = _read_mask(interface, len(outputs), observed, "The observation's mask")
    mask = _combine_masks(interface, len(outputs), masks, infos, observed_mask)

    terminated = np.array(terminations)
    over = terminated | np.array(truncations)
    return StepBatch(np.array(rewards), terminated, over, packed, mask, errors)


def read_vector(interface: Interface, output: EnvOutput, rows: int) -> StepBatch:
    """Read the output of a vector environment that has so many `rows`."""
    try:
        packed = interface.pack_batch(output.observation)
        errors = None
    except InputError:
        packed, errors = _pack_each(interface, _split_rows(output.observation, rows))
    if len(packed) != rows:
        raise InputError(f"The vector environment has {rows} rows, and gave {len(packed)} observations.")

    mask = _combine_masks(interface, rows, output.masks, output.info, interface.mask_in(output.observation))

    # After a reset these are single numbers, which adding zeros turns into arrays.
    zeros = np.zeros(rows)
    reward = output.reward + zeros
    terminated = output.terminated + zeros
    truncated = output.truncated + zeros
    return StepBatch(reward, terminated > 0, terminated + truncated > 0, packed, mask, errors)


def info_entry(infos: Info, key: str) -> Any:
    """Return an entry of a vector environment's info, or of a list of plain ones, for all rows.

    It is a batch if all rows have it, a list with None for those that lack it, or None if a dict lacks the key.
    """
    if not isinstance(infos, dict):
        return [info.get(key) if isinstance(info, dict) else None for info in infos or ()]

    batch = infos.get(key)
    present = infos.get(f"_{key}")  # Gymnasium flags there which rows have the entry.
    if batch is None or present is None or np.all(present):
        return batch
    return [take_rows(batch, row) if has_entry else None for row, has_entry in enumerate(present)]


def stack_masks(masks: list[RawMask]) -> RawMask:
    """Return single episodes' masks as one batch, as sb3-contrib stacks them. A missing one forbids nothing."""
    example = next((mask for mask in masks if mask is not None), None)
    if example is None:
        return None

    with suppress(ValueError):
        if np.asarray(example).dtype != object:
            return np.stack([np.ones_like(example) if mask is None else mask for mask in masks])

    # Each mask is nested, or has parts that differ in size.
    nested = []
    for mask in masks:
        if mask is None:
            nested.append(_allow_all(example))
        elif isinstance(mask, list):
            nested.append(tuple(mask))
        else:
            nested.append(mask)
    return stack_batch(nested)


def _allow_all(mask: RawMask) -> RawMask:
    """Return a mask that is nested like this one, and forbids nothing."""
    if mask is None:
        return None
    if isinstance(mask, dict):
        return {key: _allow_all(part) for key, part in mask.items()}
    if isinstance(mask, tuple | list):
        return tuple(_allow_all(part) for part in mask)
    return np.ones_like(mask)


def _split_rows(batch: Observation, rows: int) -> list[Observation]:
    try:
        return [take_rows(batch, row) for row in range(rows)]
    except (LookupError, TypeError):
        raise InputError(f"The vector environment has {rows} rows, and gave the observations {batch!r:.200}.") from None


def _pack_each(interface: Interface, observations: list[Observation]) -> tuple[np.ndarray, np.ndarray | None]:
    """Pack single observations into one array. Return it with the `errors` of a `StepBatch`."""
    space = interface.observation_space
    with suppress(InputError):
        if interface.needs_coercion:
            return interface.pack_each([coerce(space, observation) for observation in observations]), None
        return interface.pack_each(observations), None

    # At least one does not fit its space, so each is tried alone.
    packed = []
    errors = np.full(len(observations), None)
    for row, observation in enumerate(observations):
        try:
            packed.append(_pack_or_coerce(interface, observation))
        except InputError as error:
            packed.append(zero_observations(space, 1))
            errors[row] = str(error)
    if errors.any():
        return np.concatenate(packed), errors
    return np.concatenate(packed), None


def _pack_or_coerce(interface: Interface, observation: Observation) -> np.ndarray:
    """Pack one observation, coercing it to its space if need be. If that fails too, raise the first error."""
    try:
        return interface.pack_each([observation])
    except InputError as error:
        try:
            packed = interface.pack_each([coerce(interface.observation_space, observation)])
        except InputError:
            raise error from None
        interface.enable_coercion(error)
        return packed


def _combine_masks(
    interface: Interface, rows: int, from_method: RawMask, infos: Info, from_observation: np.ndarray | None
) -> np.ndarray | None:
    """Return [rows, actions] flags for what `action_masks()`, the info and the observation all allow, or None."""
    from_info = info_entry(infos, "action_mask")
    method_mask = _read_mask(interface, rows, from_method, "action_masks()")
    info_mask = _read_mask(interface, rows, from_info, 'info["action_mask"]')
    if method_mask is not None or info_mask is not None:
        interface.masked = True

    masks = [mask for mask in (method_mask, info_mask, from_observation) if mask is not None]
    if not masks:
        return None
    return reduce(np.logical_and, masks)


def _read_mask(interface: Interface, rows: int, given: RawMask, source: str) -> np.ndarray | None:
    """Return [rows, actions] flags from a batch of masks, a list with each row's mask, or one mask for all rows.

    A row that gives None forbids nothing, and the result is None if all do. Messages name the `source`.
    """
    if given is None:
        return None
    is_list = isinstance(given, list | tuple)
    if is_list and all(mask is None for mask in given):
        return None

    actions = interface.actions
    holds_objects = is_list or getattr(given, "dtype", None) == np.dtype(object)
    if holds_objects and not actions.is_nested_mask(given) and len(given) == rows:
        shapes = {getattr(mask, "shape", None) for mask in given}
        if shapes == {(actions.count,)}:  # This is the usual case, which is far quicker to read at once.
            given = np.array(list(given))
        elif actions.count == 1 or not np.isscalar(given[0]):
            return _read_row_masks(interface, given, source)

    mask = actions.read_mask(given, source)
    if mask.size not in (actions.count, rows * actions.count):
        raise InputError(f"The action mask has the shape {mask.shape}, for {rows} rows of {actions.count} actions.")
    return mask.reshape(-1, actions.count) & np.ones((rows, 1), bool)


def _read_row_masks(interface: Interface, row_masks: Sequence[RawMask], source: str) -> np.ndarray:
    """Return [rows, actions] flags by reading each row's mask alone."""
    actions = interface.actions
    masks = [np.ones(actions.count, bool) if mask is None else actions.read_mask(mask, source) for mask in row_masks]
    for mask in masks:
        if mask.size != actions.count:
            raise InputError(f"The action mask has the shape {mask.shape}, for {actions.count} actions.")
    return np.array([mask.ravel() for mask in masks])
