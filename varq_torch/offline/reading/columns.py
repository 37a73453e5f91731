"""This module reads the cells of a table's columns into rows, once `roles` has found which column is which."""

import re
from dataclasses import replace

import numpy as np

from varq_torch.datafiles.cells import (
    MISSING_CELL,
    find_missing,
    parse_times,
    read_flags,
    read_ids,
    read_numbers,
    warn_of_encoding,
    warn_of_spellings,
)
from varq_torch.datafiles.csv_file import normalize_title
from varq_torch.datafiles.table import Column, Table, Warn
from varq_torch.offline.facts import NamedColumns
from varq_torch.offline.log import EndFlag
from varq_torch.offline.reading.roles import (
    COLUMNS_ADVICE,
    MASK_TITLE,
    Role,
    Roles,
    assign_roles,
    current_and_next,
    describe_roles,
    drop_from_observation,
)
from varq_torch.offline.reading.rows import Rows
from varq_torch.offline.reading.times import find_row_order
from varq_torch.spaces.features import KIND_SAMPLE_SIZE, MAX_WORDS, ColumnKind, Feature, Features, infer_kind
from varq_torch.spaces.ids import join_ids
from varq_torch.support.errors import InputError

# A row that only shows an episode's last observation has nothing in the columns of these roles.
_ROLES_OF_A_STEP = (
    Role.ACTION,
    Role.REWARD,
    Role.ACTION_PROBABILITY,
    Role.ACTION_MASK,
    Role.MAYBE_MASK,
    Role.NEXT_STATE,
    Role.NEXT_OBSERVATION,
)
# Up to this many distinct values can be a menu of choices, even if they are fractions or seldom repeat.
_MAX_MENU = 20
_REAL_NUMBER = re.compile(r"[-+−]?(\d*[.,]\d+|[\d.,]+[eE][-+]?\d+)")
_FLAG = re.compile(r"[01](\.0*)?|true|false")


def read_table_rows(table: Table, named: NamedColumns, known: Features | None, warn: Warn) -> Rows:
    """Read a table's rows. With `known` features, the observation has their columns, and is read as theirs was."""
    roles = assign_roles(table, named, known)
    observation_only = _fill_observation_only_rows(roles)
    if len(roles.get(Role.STATE, ())) == 1 and _holds_vectors(roles[Role.STATE][0]):
        renamed = {Role.STATE: Role.OBSERVATION, Role.NEXT_STATE: Role.NEXT_OBSERVATION}
        roles = {renamed.get(role, role): columns for role, columns in roles.items()}
    _parse_numbers(roles, known, table.delimiter, warn)
    rows = read_step_columns(roles, warn, observation_only, table.guessed)
    _warn_of_unused(roles, warn)

    features = known
    if Role.STATE in roles:
        features = None
        observations = _read_states(roles, table.guessed, warn)
    else:
        if features is None:
            if Role.OBSERVATION not in named:
                _drop_uninformative(roles, warn)
            features = _fit_features(roles[Role.OBSERVATION], table.guessed, warn)
        observations = [features.read(roles[Role.OBSERVATION], warn)]
        if Role.NEXT_OBSERVATION in roles:
            observations.append(features.read(roles[Role.NEXT_OBSERVATION], warn, any_gap=True))

    return replace(
        rows,
        observation=observations[0],
        next_observation=observations[1] if len(observations) > 1 else None,
        features=features,
        columns=describe_roles(roles),
        files=table.files,
    )


def read_step_columns(
    roles: Roles, warn: Warn, observation_only: np.ndarray | None = None, guessed_encoding: bool = False
) -> Rows:
    """Read all columns but the observation's. Those that turn out to hold times or masks get that role in `roles`."""

    def read_optional_ids(role: Role) -> np.ndarray | None:
        return read_ids(roles[role], warn, guessed_encoding)[0] if role in roles else None

    (action_column,) = roles[Role.ACTION]
    (action,) = read_ids([action_column], warn, guessed_encoding)
    episode = read_optional_ids(Role.EPISODE)
    step = read_optional_ids(Role.STEP)
    _refuse_real_numbers(action, action_column.name, "Only discrete actions are learned from a log: round it to a few.")
    if action.dtype.kind == "U":
        warn_of_spellings(np.unique(action).tolist(), action_column.name, warn)
    if step is not None and step.dtype.kind == "U":
        title = roles[Role.STEP][0].name
        raise InputError(f"its column {title} must hold whole numbers. Or set step to null in columns.")

    reward, *probability = read_numbers(roles[Role.REWARD] + roles.get(Role.ACTION_PROBABILITY, []), ",", warn)
    terminated, truncated, end_flag = _read_end_flags(roles, observation_only)
    order = find_row_order(roles, np.zeros(len(action), int) if episode is None else episode)
    return Rows(
        action=action,
        reward=reward,
        episode=episode,
        step=step,
        time=order.time,
        terminated=terminated,
        truncated=truncated,
        probability=probability[0] if probability else None,
        mask=_read_mask(roles, action),
        observation_only=observation_only,
        where=action_column.where,
        end_flag=end_flag,
        order_confirmed=order.confirmed,
        order_fault=order.fault,
    )


