"""From a table, arrays or a Minari data set to a log. docs/reference/logs.md lists what is accepted."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from varq_torch.datafiles.cells import read_flags, read_ids
from varq_torch.datafiles.table import Column, Table, Tell, read_parquet, read_table, table_of
from varq_torch.offline.columns import layout_of, read_rows, rows_of
from varq_torch.offline.episodes import with_episodes
from varq_torch.offline.log import Log, Rows, make_log
from varq_torch.spaces.features import Features
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import check_space, unrounded
from varq_torch.support.errors import InputError, about, suggestion
from varq_torch.support.files import read_npz_arrays

_KEYS = {
    "observations": "observation obs states state",
    "actions": "action acts",
    "rewards": "reward rews",
    "terminals": "terminal terminated terminateds termination terminations is_terminal",
    "timeouts": "timeout truncated truncateds truncation truncations",
    "dones": "done is_last",
    "episode_starts": "episode_start is_first",
    "episodes": "episode episode_id episode_ids",
    "next_observations": "next_observation next_obs next_states next_state",
    "action_probabilities": "action_probability action_probs action_prob propensities propensity",
    "action_masks": "action_mask infos/action_mask",
}
_USUAL = {other: name for name, others in _KEYS.items() for other in (name, *others.split())}
_ROLES = {"actions": "action", "rewards": "reward", "terminals": "terminated", "timeouts": "truncated"}
_ENDS = ("terminals", "timeouts", "dones", "episode_starts", "episodes")
_CLOCKS = ("step", "steps", "timestep", "timesteps", "timestamp", "timestamps", "date")
_MAY_MATTER = re.compile(r"done|term|trunc|time.?(out|limit)|mask|valid|legal|last|end|start|reset|episode")
_LEAST_ROWS, _MOST_ROWS = 30, 100_000  # fewer match by chance, and more add nothing
_SAME, _NEARLY = 0.9999, 0.97  # correlations
_SAYS_LATER = re.compile(
    r"(?i)(next|future|fwd|forward|final)([^a-z]|$)|(next|future)(?-i:[A-Z])|.*[^a-z](next|fwd|lead\d*)$"
)


def read_log(
    data: Any, named: dict[str, Any] | None, known: Features | None = None, saved: dict[str, Any] | None = None
) -> tuple[str, Log, Rows]:
    """Its name, the log, and the rows that it was made from. With `known` features, they are read as an earlier log's.

    With the facts of a run that was `saved` in format 5 or before, it is read as it was then: a folder's files in the
    order of their names as text, and decimals as words.
    """
    named = named or {}
    is_path = isinstance(data, str | os.PathLike)
    with about(os.fspath(data) if is_path else "the log") as warn:
        source = _opened(data, named, bool(saved), warn)

        def read(features: Features | None) -> tuple[Rows, Log]:
            rows = source
            if isinstance(rows, Table):
                rows = read_rows(_decimals_as_words(rows) if saved else rows, named, features, warn)
            elif named and not (known or "state" in named):
                raise InputError("--columns is for a CSV file or a frame, or names the keys of a dictionary.")
            rows = with_episodes(rows, warn, bool(saved and saved.get("loose")))
            return rows, make_log(rows)

        rows, log = read(known)
        if rows.features and not known and "observation" not in named:
            (leaks, doubts) = leaks_in(rows, log, warn)
            offered = rows.features.columns
            if leaks:
                rows, log = read(Features([each for each in offered if each.name not in leaks]))
                rows = replace(rows, offered=[each.name for each in offered])
            rows = replace(rows, leaks=tuple(doubts))
    return Path(data).name if is_path else "log", log, rows


def _opened(data: Any, named: dict[str, Any], by_text: bool, warn: Tell) -> Table | Rows:
    """A table; or rows at once, where the form itself says what is what."""
    layout = layout_of(named)
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if _is_parquet(path):
            return read_parquet(path, by_text)
        if path.is_file() and path.suffix.lower() != ".npz":
            return read_table(path, layout)
        if path.is_file():
            data = read_npz_arrays(path)
        elif path.is_dir() or (path.stem.rpartition("-v")[2].isdigit() and not path.suffix):
            data = open_minari(path if path.is_dir() else os.fspath(data))
        else:
            raise InputError("there is no such file.")
    if hasattr(data, "iterate_episodes"):
        return read_minari_rows(data, warn)
    return read_array_rows(data, warn) if isinstance(data, Mapping) and holds_arrays(data, named) else table_of(data)


def _is_parquet(path: Path) -> bool:
    if path.is_dir():
        return any(path.rglob("*.parquet"))
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PAR1"
    return False


def _decimals_as_words(table: Table) -> Table:
    columns = list(table.columns)
    for place, column in enumerate(columns):
        if column.cells is not None and all(isinstance(cell, Decimal) for cell in column.cells):
            columns[place] = replace(column, cells=column.cells.astype(str))
    return replace(table, columns=columns)


_ROLES |= {"episodes": "episode", "action_probabilities": "action_probability", "action_masks": "action_mask"}


def holds_arrays(mapping: Mapping[str, Any], named: dict[str, Any]) -> bool:
    """Whether it has a key for whole observations, and lacks what is `named`. Otherwise it is a table's columns."""
    titles = [title for each in named.values() if each for title in ([each] if isinstance(each, str) else each)]
    if titles and all(title in mapping for title in titles):
        return False
    return any(_USUAL.get(str(key).lower()) == "observations" for key in mapping)


