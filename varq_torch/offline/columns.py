"""A log with named columns: which of them is what."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from varq_torch.datafiles.cells import (
    GAP,
    gaps_in,
    read_flags,
    read_ids,
    read_numbers,
    readings,
    warn_of_encoding,
    warn_of_spellings,
)
from varq_torch.datafiles.table import Column, Layout, Table, Tell, is_timed, places_of, plain_title
from varq_torch.offline.log import Rows, moves
from varq_torch.spaces.features import MOST_WORDS, SAMPLE, Feature, Features, joined_ids, kind_of
from varq_torch.support.errors import InputError, check_choice, suggestion

Roles = dict[str, list[Column]]
_NAMES = {
    "episode": "episodes episodeid ep trajectory trajectoryid traj",
    "action": "actions a actionid idaction",
    "reward": "rewards r",
    "state": "states s stateid idstate idstatefrom",
    "next_state": "statenext s' sp snext nextstateid idstateto",
    "terminated": "terminal terminals termination terminations done",
    "truncated": "timeout timeouts truncation truncations",
    "step": "steps t timestep stepnumber stepid",
    "action_probability": "actionprob actionprobabilities propensity probability prob pscore",
}
ROLES = ("episode", "action", "reward", "state", "next_state", "observation", "next_observation", "terminated",
         "truncated", "step", "time", "action_probability", "action_mask")  # fmt: skip
_LISTS = ("observation", "next_observation", "action_mask")
_SEVERAL = (*_LISTS, "state", "next_state")
_MASK = re.compile(r"(?i)^(?:action[ _]?)?mask(?:[ _.\[]+|(?=\d)|$)(.*?)\]?$")
_SURELY_TIME = re.compile(
    r"(event|decision|log|trade|created)?(timestamp|datetime|date)(utc|ms|ns|s)?|ts|(created|logged|recorded)(at|on)"
    r"|(event|decision|log|unix)time"
)
_MAYBE_TIME = re.compile(r"time|day|week|month|quarter|year|period|hour|tick|round|turn|seq(uence)?|.*(date|timestamp)")
_NUMBERING = re.compile(r"(?i)unnamed: \d+|index|__\w*index\w*__|")  # what is left of a frame's index
_OF_A_STEP = ("action", "reward", "action_probability", "action_mask", "maybe_mask", "next_state", "next_observation")
_FLAGS = ("terminated", "truncated")
_FEW_AMOUNTS = 20  # so many fractions can be a menu of choices
_ADVICE = (
    "Name the columns action (one, and discrete), reward, state or the observation's, and episode if there is one; or "
    "use --columns."
)


def layout_of(named: dict[str, Any]) -> Layout:
    """A column that the user has named is looked for by that name alone."""
    for role, titles in named.items():
        check_choice("A key of columns", role, ROLES)
        several = role in _SEVERAL and isinstance(titles, list | tuple)
        if not all(isinstance(title, str) for title in (titles if several else [titles])) and titles is not None:
            raise InputError(f"columns must give a column's name for {role}; got {titles!r}.")
    episode, *needed = [plain_title(named.get(name) or name) for name in ("episode", "action", "reward")]
    return Layout(dict.fromkeys([episode, *needed], "") | _NAMES, tuple(needed), _ADVICE, (episode,))


def read_rows(table: Table, named: dict[str, Any], known: Features | None, warn: Tell) -> Rows:
    """With `known` features, the observation has their columns, and is read as theirs was."""
    roles = _roles(table, named, known)
    closing = _closing_rows(roles)
    if len(roles.get("state", ())) == 1 and _holds_readings(*roles["state"]):
        roles = {role.replace("state", "observation"): columns for role, columns in roles.items()}
    _parse_numbers(roles, known, table.delimiter, warn)
    rows = rows_of(roles, warn, closing, table.guessed)
    features = None
    serving = [column.name for role in ("time", "action_mask") for column in roles.get(role, ())]
    unused = [column.name for column in roles["unused"] if column.name not in serving]
    if unused:
        warn(f"these columns are not used: {', '.join(unused)}. To use them, name the observation's with --columns.")
    if "state" in roles:
        parts = [read_ids(columns, warn, table.guessed) for columns in zip(*_sides(roles, "state"), strict=True)]
        for column, part in zip(roles["state"], parts, strict=True):
            _check_ids(part[0], column.name, "For numbers, pass it as the observation with --columns.")
        seen = [joined_ids(side) if side[1:] else side[0] for side in zip(*parts, strict=True)]
    else:
        for column in () if known or "observation" in named else roles["observation"][::-1]:
            fault = _useless(column)
            if fault and len(roles["observation"]) == 1:
                raise InputError(f"its column {column.name} {fault}, and there is no other. {_ADVICE}")
            if fault:
                warn(f"the column {column.name!r} {fault}, so it is left out. To use it, name the observation's.")
                _leave_out(roles, column)
        now, *later = _sides(roles, "observation")
        features = known or Features([Feature.fitted(column, warn) for column in now])
        for feature in () if known else features.worded:
            warn_of_encoding(feature.words if table.guessed else (), warn)
            warn_of_spellings(feature.words, feature.name, warn)
        seen = [features.read(now, warn), *(features.read(side, warn, any_gap=True) for side in later)]
    for role in filter(roles.__contains__, ROLES):
        titles = [column.name for column in roles[role]]
        rows.columns[role] = titles if role in _LISTS or titles[1:] else titles[0]
    following = seen[1] if seen[1:] else None
    return replace(rows, observation=seen[0], next_observation=following, features=features, files=table.files)


def rows_of(roles: Roles, warn: Tell, closing: np.ndarray | None = None, guessed: bool = False) -> Rows:
    """All that the columns say, but for the observation."""
    ids = {role: read_ids(roles[role], warn, guessed)[0] for role in ("action", "episode", "step") if role in roles}
    action = ids["action"]
    title = roles["action"][0].name
    _check_ids(action, title, "Only discrete actions are learned from a log: round it to a few.")
    warn_of_spellings(np.unique(action).tolist() if action.dtype.kind == "U" else (), title, warn)
    if "step" in ids and ids["step"].dtype.kind == "U":
        raise InputError(f"its column {roles['step'][0].name} must hold whole numbers. Or set step to null in columns.")
    reward, *chance = read_numbers(roles["reward"] + roles.get("action_probability", []), ",", warn)
    flags: dict[str, Any] = {role: _flags(roles[role][0], closing) for role in _FLAGS if role in roles}
    flag = "terminated" if "terminated" in roles else None
    if flag and plain_title(roles[flag][0].name) in ("done", "dones"):  # it is set at a time limit too
        flags[flag] &= np.logical_not(flags.get("truncated", False))
        flag = flag if "truncated" in flags else "done"
    time, unclear = _time(roles, ids.get("episode", np.zeros(len(action), int)))
    rows = Rows(ids.get("episode"), action, reward, roles["action"][0].where, {}, step=ids.get("step"), **flags)
    rows = replace(rows, probability=chance[0] if chance else None, mask=_mask(roles, action), flag=flag)
    return replace(rows, time=time, unclear=unclear, closing=closing)


def _roles(table: Table, named: dict[str, Any], known: Features | None) -> Roles:
    """Whatever is left over is the observation, or beside a state is "unused".

    A column of masks or times that the user has not named may serve in the observation as well.
    """
    roles: Roles = {}
    for role, titles in named.items():
        if titles:
            roles[role] = [_called(table, title) for title in ([titles] if isinstance(titles, str) else titles)]

    def free() -> list[Column]:
        return [column for column in table.columns if not any(column in columns for columns in roles.values())]

    numeric = known or "observation" in named
    sought = [role for role in _NAMES if role not in named and not (numeric and role.endswith("state"))]
    places = places_of([column.name for column in free()], table.heading, {role: _NAMES[role] for role in sought})
    roles |= {role: [free()[place]] for role, place in places.items()}
    missing = [role for role in ("action", "reward") if role not in roles]
    if missing:
        raise InputError(f"it lacks {' and '.join(missing)}. {_ADVICE}")
    if "state" not in roles:
        roles.pop("next_state", None)
    left = [column for column in free() if not _NUMBERING.fullmatch(column.name)]
    # An index level of dates puts the rows in order. One that differs in every row is a label, and may do no more.
    levels = table.columns[: table.levels]
    labels = [level for level in levels if len(level.texts) == len(level.codes) > 1]
    dates = [level for level in levels if level in free() and is_timed(level.cells)]
    if "step" not in named and "step" in roles and roles["step"][0] in labels:
        roles.setdefault("time", roles.pop("step"))
    if "time" not in named and not {"step", "time"} & roles.keys():
        forms = _SURELY_TIME, _MAYBE_TIME
        likely = [each for form in forms for each in left if form.fullmatch(plain_title(each.name))]
        roles |= {"time": dates[:1]} if dates else {"maybe_time": likely}
    if "action_mask" not in named:
        roles["maybe_mask"] = [column for column in left if _MASK.fullmatch(column.name)]
    by_title = {plain_title(column.name): column for column in left}

    def next_of(column: Column) -> Any:
        title = plain_title(column.name)
        return by_title.get(f"next{title}", by_title.get(f"{title}next")) if title else None

    kind = "state" if "state" in roles else "observation"
    spare = [*labels, *dates, *map(next_of, table.columns)]
    if known and kind not in roles:
        roles[kind] = [_called(table, feature.name) for feature in known.columns]
    if not roles.setdefault(kind, [column for column in left if column not in spare]):
        raise InputError(f"it has no column for the observation. {_ADVICE}")
    following = [next_of(column) for column in roles[kind]]
    if f"next_{kind}" not in named and None not in following:
        roles.setdefault(f"next_{kind}", following)
    if len(roles.get(f"next_{kind}", following)) != len(following):
        raise InputError(f"next_{kind} needs a column for each of the {kind}'s.")
    used = [column for side in _sides(roles, kind) for column in side]
    return roles | {"unused": [] if numeric else [column for column in left if column not in used]}


def _called(table: Table, title: str) -> Column:
    for spelled in (str, plain_title):
        for column in table.columns:
            if spelled(column.name) == spelled(title):
                return column
    raise InputError(f"it has no column {title!r}.{suggestion(title, [column.name for column in table.columns])}")


def _sides(roles: Roles, kind: str) -> list[list[Column]]:
    """The columns of the state or the observation, and those of the next one if there are any."""
    return [roles[role] for role in (kind, f"next_{kind}") if role in roles]


def _closing_rows(roles: Roles) -> np.ndarray | None:
    """The rows that only show an episode's last observation. Until they are dropped, they borrow a step's cells."""
    (action,) = roles["action"]
    (reward,) = roles["reward"]
    closing = gaps_in(action) & gaps_in(reward)
    if gaps_in(action).any() and (action.cells is None or not all(isinstance(cell, str) for cell in action.cells)):
        # An action that is empty, and no word such as "none", may also come with a reward of 0.
        closing |= np.isin(action.texts, ("", "nan"))[action.codes] & np.isin(reward.texts, ("0", "0.0"))[reward.codes]
    if not closing.any():
        return None
    rows = np.where(closing, np.argmin(closing), np.arange(len(closing)))
    roles |= {role: [column.at(rows) for column in roles[role]] for role in _OF_A_STEP if role in roles}
    return closing


def _flags(column: Column, closing: np.ndarray | None) -> np.ndarray:
    """A closing row may leave them empty."""
    if closing is None:
        return read_flags(column)
    given = ~closing | ~gaps_in(column)
    return given & read_flags(column.at(np.where(given, np.arange(len(given)), np.argmax(given))))


def _parse_numbers(roles: Roles, known: Features | None, delimiter: str, warn: Tell) -> None:
    """All the columns of numbers are parsed together, since one decimal mark serves a file."""
    places: list[tuple[str, int]] = [(role, 0) for role in ("reward", "action_probability") if role in roles]
    whole = len(places)
    if known and len(known.columns) != len(roles.get("observation", ())):
        raise InputError(f"the run's observation has the columns {', '.join(each.name for each in known.columns)}.")
    for place, column in enumerate(roles.get("observation", ())):
        feature = known.columns[place] if known else Feature("")
        if not (feature.words or feature.size) and kind_of(column) == "numbers":
            places += [(role, place) for role in ("observation", "next_observation") if role in roles]
    parsed = read_numbers([roles[role][place] for role, place in places], delimiter, warn, gaps_from=whole)
    for (role, place), numbers in zip(places, parsed, strict=True):
        roles[role][place] = Column(roles[role][place].name, roles[role][place].where, numbers)


def _holds_readings(column: Column) -> bool:
    """Whether a column called the state holds lists of real numbers, which are no ids."""
    if kind_of(column) != "lists":
        return False
    if column.cells is not None and column.texts[0].startswith("["):
        return True
    return len(column.texts) > _FEW_AMOUNTS and bool(re.search(r"\.\d*[1-9]", " ".join(column.texts[:100])))


def _leave_out(roles: Roles, column: Column) -> None:
    names = [each.name for each in roles.get("observation", ())]
    for side in _sides(roles, "observation") if column.name in names else ():
        del side[names.index(column.name)]


def _useless(column: Column) -> str | None:
    """Why a column would tell nothing of later rows."""
    if kind_of(column) not in ("words", "dates"):
        return None
    if len(column.texts) == 1:
        return "holds one word throughout"
    if readings([text for text in column.texts[:SAMPLE] if not GAP.fullmatch(text)]):
        return "holds times"
    counts = np.sort(np.bincount(column.codes))[::-1][:MOST_WORDS]
    rare = 2 * counts[counts > 1].sum() < len(column.codes) and len(column.texts) > 20
    return f"holds {len(column.texts):,} different words" if rare else None


def _check_ids(ids: np.ndarray, title: str, advice: str) -> None:
    """Fractions that come as text are read as words."""
    distinct = np.unique(ids).tolist() if ids.dtype.kind == "U" else []
    fractions = [each for each in distinct if re.fullmatch(r"[-+−]?(\d*[.,]\d+|[\d.,]+[eE][-+]?\d+)", each)]
    count = len(distinct)
    if 2 * len(fractions) > count > _FEW_AMOUNTS and len(ids) < max(5, count / 4) * count:
        raise InputError(
            f"its column {title} holds {count:,} real numbers, such as {fractions[0]}, and no ids. {advice}"
        )


def _time(roles: Roles, episode: np.ndarray) -> tuple[np.ndarray | None, str | None]:
    """The times that put the rows in order, if a column holds them. It then takes that role.

    Also what speaks against the rows' own order: "" if nothing does, and None if a column settles the order.
    """
    unclear = ""
    for column in roles.get("time") or roles.get("maybe_time") or []:
        title = column.name
        plain = plain_title(column.name)
        sure = "time" in roles or _SURELY_TIME.fullmatch(plain)
        found = [column.cells] if column.numeric else [each[column.codes] for each in readings(column.texts)]
        if not found or np.isnan(found[0]).any():
            if "time" in roles:
                raise InputError(f"its column {title} holds no times. Write them as numbers, or as 2024-01-31 17:00.")
            if sure:
                unclear = f"its column {title} cannot be read as times"
            continue
        # 01/02/2024 has two readings. Where they order the rows differently, one that runs with the file wins.
        if len({np.lexsort((each, episode)).tobytes() for each in found}) > 1:
            found = [each for each in found if not all(moves(each, episode)[:2])]
        if not found:
            raise InputError(f"its column {title} may have the day or the month first. Write dates as 2024-01-31.")
        words = kind_of(column) != "numbers"
        if sure or (words and plain == "time"):
            roles["time"] = [column]
            if words and len(roles.get("observation", ())) > 1:
                _leave_out(roles, column)
            return found[0], None
        rises, falls, stays = moves(found[0], episode)
        if falls and not rises:
            raise InputError(
                f"its column {title} falls in every episode. If the newest rows come first, pass "
                f'--columns \'{{"time": "{title}"}}\'; if it counts down, --columns \'{{"time": null}}\'.'
            )
        if rises and not falls:
            return None, "" if stays else None
        if 2 * falls > rises + stays:  # more often than an hour or a weekday starts again
            unclear = f"its column {title} rises and falls within episodes"
    return None, None if "step" in roles else unclear


def _mask(roles: Roles, action: np.ndarray) -> np.ndarray | None:
    """From a list of flags in each cell, or from a column for each action: by its id, or else in the ids' order."""
    columns = roles.get("action_mask") or roles.get("maybe_mask")
    parts = []
    if not columns:
        return None
    for column in columns:
        if column.cells is not None and column.cells.dtype.kind in "iubf" and np.isin(column.cells, (0, 1)).all():
            parts.append(column.cells.reshape(len(action), -1) == 1)
            continue
        cells = [re.findall(r"[\w.]+", re.sub(r"np\.(int\d+)?|_", "", text).lower()) for text in column.texts]
        flags = all(re.fullmatch(r"[01](\.0*)?|true|false", each) for cell in cells for each in cell)
        if len(set(map(len, cells))) > 1 or not flags:
            if "action_mask" in roles or "action" in column.name.lower():
                raise InputError(f"its column {column.name} must hold true or false, or a list of them, in every row.")
            return None
        parts.append(np.array([[each[0] in "1t" for each in cell] for cell in cells], bool)[column.codes])
    mask = np.hstack(parts)
    ids = np.unique(action).astype(str).tolist()
    if mask.shape[1] < 2 and "action_mask" not in roles:
        return None
    roles["action_mask"] = columns
    if len(columns) == 1:
        _leave_out(roles, columns[0])
    suffixes = [_MASK.sub(r"\1", each.name) for each in columns]
    return mask[:, [suffixes.index(each) for each in ids]] if set(ids) <= set(suffixes) else mask