def _fill_observation_only_rows(roles: Roles) -> np.ndarray | None:
    """Return a mask [N] of the rows that only show an episode's last observation, or None if there are none.

    Their empty cells in `roles` are filled from a real step, so that the columns can be parsed. They are dropped later.
    """
    (action,) = roles[Role.ACTION]
    (reward,) = roles[Role.REWARD]
    no_action = find_missing(action)
    observation_only = no_action & find_missing(reward)

    # An action that is empty, and no word such as "none", may also come with a reward of 0.
    if no_action.any() and (action.cells is None or not all(isinstance(cell, str) for cell in action.cells)):
        empty_action = np.isin(action.texts, ("", "nan"))[action.codes]
        zero_reward = np.isin(reward.texts, ("0", "0.0"))[reward.codes]
        observation_only |= empty_action & zero_reward
    if not observation_only.any():
        return None

    first_real_step = np.argmin(observation_only)
    source_rows = np.where(observation_only, first_real_step, np.arange(len(observation_only)))
    for role in _ROLES_OF_A_STEP:
        if role in roles:
            roles[role] = [column.at(source_rows) for column in roles[role]]
    return observation_only


def _holds_vectors(column: Column) -> bool:
    """Return whether a column that is called the state holds lists of real numbers, which are no ids."""
    if infer_kind(column) is not ColumnKind.LISTS:
        return False
    if column.cells is not None and column.texts[0].startswith("["):
        return True
    has_fractions = re.search(r"\.\d*[1-9]", " ".join(column.texts[:100])) is not None
    return len(column.texts) > _MAX_MENU and has_fractions


def _parse_numbers(roles: Roles, known: Features | None, delimiter: str, warn: Warn) -> None:
    """Replace each column of numbers in `roles` by its parsed cells. One decimal mark serves the whole file."""
    observation = roles.get(Role.OBSERVATION, [])
    if known is not None and len(known.columns) != len(observation):
        raise InputError(f"the run's observation has the columns {', '.join(each.name for each in known.columns)}.")

    slots: list[tuple[Role, int]] = [(role, 0) for role in (Role.REWARD, Role.ACTION_PROBABILITY) if role in roles]
    slots_without_gaps = len(slots)
    for index, column in enumerate(observation):
        was_words_or_lists = known is not None and bool(known.columns[index].words or known.columns[index].size)
        if not was_words_or_lists and infer_kind(column) is ColumnKind.NUMBERS:
            slots += [(role, index) for role in (Role.OBSERVATION, Role.NEXT_OBSERVATION) if role in roles]

    columns = [roles[role][index] for role, index in slots]
    parsed = read_numbers(columns, delimiter, warn, gaps_from=slots_without_gaps)
    for (role, index), column, numbers in zip(slots, columns, parsed, strict=True):
        roles[role][index] = Column(column.name, column.where, numbers)


def _refuse_real_numbers(ids: np.ndarray, title: str, advice: str) -> None:
    """Refuse a column of ids that holds real numbers. Those are read as words when they come as text."""
    if ids.dtype.kind != "U":
        return
    distinct = np.unique(ids).tolist()
    count = len(distinct)
    fractions = [text for text in distinct if _REAL_NUMBER.fullmatch(text)]
    mostly_fractions = 2 * len(fractions) > count
    seldom_repeat = len(ids) < max(5, count / 4) * count
    if count > _MAX_MENU and mostly_fractions and seldom_repeat:
        raise InputError(
            f"its column {title} holds {count:,} real numbers, such as {fractions[0]}, and no ids. {advice}"
        )


def _read_end_flags(
    roles: Roles, observation_only: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None, EndFlag]:
    """Return `terminated` [N] and `truncated` [N], each if the log has it, and what kind of flag marks ends."""
    terminated = None
    truncated = None
    if Role.TERMINATED in roles:
        terminated = _read_flag_column(roles[Role.TERMINATED][0], observation_only)
    if Role.TRUNCATED in roles:
        truncated = _read_flag_column(roles[Role.TRUNCATED][0], observation_only)

    if terminated is None:
        return None, truncated, EndFlag.NONE
    if normalize_title(roles[Role.TERMINATED][0].name) not in ("done", "dones"):
        return terminated, truncated, EndFlag.TERMINATED
    # A column `done` is set at a time limit too, and only `truncated` tells those from real ends.
    if truncated is None:
        return terminated, None, EndFlag.DONE
    return terminated & ~truncated, truncated, EndFlag.TERMINATED


def _read_flag_column(column: Column, observation_only: np.ndarray | None) -> np.ndarray:
    """Return a column's flags [N]. A row that only shows an observation may leave its flag empty, for false."""
    if observation_only is None:
        return read_flags(column)
    given = ~observation_only | ~find_missing(column)
    source_rows = np.where(given, np.arange(len(given)), np.argmax(given))
    return given & read_flags(column.at(source_rows))