def read_array_rows(arrays: Mapping[str, Any], warn: Tell, ids: bool = True) -> Rows:
    """An episode stops at a row that is terminal or timed out. With `ids`, one column of whole numbers holds ids."""
    clocks = [Column.of(key, arrays[key]) for key in _CLOCKS if key in arrays]
    entries = _by_key({key: each for key, each in arrays.items() if key not in _CLOCKS}, warn)
    try:
        given = _flattened(entries)
    except (TypeError, ValueError) as error:
        raise InputError(f"{error} Each entry has a row for each step, or is a list of episodes.") from None
    missing = [name for name in ("observations", "actions", "rewards") if name not in given]
    if missing:
        raise InputError(f"it lacks {' and '.join(missing)}, and holds {sorted(map(str, arrays))}.")
    count = len(np.atleast_1d(given["rewards"]))
    if not count:
        raise InputError("it holds no steps.")
    for name, array in given.items():
        if array.shape[:1] != (count,) or (not name.endswith(("observations", "masks")) and array.size != count):
            hint = " Only one discrete action a step is learned from a log." if name == "actions" else ""
            raise InputError(f"{name} has the shape {list(array.shape)}, for {count} steps.{hint}")
        if array.dtype.kind not in "iubf" and array.size != count:
            raise InputError(f"{name} must hold numbers; got {array.dtype}.")
    columns = {name: Column.of(name, array.ravel() if array.size == count else array) for name, array in given.items()}
    sides = [name for name in ("observations", "next_observations") if name in given]
    seen = [given[name] for name in sides]
    if seen[0].shape != seen[-1].shape:
        raise InputError("next_observations must have the shape of observations.")
    if ids and seen[0].size == count:
        seen = [columns[name].cells for name in sides]
        whole = all(each.dtype.kind != "f" or (each == np.round(each)).all() for each in seen)
        seen = read_ids([columns[name] for name in sides], warn) if whole else [each[:, None] for each in seen]
    roles = {role: [columns[name]] for name, role in _ROLES.items() if name in given}
    if "dones" in given:
        roles.setdefault("terminated", [columns["dones"]])
    if "episodes" in given:  # a key for the step or the time then puts their rows in order
        roles["maybe_time"] = [replace(each, name="timestamp") for each in clocks if each.cells.shape == (count,)]
    rows = replace(rows_of(roles, warn), observation=seen[0], next_observation=seen[1] if seen[1:] else None)
    flags = {name: read_flags(columns[name]) for name in _ENDS[:4] if name in given}
    stops = np.logical_or.reduce([np.zeros(count, bool), *(flags[name] for name in _ENDS[:3] if name in flags)])
    if "dones" in flags and "terminals" in flags:
        rows = replace(rows, truncated=stops & ~flags["terminals"])
    if rows.episode is None and ("episode_starts" in flags or (flags and (len(seen) == 1 or _in_order(seen, stops)))):
        return replace(rows, episode=np.cumsum(np.append(False, stops[:-1]) | flags.get("episode_starts", False)))
    return rows


def _in_order(seen: list[np.ndarray], stops: np.ndarray) -> bool:
    """A replay buffer's rows may be in any order, which its next observations show."""
    later = seen[1][:-1][~stops[:-1]]
    now = seen[0][1:][~stops[:-1]]
    led = (later == now).reshape(len(now), seen[0][0].size).all(axis=1)
    return bool(led.sum() >= 0.9 * len(led) or (now.ndim > 1 and np.allclose(later, now)))


