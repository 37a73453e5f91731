"""This module finds which of a table's columns plays which role in a log."""

import re
from collections.abc import Sequence
from enum import StrEnum
from typing import TypeAlias

from varq_torch.datafiles.csv_file import Layout, find_columns, normalize_title
from varq_torch.datafiles.frames import is_timed
from varq_torch.datafiles.table import Column, Table
from varq_torch.offline.facts import FoundColumns, NamedColumns
from varq_torch.spaces.features import Features
from varq_torch.support.errors import InputError, check_choice, suggestion


class Role(StrEnum):
    """A role says what a column means. Those in `USER_ROLES` are the keys of the setting `columns`."""

    EPISODE = "episode"
    ACTION = "action"
    REWARD = "reward"
    STATE = "state"
    NEXT_STATE = "next_state"
    OBSERVATION = "observation"
    NEXT_OBSERVATION = "next_observation"
    TERMINATED = "terminated"
    TRUNCATED = "truncated"
    STEP = "step"
    TIME = "time"
    ACTION_PROBABILITY = "action_probability"
    ACTION_MASK = "action_mask"

    # Only their titles suggest that these columns hold times or masks. Their cells decide, later.
    MAYBE_TIME = "maybe_time"
    MAYBE_MASK = "maybe_mask"
    # These are left over beside a state.
    UNUSED = "unused"


USER_ROLES = tuple(role for role in Role if role not in (Role.MAYBE_TIME, Role.MAYBE_MASK, Role.UNUSED))
NEXT_ROLE = {Role.STATE: Role.NEXT_STATE, Role.OBSERVATION: Role.NEXT_OBSERVATION}

# The reader's steps pass one such dictionary along, and update it as they learn more.
Roles: TypeAlias = dict[Role, list[Column]]

# A report always lists these roles' columns, even if there is only one.
_LISTED_ROLES = (Role.OBSERVATION, Role.NEXT_OBSERVATION, Role.ACTION_MASK)
# These roles may have several columns.
_MULTI_COLUMN_ROLES = (*_LISTED_ROLES, Role.STATE, Role.NEXT_STATE)

# A role is found under its own name, or failing that under one of these. Case and punctuation are ignored.
_SYNONYMS = {
    Role.EPISODE: "episodes episodeid ep trajectory trajectoryid traj",
    Role.ACTION: "actions a actionid idaction",
    Role.REWARD: "rewards r",
    Role.STATE: "states s stateid idstate idstatefrom",
    Role.NEXT_STATE: "statenext s' sp snext nextstateid idstateto",
    Role.TERMINATED: "terminal terminals termination terminations done",
    Role.TRUNCATED: "timeout timeouts truncation truncations",
    Role.STEP: "steps t timestep stepnumber stepid",
    Role.ACTION_PROBABILITY: "actionprob actionprobabilities propensity probability prob pscore",
}
# This matches a title such as mask_3 or action_mask[buy]. Its group is the action's id.
MASK_TITLE = re.compile(r"(?i)^(?:action[ _]?)?mask(?:[ _.\[]+|(?=\d)|$)(.*?)\]?$")
# These two match normalised titles that surely name a time, and titles that may name one.
SURE_TIME_TITLE = re.compile(
    r"(event|decision|log|trade|created)?(timestamp|datetime|date)(utc|ms|ns|s)?|ts|(created|logged|recorded)(at|on)"
    r"|(event|decision|log|unix)time"
)
_POSSIBLE_TIME_TITLE = re.compile(
    r"time|day|week|month|quarter|year|period|hour|tick|round|turn|seq(uence)?|.*(date|timestamp)"
)
# This matches what is left of a frame's index after it was saved.
_INDEX_TITLE = re.compile(r"(?i)unnamed: \d+|index|__\w*index\w*__|")

COLUMNS_ADVICE = (
    "Name the columns action (one, and discrete), reward, state or the observation's, and episode if there is one; or "
    "use --columns."
)


def make_layout(named: NamedColumns) -> Layout:
    """Check the setting `columns`, and return the titles by which a CSV file's header is found.

    A column that the user has named is looked for by that name alone.
    """
    for role, titles in named.items():
        check_choice("A key of columns", role, [each.value for each in USER_ROLES])
        if role in _MULTI_COLUMN_ROLES and isinstance(titles, list | tuple):
            is_valid = all(isinstance(title, str) for title in titles)
        else:
            is_valid = titles is None or isinstance(titles, str)
        if not is_valid:
            raise InputError(f"columns must give a column's name for {role}; got {titles!r}.")

    def title_of(role: Role) -> str:
        return normalize_title(str(named.get(role) or role))

    episode = title_of(Role.EPISODE)
    action = title_of(Role.ACTION)
    reward = title_of(Role.REWARD)
    synonyms = {episode: "", action: "", reward: ""}
    synonyms.update({role.value: titles for role, titles in _SYNONYMS.items()})
    return Layout(synonyms, (action, reward), COLUMNS_ADVICE, (episode,))


def as_titles(titles: str | Sequence[str] | None) -> list[str]:
    """Return an entry of the setting `columns` as a list of titles, which may be empty."""
    if not titles:
        return []
    return [titles] if isinstance(titles, str) else list(titles)


