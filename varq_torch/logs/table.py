"""A log with named columns: a CSV file, or a pandas frame."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from varq_torch.logs.arrays import as_flags, as_ids
from varq_torch.logs.log import Rows
from varq_torch.mdp.csv.columns import Layout, candidates, places_of, plain_title, read_columns
from varq_torch.mdp.csv.ids import read_ids
from varq_torch.mdp.csv.numbers import read_flags, read_numbers
from varq_torch.mdp.csv.text import read_lines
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
         "truncated", "step", "action_probability")  # fmt: skip
_ADVICE = "Name the columns episode, action and reward, and state or the observation's; or say which with --columns."


class _Table(Protocol):
    """Columns by their place, read as what they hold."""

    def ids(self, *places: int) -> list[np.ndarray]: ...
    def numbers(self, *places: int) -> list[np.ndarray]: ...
    def flags(self, place: int) -> np.ndarray: ...
    def where(self, row: int) -> str: ...


def read_csv_rows(path: Path, named: dict[str, Any], warn: Callable[[str], None]) -> Rows:
    roles: dict[str, list[int]] = {}
    header: list[str] = []

    def choose(titles: list[str], line: int) -> dict[str, int]:
        header[:] = [title.strip() for title in titles]
        roles.update(_roles(header, named, line))
        return {str(place): place for places in roles.values() for place in places}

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

        def where(self, row: int) -> str:
            return f"line {lines[row]}"

    lines = next(iter(columns.values())).lines
    return _rows(File(), roles, header)


def read_frame_rows(frame: Any, named: dict[str, Any]) -> Rows:
    header, layout = [str(title) for title in frame.columns], _layout(named)
    if missing := [name for name in layout.needed if not candidates(header, name, layout)]:
        raise InputError(f"it lacks {' and '.join(missing)}. {_ADVICE}")

    class Frame:
        def values(self, place: int) -> np.ndarray:
            if (absent := (column := frame.iloc[:, place]).isna().to_numpy()).any():
                raise InputError(f"{self.where(int(np.argmax(absent)))}: {header[place]} is a missing value.")
            return column.to_numpy()

        def ids(self, *places: int) -> list[np.ndarray]:
            together = np.concatenate([self.values(place) for place in places])
            return np.split(as_ids(together, header[places[0]], lambda row: self.where(row % len(frame))), len(places))

        def numbers(self, *places: int) -> list[np.ndarray]:
            return [self.number(place) for place in places]

        def number(self, place: int) -> np.ndarray:
            values = self.values(place)
            try:
                return np.array(values.tolist() if values.dtype == object else values, np.float64)
            except (TypeError, ValueError) as error:
                raise InputError(f"its column {header[place]} must hold numbers: {error}. {_ADVICE}") from None

        def flags(self, place: int) -> np.ndarray:
            return as_flags(self.values(place), header[place], self.where)

        def where(self, row: int) -> str:
            return f"row {frame.index[row]}"

    return _rows(Frame(), _roles(header, named, 1), header)


def _layout(named: dict[str, Any]) -> Layout:
    """A column that the user has named is looked for by that name alone."""
    for role, titles in named.items():
        check_choice("A key of columns", role, ROLES)
        several = role.endswith("observation") and isinstance(titles, list | tuple)
        if not all(isinstance(title, str) for title in (titles if several else [titles])) and titles is not None:
            raise InputError(f"columns must give a column's name for {role}; got {titles!r}.")
    needed = [plain_title(named.get(name) or name) for name in ("episode", "action", "reward")]
    return Layout(dict.fromkeys(needed, "") | _NAMES, tuple(needed), _ADVICE)


def _roles(header: list[str], named: dict[str, Any], line: int) -> dict[str, list[int]]:
    """The places of each role's columns. Whatever is left over is the observation."""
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
    return roles


def _place(header: list[str], plain: list[str], title: str) -> int:
    if title not in header and plain_title(title) not in plain:
        raise InputError(f"it has no column {title!r}.{suggestion(title, header)}")
    return header.index(title) if title in header else plain.index(plain_title(title))


def _rows(table: _Table, roles: dict[str, list[int]], header: Sequence[str]) -> Rows:
    numeric = [role for role in ("reward", "action_probability", "observation", "next_observation") if role in roles]
    numbers = iter(table.numbers(*(place for role in numeric for place in roles[role])))  # one decimal mark serves all
    read: dict[str, Any] = {role: [next(numbers) for _ in roles[role]] for role in numeric}
    if "state" in roles:
        observation, *following = table.ids(*roles["state"], *roles.get("next_state", ()))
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
    if terminated is not None and truncated is not None and plain_title(header[roles["terminated"][0]]) == "done":
        terminated = terminated & ~truncated  # done is set at a time limit too
    titles = {role: [header[place] for place in roles[role]] for role in ROLES if role in roles}
    return Rows(
        table.ids(*roles["episode"])[0],
        observation,
        table.ids(*roles["action"])[0],
        read["reward"][0],
        table.where,
        {role: each if role.endswith("observation") else each[0] for role, each in titles.items()},
        following[0] if following else None,
        terminated=terminated,
        truncated=truncated,
        step=step,
        probability=read.get("action_probability", [None])[0],
    )