def _by_key(arrays: Mapping[str, Any], warn: Tell) -> dict[str, Any]:
    """The entries under their usual keys. One that might change what the others mean is never passed over."""
    found: dict[str, Any] = {}
    unused = []
    for key in sorted((key for key in arrays if arrays[key] is not None), key=lambda key: key not in _KEYS):
        spelled = str(key).lower()
        name = _USUAL.get(spelled)
        if name and name not in found:
            found[name] = arrays[key]
        elif name in _ENDS and not np.array_equal(found[name], arrays[key]):
            raise InputError(f"{key!r} is another name for {name}, and they differ. Keep one.")
        elif not name and "/" not in spelled and (_MAY_MATTER.search(spelled) or suggestion(spelled, _KEYS, 0.8)):
            raise InputError(f"the key {key!r} is unknown. Remove it, or name it one of {', '.join(_KEYS)}.")
        else:
            unused.append(str(key))
    if unused:
        warn(f"these keys are not used: {', '.join(unused)}.")
    return found


def _flattened(given: dict[str, Any]) -> dict[str, np.ndarray]:
    """Arrays with a row for each step, also from lists of episodes. Those may hold a last observation more."""
    rewards = given.get("rewards", ())
    flat = not hasattr(rewards, "__len__") or not all(np.ndim(each) for each in rewards)
    if flat or all(len(each) <= 1 for each in rewards):
        return {name: _array(name, each) for name, each in given.items()}
    lengths = [len(each) for each in rewards]
    if "observations" in given and [len(each) - 1 for each in given["observations"]] == lengths:
        given.setdefault("next_observations", [each[1:] for each in given["observations"]])
        given["observations"] = [each[:-1] for each in given["observations"]]
    for name, episodes in given.items():
        if [len(each) for each in episodes] != lengths:
            raise InputError(f"rewards is a list of episodes, and those of {name} have other lengths.")
    joined = {name: _array(name, [step for each in episodes for step in each]) for name, episodes in given.items()}
    return {"episodes": np.repeat(np.arange(len(lengths)), lengths)} | joined


def _array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Mapping):
        raise InputError(f"{name} is a dictionary. Put its parts side by side, or pass a frame.")
    flat = isinstance(values, list) and values and not np.ndim(values[0])
    return Column.of(name, values).cells if flat else np.asarray(values)


def open_minari(name: str | Path) -> Any:
    """A data set on this machine, by its id or its folder. Nothing is downloaded."""
    try:
        import minari
        from minari.storage.datasets_root_dir import get_dataset_path
    except ImportError:
        raise InputError("reading it needs Minari. Install this package with its extra, minari.") from None
    folder = name if isinstance(name, Path) else Path(get_dataset_path(name))
    folder = folder / "data" if (folder / "data").is_dir() else folder
    try:
        # Without its spaces Minari would make the environment that the file names, which runs code.
        if {"observation_space", "action_space"} <= json.loads((folder / "metadata.json").read_bytes()).keys():
            return minari.MinariDataset(folder)
    except (OSError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"it is no Minari data set on this machine: {error}") from None
    raise InputError("it does not state its spaces. Load it with Minari yourself, and pass that as data=.")


def read_minari_rows(dataset: Any, warn: Tell) -> Rows:
    """Observations are flattened by the set's own space, as its environment's are."""
    space = dataset.observation_space
    if not isinstance(dataset.action_space, spaces.Discrete):
        raise InputError(f"its actions are {dataset.action_space}, and only Discrete ones are learned from a log.")
    check_space(space)
    interface = Interface.of(space, dataset.action_space)
    parts = dict[str, list[Any]]()
    for episode in dataset.iterate_episodes():
        seen = episode.observations if isinstance(space, spaces.Discrete) else unrounded(space, episode.observations)
        columns = {"observations": seen[:-1], "next_observations": seen[1:], "actions": episode.actions}
        columns |= {"rewards": episode.rewards, "terminals": episode.terminations}
        given = [interface.mask_in(episode.observations), (episode.infos or {}).get("action_mask")]
        masks = [np.asarray(mask, bool)[: len(episode.rewards)] for mask in given if mask is not None]
        if masks:
            columns["action_masks"] = np.logical_and.reduce(masks)
        for name, column in (columns | {"timeouts": np.arange(len(seen) - 1) == len(seen) - 2}).items():
            parts.setdefault(name, []).append(np.asarray(column))
    if not parts:
        raise InputError("it holds no episodes.")
    arrays = {name: np.concatenate(part) for name, part in parts.items()}
    start = int(dataset.action_space.start)
    if start and "action_masks" in arrays:  # a log's masks have the ids played
        arrays["action_masks"] = arrays["action_masks"][:, np.unique(arrays["actions"]) - start]
    if isinstance(space, spaces.Discrete):
        return read_array_rows(arrays, warn)
    return replace(read_array_rows(arrays, warn, ids=False), space=space, mask_key=interface.mask_key)