def assign_roles(table: Table, named: NamedColumns, known: Features | None) -> Roles:
    """Give each column its role: as the user has `named` it, or else by its title.

    The columns that are left over are the observation, or beside a state are unused. A column of masks or times that
    the user has not named may serve in the observation as well. With `known` features it has their columns.
    """
    roles: Roles = {}
    for role, titles in named.items():
        if titles:
            roles[Role(role)] = [_column_named(table, title) for title in as_titles(titles)]

    observation_is_given = known is not None or Role.OBSERVATION in named
    _assign_by_synonyms(roles, table, named, seek_state=not observation_is_given)
    free = _free_columns(table, roles)
    leftover = [column for column in free if not _INDEX_TITLE.fullmatch(column.name)]

    # An index level of dates puts the rows in order. One that differs in every row is a label, and may do no more.
    levels = table.columns[: table.levels]
    labels = [level for level in levels if len(level.texts) == len(level.codes) > 1]
    dates = [level for level in levels if level in free and is_timed(level.cells)]
    _assign_time(roles, named, leftover, labels, dates)

    if Role.ACTION_MASK not in named:
        roles[Role.MAYBE_MASK] = [column for column in leftover if MASK_TITLE.fullmatch(column.name)]

    used = _assign_observation(roles, table, named, known, leftover, excluded=labels + dates)
    roles[Role.UNUSED] = [] if observation_is_given else [column for column in leftover if column not in used]
    return roles


def current_and_next(roles: Roles, role: Role) -> list[list[Column]]:
    """Return the columns of the state or the observation, and then those of the next one if there are any."""
    return [roles[each] for each in (role, NEXT_ROLE[role]) if each in roles]


def drop_from_observation(roles: Roles, column: Column) -> None:
    """Remove a column from the observation, if it is there, and its counterpart from the next observation."""
    titles = [each.name for each in roles.get(Role.OBSERVATION, ())]
    if column.name in titles:
        for columns in current_and_next(roles, Role.OBSERVATION):
            del columns[titles.index(column.name)]


def describe_roles(roles: Roles) -> FoundColumns:
    """Return the titles of the columns that were taken for each role, for the report and for run.json."""
    found: FoundColumns = {}
    for role in USER_ROLES:
        if role in roles:
            titles = [column.name for column in roles[role]]
            found[role.value] = titles if role in _LISTED_ROLES or len(titles) > 1 else titles[0]
    return found


def _column_named(table: Table, title: str) -> Column:
    """Return the column with exactly this title, or else one whose title differs only in case and punctuation."""
    for column in table.columns:
        if column.name == title:
            return column
    for column in table.columns:
        if normalize_title(column.name) == normalize_title(title):
            return column
    hint = suggestion(title, [column.name for column in table.columns])
    raise InputError(f"it has no column {title!r}.{hint}")


def _free_columns(table: Table, roles: Roles) -> list[Column]:
    """Return the columns that have no role yet."""
    taken = [column for columns in roles.values() for column in columns]
    return [column for column in table.columns if column not in taken]


def _assign_by_synonyms(roles: Roles, table: Table, named: NamedColumns, seek_state: bool) -> None:
    """Find the roles that the user has not named by their usual titles. The action and the reward must be found."""
    sought = {}
    for role, synonyms in _SYNONYMS.items():
        is_state = role in (Role.STATE, Role.NEXT_STATE)
        if role not in named and (seek_state or not is_state):
            sought[role.value] = synonyms

    free = _free_columns(table, roles)
    for name, position in find_columns([column.name for column in free], table.heading, sought).items():
        roles[Role(name)] = [free[position]]

    missing = [role for role in (Role.ACTION, Role.REWARD) if role not in roles]
    if missing:
        raise InputError(f"it lacks {' and '.join(missing)}. {COLUMNS_ADVICE}")
    if Role.STATE not in roles:
        roles.pop(Role.NEXT_STATE, None)


def _assign_time(
    roles: Roles, named: NamedColumns, leftover: list[Column], labels: list[Column], dates: list[Column]
) -> None:
    """Find the columns that may put the rows in order, unless there is a step or the user has named the time."""
    # A step that differs in every row does not start again with each episode, so it is only a time.
    if Role.STEP not in named and Role.STEP in roles and roles[Role.STEP][0] in labels:
        roles.setdefault(Role.TIME, roles.pop(Role.STEP))

    if Role.TIME in named or Role.STEP in roles or Role.TIME in roles:
        return
    if dates:
        roles[Role.TIME] = dates[:1]
        return
    roles[Role.MAYBE_TIME] = []
    for pattern in (SURE_TIME_TITLE, _POSSIBLE_TIME_TITLE):
        roles[Role.MAYBE_TIME] += [column for column in leftover if pattern.fullmatch(normalize_title(column.name))]


def _assign_observation(
    roles: Roles,
    table: Table,
    named: NamedColumns,
    known: Features | None,
    leftover: list[Column],
    excluded: list[Column],
) -> list[Column]:
    """Find the columns of the observation if there is no state, and those of the next one. Return all that are used."""
    leftover_by_title = {normalize_title(column.name): column for column in leftover}

    def find_next(column: Column) -> Column | None:
        """Return the column next_X or X_next of the column X."""
        title = normalize_title(column.name)
        if not title:
            return None
        return leftover_by_title.get(f"next{title}", leftover_by_title.get(f"{title}next"))

    role = Role.STATE if Role.STATE in roles else Role.OBSERVATION
    if role not in roles and known is not None:
        roles[role] = [_column_named(table, feature.name) for feature in known.columns]
    elif role not in roles:
        all_next = [find_next(column) for column in table.columns]
        roles[role] = [column for column in leftover if column not in excluded and column not in all_next]
    if not roles[role]:
        raise InputError(f"it has no column for the observation. {COLUMNS_ADVICE}")

    next_role = NEXT_ROLE[role]
    next_columns = [column for column in map(find_next, roles[role]) if column is not None]
    if next_role not in named and len(next_columns) == len(roles[role]):
        roles.setdefault(next_role, next_columns)
    if next_role in roles and len(roles[next_role]) != len(roles[role]):
        raise InputError(f"{next_role} needs a column for each of the {role}'s.")
    return roles[role] + roles.get(next_role, [])
