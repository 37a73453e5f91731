"""From what environments give to arrays. Plain and vector ones are read by the same rules."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from varq_torch.envs.instance import Answer
from varq_torch.spaces.actions import row_of
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import blank, tidied
from varq_torch.support.errors import InputError


class Seen(NamedTuple):
    """What some episodes show after a reset or a step. Each field has a row for each."""

    reward: np.ndarray
    terminated: np.ndarray
    over: np.ndarray
    observation: np.ndarray  # packed
    mask: np.ndarray | None
    fault: np.ndarray | None  # why an observation could not be read, or None where it could

    def only(self, rows: np.ndarray) -> Self:
        return type(self)(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns: list[Any] = []
        for name, given in zip(cls._fields, zip(*parts, strict=True), strict=True):
            model = next((each for each in given if each is not None), None)
            if model is not None:
                nothing = np.full((1, *model.shape[1:]), True if name == "mask" else None)
                filled = [
                    nothing.repeat(len(part.over), 0) if each is None else each
                    for part, each in zip(parts, given, strict=True)
                ]
                model = np.concatenate(filled)
            columns.append(model)
        return cls(*columns)


def read_each(interface: Interface, answers: Sequence[Answer]) -> Seen:
    """From plain environments."""
    observations, infos, masks, reward, terminated, truncated = zip(*answers, strict=True)
    packed, fault = _pack_each(interface, list(observations))
    mask = _mask(interface, len(answers), masks, infos)
    if interface.mask_key:
        own = [
            None if fault is not None and fault[row] else interface.mask_in(each)
            for row, each in enumerate(observations)
        ]
        mask = _both(mask, _flags(interface, len(answers), own, "The observation's mask"))
    ended = np.array(terminated)
    return Seen(np.array(reward), ended, ended | np.array(truncated), packed, mask, fault)


def read_batch(interface: Interface, answer: Answer, rows: int) -> Seen:
    """From a vector environment."""
    try:
        packed, fault = interface.pack_batch(answer.observation), None
    except InputError:
        packed, fault = _pack_each(interface, _rows_of(answer.observation, rows))
    if len(packed) != rows:
        raise InputError(f"The vector environment has {rows} rows, and gave {len(packed)} observations.")
    mask = _both(_mask(interface, rows, answer.masks, answer.info), interface.mask_in(answer.observation))
    reward, terminated, truncated = (each + np.zeros(rows) for each in answer[3:])
    return Seen(reward, terminated > 0, terminated + truncated > 0, packed, mask, fault)


def _rows_of(batch: Any, rows: int) -> list[Any]:
    try:
        return [row_of(batch, row) for row in range(rows)]
    except (LookupError, TypeError):
        raise InputError(f"The vector environment has {rows} rows, and gave the observations {batch!r:.200}.") from None


def entry_of(infos: Any, key: str) -> Any:
    """An entry of a vector environment's info, or of a list of plain ones: an array, or a list with None for gaps."""
    if not isinstance(infos, dict):
        return [info.get(key) if isinstance(info, dict) else None for info in infos or ()]
    given, present = infos.get(key), infos.get(f"_{key}")
    if given is None or present is None or np.all(present):
        return given
    return [row_of(given, row) if has else None for row, has in enumerate(present)]


def _pack_each(interface: Interface, observations: list[Any]) -> tuple[np.ndarray, np.ndarray | None]:
    """Also the faults. An observation that has one is packed as zeros."""
    space = interface.observation_space
    try:
        return interface.pack_each(
            [tidied(space, each) for each in observations] if interface.untidy else observations
        ), None
    except InputError:
        pass
    rows, fault = [], np.full(len(observations), None)
    for row, observation in enumerate(observations):
        try:
            rows.append(interface.pack_each([observation]))
        except InputError as error:
            try:
                rows.append(interface.pack_each([tidied(space, observation)]))
                interface.note_untidy(error)
            except InputError:
                rows.append(blank(space, 1))
                fault[row] = str(error)
    return np.concatenate(rows), fault if fault.any() else None


def _mask(interface: Interface, rows: int, from_method: Any, infos: Any) -> np.ndarray | None:
    """[rows, actions] from the masks that come beside observations; None if there are none."""
    mask = _both(
        _flags(interface, rows, from_method, "action_masks()"),
        _flags(interface, rows, entry_of(infos, "action_mask"), 'info["action_mask"]'),
    )
    interface.masked |= mask is not None
    return mask


def _flags(interface: Interface, rows: int, given: Any, source: str) -> np.ndarray | None:
    """From an array of all rows' flags, or from each row's own. A row that gives None forbids nothing."""
    actions = interface.actions
    if given is None or (isinstance(given, list | tuple) and all(each is None for each in given)):
        return None
    listed = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    if listed and len(given) == rows and (actions.count == 1 or not np.isscalar(given[0])):
        masks = [np.ones(actions.count, bool) if each is None else actions.mask(each, source) for each in given]
        if wrong := [each.shape for each in masks if each.size != actions.count]:
            raise InputError(f"The action mask has the shape {wrong[0]}, for {actions.count} actions.")
        return np.array([each.ravel() for each in masks])
    mask = actions.mask(given, source)
    if mask.size not in (actions.count, rows * actions.count):
        raise InputError(f"The action mask has the shape {mask.shape}, for {rows} rows of {actions.count} actions.")
    return mask.reshape(-1, actions.count) & np.ones((rows, 1), bool)


def _both(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return first & second