def leaks_in(rows: Rows, log: Log, warn: Tell) -> tuple[set[str], list[str]]:
    """The columns that surely give later rewards away, and a doubt for each that only may."""
    assert rows.features
    names = rows.features.owners
    sure = dict[str, str]()
    doubts = dict[str, str]()
    sample = log.only(log.first[:-1] < _MOST_ROWS)
    later = _later_figures(sample) if len(sample.step) >= _LEAST_ROWS else {}
    for place, name in enumerate(names):
        column = sample.observation[:, place].astype(np.float64)
        if later and log.episodes > 1 and _counts_rows(rows.observation[:, place]):
            sure[name] = "only counts the rows"
        elif later and not _follows_from(column, sample.step):
            for what, figure in (later | _discounted(sample, column)).items():
                likeness = abs(np.corrcoef(column, figure)[0, 1])
                if likeness > _SAME and (len(np.unique(figure)) > 2 or np.allclose(column, figure)):
                    sure.setdefault(name, f"gives away {what}")
                elif likeness > _NEARLY or _follows_in_order(column, figure):
                    doubts.setdefault(name, f"may give away {what}")
        if _SAYS_LATER.match(name):
            doubts.setdefault(name, "may not be known before acting, to go by its name")
    if len(sure) == len(set(names)):
        sure, doubts = {}, doubts | sure
    advice = "If it is known before each action, name the observation's columns: --columns '{\"observation\": [...]}'."
    for name, fault in sure.items():
        warn(f"the column {name!r} {fault}, so it is left out. {advice}")
    return set(sure), [f"The column {name!r} {doubts[name]}. {advice}" for name in doubts if name not in sure]


def _later_figures(log: Log) -> dict[str, np.ndarray]:
    """For each step, what is known only after it. Whatever the step's number tells is no secret."""
    lengths = np.diff(log.first)
    sums = np.cumsum(log.reward)
    total = np.repeat(np.add.reduceat(log.reward, log.first[:-1]), lengths)
    length = np.repeat(lengths, lengths)
    so_far = sums - np.repeat((sums - log.reward)[log.first[:-1]], lengths)
    figures = {
        "the episode's total reward": total,
        "the step's own reward": log.reward,
        "the rewards still to come": total - so_far + log.reward,
        "the rewards after this step": total - so_far,
        "the rewards up to and with this step": so_far,
        "the episode's mean reward": total / length,
        "the episode's last reward": np.repeat(log.reward[log.last], lengths),
        "the next step's reward": np.roll(log.reward, -1) * ~log.last,
        "the episode's length": length,
        "the steps until the episode stops": length - log.step,
    }
    scale = np.abs(log.reward).max() or 1.0
    rounded = {what: np.round(figure / scale, 9) * scale for what, figure in figures.items()}
    return {what: figure for what, figure in rounded.items() if not _follows_from(figure, log.step)}


def _discounted(log: Log, column: np.ndarray) -> dict[str, np.ndarray]:
    """If the column is the rewards to come under some discount, its next entry tells that discount."""
    following = np.roll(column, -1) * ~log.last
    gamma = (column - log.reward) @ following / (following @ following or 1)
    figure = log.reward + gamma * following
    exact = gamma > 0 and np.abs(figure - column).max() < 1e-3 * log.reward.std()
    return {"the discounted rewards still to come": figure} if exact else {}


def _counts_rows(column: np.ndarray) -> bool:
    """Whole numbers that rise evenly through the file, or did before it was shuffled or had some rows dropped."""
    gaps = np.diff(np.sort(column))
    in_order = (np.diff(column) > 0).all() or (np.diff(column) < 0).all()
    return bool((column == np.round(column)).all() and gaps.min() > 0 and (in_order or np.ptp(gaps) == 0))


def _follows_from(column: np.ndarray, step: np.ndarray) -> bool:
    by_step = np.zeros(step.max() + 1)
    by_step[step] = column
    return bool((by_step[step] == column).all())


def _follows_in_order(column: np.ndarray, figure: np.ndarray) -> bool:
    """Whether the column is a rising or falling function of the figure, such as its sign or its rank."""
    order = np.argsort(figure, kind="stable")
    changes = np.diff(column[order])
    tied = np.diff(figure[order]) == 0
    rare = np.count_nonzero(column != np.median(column)) < 5
    return bool(not rare and not changes[tied].any() and ((changes >= 0).all() or (changes <= 0).all()))