def _read_mask(roles: Roles, action: np.ndarray) -> np.ndarray | None:
    """Return the action masks [N, flags], from a list of flags in each cell or from a column for each action.

    Columns are matched to actions by the ids in their titles, or else are taken in the order of the ids.
    """
    is_assigned = Role.ACTION_MASK in roles
    columns = roles[Role.ACTION_MASK] if is_assigned else roles.get(Role.MAYBE_MASK, [])
    if not columns:
        return None

    parts = []
    for column in columns:
        flags = _read_flag_lists(column, len(action))
        if flags is None:
            if is_assigned or "action" in column.name.lower():
                raise InputError(f"its column {column.name} must hold true or false, or a list of them, in every row.")
            return None
        parts.append(flags)
    mask = np.hstack(parts)
    if mask.shape[1] < 2 and not is_assigned:
        return None

    roles[Role.ACTION_MASK] = columns
    if len(columns) == 1:
        drop_from_observation(roles, columns[0])

    action_ids = np.unique(action).astype(str).tolist()
    title_ids = [MASK_TITLE.sub(r"\1", column.name) for column in columns]
    if set(action_ids) <= set(title_ids):
        return mask[:, [title_ids.index(name) for name in action_ids]]
    return mask


def _read_flag_lists(column: Column, rows: int) -> np.ndarray | None:
    """Return a column's flags [rows, flags in a cell], or None unless every cell holds equally many flags."""
    if column.cells is not None and column.cells.dtype.kind in "iubf" and np.isin(column.cells, (0, 1)).all():
        return column.cells.reshape(rows, -1) == 1

    cells = []
    for text in column.texts:
        plain_text = re.sub(r"np\.(int\d+)?|_", "", text).lower()  # NumPy prints np.True_ and np.int64(1)
        words = re.findall(r"[\w.]+", plain_text)
        if not all(_FLAG.fullmatch(word) for word in words):
            return None
        cells.append([word.startswith(("1", "t")) for word in words])
    if len({len(cell) for cell in cells}) > 1:
        return None
    return np.array(cells, bool)[column.codes]


def _warn_of_unused(roles: Roles, warn: Warn) -> None:
    """Warn of the columns that are left over, unless they have turned out to hold times or masks."""
    used = [column.name for role in (Role.TIME, Role.ACTION_MASK) for column in roles.get(role, ())]
    unused = [column.name for column in roles[Role.UNUSED] if column.name not in used]
    if unused:
        warn(f"these columns are not used: {', '.join(unused)}. To use them, name the observation's with --columns.")


def _read_states(roles: Roles, guessed_encoding: bool, warn: Warn) -> list[np.ndarray]:
    """Return the ids [N] of the states, and those of the next states if there are any. Several columns make one id."""
    # A column is read together with its next one, so that both get ids of one type.
    column_pairs = zip(*current_and_next(roles, Role.STATE), strict=True)
    ids_by_column = [read_ids(columns, warn, guessed_encoding) for columns in column_pairs]
    for column, ids in zip(roles[Role.STATE], ids_by_column, strict=True):
        _refuse_real_numbers(ids[0], column.name, "For numbers, pass it as the observation with --columns.")

    if len(ids_by_column) == 1:
        return ids_by_column[0]
    return [join_ids(parts) for parts in zip(*ids_by_column, strict=True)]


def _drop_uninformative(roles: Roles, warn: Warn) -> None:
    """Drop the observation's columns that would tell nothing about later rows, with a warning for each."""
    for column in roles[Role.OBSERVATION][::-1]:
        fault = _why_uninformative(column)
        if fault is None:
            continue
        if len(roles[Role.OBSERVATION]) == 1:
            raise InputError(f"its column {column.name} {fault}, and there is no other. {COLUMNS_ADVICE}")
        warn(f"the column {column.name!r} {fault}, so it is left out. To use it, name the observation's.")
        drop_from_observation(roles, column)


def _why_uninformative(column: Column) -> str | None:
    """Return why a column of words or dates would tell nothing about later rows, or None if it may tell something."""
    if infer_kind(column) not in (ColumnKind.WORDS, ColumnKind.DATES):
        return None
    if len(column.texts) == 1:
        return "holds one word throughout"
    if parse_times([text for text in column.texts[:KIND_SAMPLE_SIZE] if not MISSING_CELL.fullmatch(text)]):
        return "holds times"

    top_counts = np.sort(np.bincount(column.codes))[::-1][:MAX_WORDS]
    rows_with_common_words = top_counts[top_counts > 1].sum()
    if len(column.texts) > _MAX_MENU and 2 * rows_with_common_words < len(column.codes):
        return f"holds {len(column.texts):,} different words"
    return None


def _fit_features(columns: list[Column], guessed_encoding: bool, warn: Warn) -> Features:
    """Fit the encoding of the observation's columns as numbers, and warn of words that may have been misread."""
    features = Features([Feature.fit(column, warn) for column in columns])
    for feature in features.categorical:
        if guessed_encoding:
            warn_of_encoding(feature.words, warn)
        warn_of_spellings(feature.words, feature.name, warn)
    return features
