"""A log with named columns: which of them is what."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.offline.features import kind_of, read_features, useless
from varq_torch.offline.log import Rows
from varq_torch.offline.tables import File, Frame, Table
from varq_torch.spaces.features import Features
from varq_torch.spaces.rows import joined_ids
from varq_torch.support.errors import InputError, check_choice, suggestion
from varq_torch.tables.header import Layout, candidates, places_of, plain_title, read_columns
from varq_torch.tables.ids import warn_of_spellings
from varq_torch.tables.text import read_lines
from varq_torch.tables.times import MAYBE_TIME, SURELY_TIME, directions, one_reading, readings

_NAMES = {
    "episode": "episodes episodeid ep trajectory trajectoryid traj",
    "action": "actions a actionid idaction",
    "reward": "rewards r",
    "state": "states s stateid idstate idstatefrom",
    "nextstate": "statenext s' sp snext nextstateid idstateto",
    "terminated": "terminal terminals termination terminations done",
    "truncated": "timeout timeouts truncation truncations",
    "step": "steps t timestep stepnumber stepid",
    "actionprobability": "actionprob actionprobabilities propensity probability prob pscore",
}
ROLES = ("episode", "action", "reward", "state", "next_state", "observation", "next_observation", "terminated",
         "truncated", "step", "time", "action_probability", "action_mask")  # fmt: skip
_LISTS = ("observation", "next_observation", "action_mask")
_SEVERAL = (*_LISTS, "state", "next_state")
_MASK = re.compile(r"(?i)(?:action[ _]?)?mask(?:[ _.\[]+|(?=\d)|$)(.*?)\]?")
_FEW_AMOUNTS = 20  # so many fractions can be a menu of choices
_ADVICE = (
    "Name the columns action (one, and discrete), reward, state or the observation's, and episode if there is one; or "
    "use --columns."
)


def read_csv_rows(path: Path, named: dict[str, Any], known: Features | None, warn: Callable[[str], None]) -> Rows:
    roles: dict[str, list[int]] = {}
    header: list[str] = []

    def choose(titles: list[str], line: int) -> dict[str, int]:
        header[:] = [title.strip() for title in titles]
        roles.update(_roles(header, named, line))
        wanted = (places for role, places in roles.items() if role != "unused")
        return {str(place): place for places in wanted for place in places}

    text, guessed = read_lines(path)
    columns, delimiter = read_columns(text, _layout(named), choose)
    del text
    return _rows(File(header, columns, delimiter, guessed, warn), roles, named, known, warn)


def read_frame_rows(frame: Any, named: dict[str, Any], known: Features | None, warn: Callable[[str], None]) -> Rows:
    layout = _layout(named)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if any(candidates(list(map(str, levels)), role, layout) for role in layout.needed + layout.likely):
        frame = frame.reset_index(levels)  # such as (episode, step)
    header = [str(title) for title in frame.columns]
    if missing := [name for name in layout.needed if not candidates(header, name, layout)]:
        raise InputError(f"it lacks {' and '.join(missing)}. {_ADVICE}")
    if not len(frame):
        raise InputError("it holds no steps.")
    roles = _roles(header, named, 1)
    if "step" not in roles and "time" not in named and frame.index.dtype.kind == "M":  # the times are its index
        frame = frame.copy(deep=False)
        frame.insert(len(header), frame.index.name or "index", frame.index, allow_duplicates=True)
        roles["time"], header = [len(header)], [*header, str(frame.columns[-1])]
    return _rows(Frame(header, frame), roles, named, known, warn)


def _layout(named: dict[str, Any]) -> Layout:
    """A column that the user has named is looked for by that name alone."""
    for role, titles in named.items():
        check_choice("A key of columns", role, ROLES)
        several = role in _SEVERAL and isinstance(titles, list | tuple)
        if not all(isinstance(title, str) for title in (titles if several else [titles])) and titles is not None:
            raise InputError(f"columns must give a column's name for {role}; got {titles!r}.")
    episode, *needed = [plain_title(named.get(name) or name) for name in ("episode", "action", "reward")]
    return Layout(dict.fromkeys([episode, *needed], "") | _NAMES, tuple(needed), _ADVICE, (episode,))


def _roles(header: list[str], named: dict[str, Any], line: int) -> dict[str, list[int]]:
    """The places of each role's columns. Whatever is left over is the observation, or beside a state is "unused".

    A column of masks or times that the user has not named may serve in the observation as well.
    """
    plain, roles = [plain_title(title) for title in header], {}
    for role, titles in named.items():
        roles[role] = [
            _place(header, plain, title) for title in ([titles] if isinstance(titles, str) else titles or [])
        ]
    taken = {place for places in roles.values() for place in places}
    free = ["" if place in taken else title for place, title in enumerate(header)]
    own = {role.replace("_", ""): role for role in ROLES if role not in named}
    if "observation" in named:
        own = {name: role for name, role in own.items() if not name.endswith("state")}
    found = places_of(free, line, Layout({name: _NAMES[name] for name in own if name in _NAMES}, (), _ADVICE))
    roles = {role: places for role, places in roles.items() if places} | {own[name]: [found[name]] for name in found}
    if "state" not in roles:
        roles.pop("next_state", None)
    taken = {place for places in roles.values() for place in places}
    numbering = [bool(re.fullmatch(r"unnamed: \d+|index|", title.lower())) for title in header]  # a frame's index
    left = [place for place in range(len(header)) if place not in taken and not numbering[place]]
    if "action_mask" not in named and (masks := [place for place in left if _MASK.fullmatch(header[place])]):
        roles["maybe_mask"] = masks
    if "time" not in named and "step" not in roles:
        likely = (place for form in (SURELY_TIME, MAYBE_TIME) for place in left if form.fullmatch(plain[place]))
        roles["maybe_time"] = list(likely)
    by_title = {plain[place]: place for place in left}
    twins = {title: by_title.get(f"next{title}", by_title.get(f"{title}next")) if title else None for title in plain}
    if "state" in roles:
        following: list[Any] = [twins[plain[place]] for place in roles["state"]]
        if "next_state" not in {*named, *roles} and None not in following:
            roles["next_state"] = following
        if len(roles.get("next_state", following)) != len(following):
            raise InputError("next_state needs a column for each of the state's.")
        roles["unused"] = [place for place in left if place not in roles.get("next_state", ())]
    else:
        roles.setdefault("observation", [place for place in left if place not in twins.values()])
        if not roles["observation"]:
            raise InputError(f"it has no column for the observation. {_ADVICE}")
        following = [twins[plain[place]] for place in roles["observation"]]
        if "next_observation" not in named and None not in following:
            roles["next_observation"] = following
        if len(roles.get("next_observation", following)) != len(following):
            raise InputError("next_observation needs a column for each of the observation's.")
        used = {*roles["observation"], *roles.get("next_observation", ())}
        roles["unused"] = [] if "observation" in named else [place for place in left if place not in used]
    return roles


def _place(header: list[str], plain: list[str], title: str) -> int:
    if title not in header and plain_title(title) not in plain:
        raise InputError(f"it has no column {title!r}.{suggestion(title, header)}")
    return header.index(title) if title in header else plain.index(plain_title(title))


def _rows(
    table: Table,
    roles: dict[str, list[int]],
    named: dict[str, Any],
    known: Features | None,
    warn: Callable[[str], None],
) -> Rows:
    header, (action,) = table.header, table.ids(*roles["action"])
    episode = table.ids(*roles["episode"])[0] if "episode" in roles else None
    _check_ids(action, header[roles["action"][0]], "Only discrete actions are learned from a log: round it to a few.")
    warn_of_spellings(np.unique(action).tolist() if action.dtype.kind == "U" else (), header[roles["action"][0]], warn)
    time = _time(table, roles, header, np.zeros(len(action), int) if episode is None else episode, warn)
    mask = _mask(table, roles, header, action)
    serving = {*roles.get("time", ()), *roles.get("action_mask", ())}
    if unused := [header[place] for place in roles["unused"] if place not in serving]:
        warn(f"these columns are not used: {', '.join(unused)}. To use them, name the observation's with --columns.")
    if len(roles.get("state", ())) == 1 and _holds_readings(table, *roles["state"]):
        roles |= {
            role.replace("state", "observation"): roles.pop(role) for role in ("state", "next_state") if role in roles
        }
    numeric, features = [place for role in ("reward", "action_probability") for place in roles.get(role, ())], None
    if "state" in roles:
        numbers, (observation, *following) = table.numbers(numeric, ()), _states(table, roles)
    else:
        sides = [roles[role] for role in ("observation", "next_observation") if role in roles]
        if "observation" not in named:
            _leave_out_useless(table, sides, warn)
        features, (observation, *following), numbers = read_features(table, sides, numeric, known, warn)
    step = table.ids(*roles["step"])[0] if "step" in roles else None
    if step is not None and step.dtype.kind == "U":
        raise InputError(
            f"its column {header[roles['step'][0]]} must hold whole numbers. Or pass columns={{'step': None}}."
        )
    terminated, truncated = (
        table.flags(*roles[role]) if role in roles else None for role in ("terminated", "truncated")
    )
    done = "terminated" in roles and plain_title(header[roles["terminated"][0]]) == "done"
    if done and terminated is not None and truncated is not None:
        terminated = terminated & ~truncated  # done is set at a time limit too
    titles = {role: [header[place] for place in roles[role]] for role in ROLES if role in roles}
    return Rows(
        episode,
        observation,
        action,
        numbers[0],
        table.where,
        {role: each if role in _LISTS or each[1:] else each[0] for role, each in titles.items()},
        following[0] if following else None,
        terminated=terminated,
        truncated=truncated,
        step=step,
        probability=numbers[1] if numbers[1:] else None,
        mask=mask,
        time=time,
        done=done and truncated is None,
        features=features,
    )


def _states(table: Table, roles: dict[str, list[int]]) -> list[np.ndarray]:
    """The states' ids, and the next states' if it has them."""
    parts = []
    for places in zip(*(roles[role] for role in ("state", "next_state") if role in roles), strict=True):
        parts.append(ids := table.ids(*places))
        _check_ids(ids[0], table.header[places[0]], "For numbers, pass it as the observation with --columns.")
    return [joined_ids(side) if side[1:] else side[0] for side in zip(*parts, strict=True)]


def _holds_readings(table: Table, place: int) -> bool:
    """Whether a column called the state holds lists of real numbers, which are no ids."""
    if kind_of(table, place) != "lists":
        return False
    texts = table.texts(place)[0]
    return (isinstance(table, Frame) and texts[0][0] == "[") or (
        len(texts) > _FEW_AMOUNTS and bool(re.search(r"\.\d*[1-9]", " ".join(texts[:100])))
    )


def _leave_out_useless(table: Table, sides: list[list[int]], warn: Callable[[str], None]) -> None:
    for number, place in reversed(list(enumerate(sides[0]))):
        if fault := useless(table, place):
            if len(sides[0]) == 1:
                raise InputError(f"its column {table.header[place]} {fault}, and there is no other. {_ADVICE}")
            warn(f"the column {table.header[place]!r} {fault}, so it is left out. To use it, name the observation's.")
            for side in sides:
                del side[number]


def _check_ids(ids: np.ndarray, title: str, advice: str) -> None:
    """In a CSV file, fractions are read as words."""
    if ids.dtype.kind == "U" and len(distinct := np.unique(ids)) > _FEW_AMOUNTS:
        fractions = [
            each for each in distinct.tolist() if re.fullmatch(r"[-+−]?(\d*[.,]\d+|[\d.,]+[eE][-+]?\d+)", each)
        ]
        if 2 * len(fractions) > len(distinct) and len(ids) < max(5, len(distinct) / 4) * len(distinct):
            raise InputError(
                f"its column {title} holds {len(distinct):,} real numbers, such as {fractions[0]}, and no ids. {advice}"
            )


def _time(
    table: Table, roles: dict[str, list[int]], header: Sequence[str], episode: np.ndarray, warn: Callable[[str], None]
) -> np.ndarray | None:
    """The times that put the rows in order, if a column holds them. It then takes that role."""
    for place in roles.get("time") or roles.get("maybe_time") or []:
        (texts, codes), title = table.texts(place), header[place]
        sure = "time" in roles or SURELY_TIME.fullmatch(plain_title(title))
        if not (found := [each[codes] for each in readings(texts)]):
            if "time" in roles:
                raise InputError(f"its column {title} holds no times. Write them as numbers, or as 2024-01-31 17:00.")
            if sure:
                warn(f"its column {title} cannot be read as times, so rows are taken in the file's order.")
            continue
        time, words = one_reading(title, found, episode), not re.fullmatch(r"[-+\d.e]+", texts[0])
        if sure or (words and plain_title(title) == "time"):
            roles["time"] = [place]
            if words and place in roles.get("observation", ()) and len(roles["observation"]) > 1:
                roles["observation"].remove(place)
            return time
        if directions(time, episode) == (False, True):
            raise InputError(
                f"its column {title} falls in every episode. If the newest rows come first, pass "
                f'--columns \'{{"time": "{title}"}}\'; if it counts down, --columns \'{{"time": null}}\'.'
            )
        if directions(time, episode) == (True, False):
            break
    return None


def _mask(table: Table, roles: dict[str, list[int]], header: Sequence[str], action: np.ndarray) -> np.ndarray | None:
    """From a list of flags in each cell, or from a column for each action: by its id, or else in the ids' order."""
    places = roles.get("action_mask") or roles.get("maybe_mask")
    if not places:
        return None
    parts = []
    for place in places:
        texts, codes = table.texts(place)
        cells = [re.findall(r"[\w.]+", re.sub(r"np\.(int\d+)?|_", "", text).lower()) for text in texts]
        if len(set(map(len, cells))) > 1 or not all(
            re.fullmatch(r"[01](\.0*)?|true|false", each) for cell in cells for each in cell
        ):
            if "action_mask" in roles or "action" in header[place].lower():
                raise InputError(
                    f"its column {header[place]} must hold true or false, or a list of them, in every row."
                )
            return None
        parts.append(np.array([[each[0] in "1t" for each in cell] for cell in cells], bool)[codes])
    mask, ids = np.hstack(parts), np.unique(action).astype(str).tolist()
    if mask.shape[1] < 2 and "action_mask" not in roles:
        return None
    roles["action_mask"] = places
    if len(places) == 1 and places[0] in roles.get("observation", ()):
        roles["observation"].remove(places[0])
    suffixes = [match[1] if (match := _MASK.fullmatch(header[place])) else header[place] for place in places]
    return mask[:, [suffixes.index(each) for each in ids]] if set(ids) <= set(suffixes) else mask
