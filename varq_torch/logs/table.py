"""A log with named columns: a CSV file, or a pandas frame."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from varq_torch.csvs.columns import Layout, candidates, places_of, plain_title, read_columns
from varq_torch.csvs.ids import read_ids
from varq_torch.csvs.numbers import read_flags, read_numbers
from varq_torch.csvs.text import read_lines
from varq_torch.logs.arrays import as_flags, as_ids
from varq_torch.logs.log import Rows
from varq_torch.logs.times import MAYBE_TIME, SURELY_TIME, directions, one_reading, readings
from varq_torch.support.errors import InputError, check_choice, suggestion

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
_SEVERAL = ("observation", "next_observation", "action_mask")
_MASK = re.compile(r"(?i)(?:action[ _]?)?mask(?:[ _.\[]+|(?=\d)|$)(.*?)\]?")
_FEW_AMOUNTS = 20  # so many fractions can be a menu of choices
_ADVICE = (
    "Name the columns episode, action (one, and discrete), reward, and state or the observation's; or use --columns."
)
_WORDS = "Turn words into numbers, as pandas.get_dummies does, or name the observation's columns with --columns."


class _Table(Protocol):
    """Columns by their place, read as what they hold."""

    def ids(self, *places: int) -> list[np.ndarray]: ...
    def numbers(self, *places: int) -> list[np.ndarray]: ...
    def flags(self, place: int) -> np.ndarray: ...
    def texts(self, place: int) -> tuple[list[str], np.ndarray]:
        """Each distinct text, and each row's position among them."""

    def where(self, row: int) -> str: ...


def read_csv_rows(path: Path, named: dict[str, Any], warn: Callable[[str], None]) -> Rows:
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

    class File:
        def ids(self, *places: int) -> list[np.ndarray]:
            ids, positions = read_ids([columns[str(place)] for place in places], warn, guessed)
            return [ids[each] for each in positions]

        def numbers(self, *places: int) -> list[np.ndarray]:
            return read_numbers([columns[str(place)] for place in places], delimiter, warn)

        def flags(self, place: int) -> np.ndarray:
            return read_flags(columns[str(place)])

        def texts(self, place: int) -> tuple[list[str], np.ndarray]:
            return columns[str(place)].texts, columns[str(place)].codes

        def where(self, row: int) -> str:
            return f"line {lines[row]}"

    lines = next(iter(columns.values())).lines
    return _rows(File(), roles, header, warn)


def read_frame_rows(frame: Any, named: dict[str, Any], warn: Callable[[str], None]) -> Rows:
    layout = _layout(named)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if any(candidates(list(map(str, levels)), role, layout) for role in layout.needed):  # such as (episode, step)
        frame = frame.reset_index(levels)
    header = [str(title) for title in frame.columns]
    if missing := [name for name in layout.needed if not candidates(header, name, layout)]:
        raise InputError(f"it lacks {' and '.join(missing)}. {_ADVICE}")

    class Frame:
        def values(self, place: int) -> np.ndarray:
            if (absent := (column := frame.iloc[:, place]).isna().to_numpy()).any():
                raise InputError(f"{self.where(int(np.argmax(absent)))}: {header[place]} is a missing value.")
            return column.to_numpy()

        def ids(self, *places: int) -> list[np.ndarray]:
            return as_ids(header[places[0]], self.where, *map(self.values, places))

        def numbers(self, *places: int) -> list[np.ndarray]:
            return [self.number(place) for place in places]

        def number(self, place: int) -> np.ndarray:
            values = self.values(place)
            try:
                return np.array(values.tolist() if values.dtype == object else values, np.float64)
            except (TypeError, ValueError) as error:
                raise InputError(f"its column {header[place]} must hold numbers: {error}. {_WORDS}") from None

        def flags(self, place: int) -> np.ndarray:
            return as_flags(self.values(place), header[place], self.where)

        def texts(self, place: int) -> tuple[list[str], np.ndarray]:
            texts, codes = np.unique(np.array(list(map(str, frame.iloc[:, place].tolist()))), return_inverse=True)
            return texts.tolist(), codes

        def where(self, row: int) -> str:
            return f"row {frame.index[row]}"

    roles = _roles(header, named, 1)
    if "step" not in roles and "time" not in named and frame.index.dtype.kind == "M":  # the times are its index
        frame = frame.copy(deep=False)
        frame.insert(len(header), frame.index.name or "index", frame.index, allow_duplicates=True)
        roles["time"], header = [len(header)], [*header, str(frame.columns[-1])]
    return _rows(Frame(), roles, header, warn)


def _layout(named: dict[str, Any]) -> Layout:
    """A column that the user has named is looked for by that name alone."""
    for role, titles in named.items():
        check_choice("A key of columns", role, ROLES)
        several = role in _SEVERAL and isinstance(titles, list | tuple)
        if not all(isinstance(title, str) for title in (titles if several else [titles])) and titles is not None:
            raise InputError(f"columns must give a column's name for {role}; got {titles!r}.")
    needed = [plain_title(named.get(name) or name) for name in ("episode", "action", "reward")]
    return Layout(dict.fromkeys(needed, "") | _NAMES, tuple(needed), _ADVICE)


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
    if "state" in roles:
        roles["unused"] = left
    else:
        by_title = {plain[place]: place for place in left}
        twins = {
            title: by_title.get(f"next{title}", by_title.get(f"{title}next")) if title else None for title in plain
        }
        roles.setdefault("observation", [place for place in left if place not in twins.values()])
        if not roles["observation"]:
            raise InputError(f"it has no column for the observation. {_ADVICE}")
        following: list[Any] = [twins[plain[place]] for place in roles["observation"]]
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


def _rows(table: _Table, roles: dict[str, list[int]], header: Sequence[str], warn: Callable[[str], None]) -> Rows:
    (episode,), (action,) = table.ids(*roles["episode"]), table.ids(*roles["action"])
    _check_ids(action, header[roles["action"][0]], "Only discrete actions are learned from a log: round it to a few.")
    time, mask = _time(table, roles, header, episode, warn), _mask(table, roles, header, action)
    serving = {*roles.get("time", ()), *roles.get("action_mask", ())}
    if unused := [header[place] for place in roles["unused"] if place not in serving]:
        warn(f"these columns are not used: {', '.join(unused)}. To use them, name the observation's with --columns.")
    numeric = [role for role in ("reward", "action_probability", "observation", "next_observation") if role in roles]
    numbers = iter(table.numbers(*(place for role in numeric for place in roles[role])))  # one decimal mark serves all
    read: dict[str, Any] = {role: [next(numbers) for _ in roles[role]] for role in numeric}
    if "state" in roles:
        observation, *following = table.ids(*roles["state"], *roles.get("next_state", ()))
        _check_ids(observation, header[roles["state"][0]], "For numbers, pass it as the observation with --columns.")
    else:
        observation, *following = (np.column_stack(read[role]) for role in numeric if role.endswith("observation"))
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
        read["reward"][0],
        table.where,
        {role: each if role in _SEVERAL else each[0] for role, each in titles.items()},
        following[0] if following else None,
        terminated=terminated,
        truncated=truncated,
        step=step,
        probability=read.get("action_probability", [None])[0],
        mask=mask,
        time=time,
        done=done and truncated is None,
    )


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
    table: _Table, roles: dict[str, list[int]], header: Sequence[str], episode: np.ndarray, warn: Callable[[str], None]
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


def _mask(table: _Table, roles: dict[str, list[int]], header: Sequence[str], action: np.ndarray) -> np.ndarray | None:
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
