"""This module finds a column of times that puts each episode's rows in order, or confirms the order that they have."""

from typing import NamedTuple

import numpy as np

from varq_torch.datafiles.cells import parse_times
from varq_torch.datafiles.csv_file import normalize_title
from varq_torch.datafiles.table import Column
from varq_torch.offline.reading.roles import SURE_TIME_TITLE, Role, Roles, drop_from_observation
from varq_torch.spaces.features import ColumnKind, infer_kind
from varq_torch.support.errors import InputError


class Moves(NamedTuple):
    """This counts how often a time rises, falls and stays, from one of an episode's rows to its next in the file."""

    rises: int
    falls: int
    stays: int


class RowOrder(NamedTuple):
    """This holds what the columns say about the order of each episode's rows."""

    confirmed: bool  # True if a column gives the order, or confirms the file's
    time: np.ndarray | None = None  # [N]: the times to sort by, if there are any
    fault: str | None = None  # what speaks against the file's order, if that is not confirmed


def count_moves(time: np.ndarray, episode: np.ndarray) -> Moves:
    """Count the moves of `time` [N] within the episodes [N], which may be interleaved."""
    order = np.argsort(episode, kind="stable")
    same_episode = episode[order][1:] == episode[order][:-1]
    before = time[order][:-1][same_episode]
    after = time[order][1:][same_episode]
    return Moves(int((after > before).sum()), int((after < before).sum()), int((after == before).sum()))


def find_row_order(roles: Roles, episode: np.ndarray) -> RowOrder:
    """Try each column that may hold times. One that surely does is given the role `TIME` in `roles`."""
    is_assigned = Role.TIME in roles
    candidates = roles[Role.TIME] if is_assigned else roles.get(Role.MAYBE_TIME, [])
    fault = None
    for column in candidates:
        title = normalize_title(column.name)
        surely_time = is_assigned or SURE_TIME_TITLE.fullmatch(title) is not None
        time = _read_times(column, episode)
        if time is None:
            if is_assigned:
                raise InputError(
                    f"its column {column.name} holds no times. Write them as numbers, or as 2024-01-31 17:00."
                )
            if surely_time:
                fault = f"its column {column.name} cannot be read as times"
            continue

        is_text = infer_kind(column) is not ColumnKind.NUMBERS
        if surely_time or (is_text and title == "time"):
            roles[Role.TIME] = [column]
            if is_text and len(roles.get(Role.OBSERVATION, ())) > 1:
                drop_from_observation(roles, column)
            return RowOrder(confirmed=True, time=time)

        # A column such as `day` is not sorted by. It can only confirm the file's order, or speak against it.
        rises, falls, stays = count_moves(time, episode)
        if falls and not rises:
            raise InputError(
                f"its column {column.name} falls in every episode. If the newest rows come first, pass "
                f'--columns \'{{"time": "{column.name}"}}\'; if it counts down, --columns \'{{"time": null}}\'.'
            )
        if rises and not falls:
            return RowOrder(confirmed=not stays)
        if 2 * falls > rises + stays:  # that is more often than an hour or a weekday starts again
            fault = f"its column {column.name} rises and falls within episodes"

    if Role.STEP in roles:
        return RowOrder(confirmed=True)
    return RowOrder(confirmed=False, fault=fault)


def _read_times(column: Column, episode: np.ndarray) -> np.ndarray | None:
    """Return the column as numbers [N] that rise with time, or None if some cell is no time."""
    if column.numeric:
        readings = [column.cells]
    else:
        readings = [times[column.codes] for times in parse_times(column.texts)]
    if not readings or np.isnan(readings[0]).any():
        return None

    # 01/02/2024 has two readings. If they order the rows differently, one that only rises or only falls is taken.
    orders = {np.lexsort((times, episode)).tobytes() for times in readings}
    if len(orders) == 1:
        return readings[0]
    for times in readings:
        moves = count_moves(times, episode)
        if not (moves.rises and moves.falls):
            return times
    raise InputError(f"its column {column.name} may have the day or the month first. Write dates as 2024-01-31.")
