"""This module reads a log from a dictionary of arrays, as D4RL and replay buffers have them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from varq_torch.datafiles.cells import read_flags, read_ids
from varq_torch.datafiles.table import Column, Warn
from varq_torch.offline.facts import NamedColumns
from varq_torch.offline.reading.columns import read_step_columns
from varq_torch.offline.reading.roles import Role, Roles, as_titles
from varq_torch.offline.reading.rows import Rows
from varq_torch.support.errors import InputError, suggestion

# An entry of the user's dictionary is an array or a list, with an item for each step or for each episode.
Entry: TypeAlias = Any

# Each usual key, and the other keys that stand for it.
_SYNONYMS = {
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
_USUAL_KEY = {synonym: key for key, synonyms in _SYNONYMS.items() for synonym in (key, *synonyms.split())}

# These entries are read as a table's columns are.
_ROLE_OF_KEY = {
    "actions": Role.ACTION,
    "rewards": Role.REWARD,
    "terminals": Role.TERMINATED,
    "timeouts": Role.TRUNCATED,
    "episodes": Role.EPISODE,
    "action_probabilities": Role.ACTION_PROBABILITY,
    "action_masks": Role.ACTION_MASK,
}
# An episode stops at a row in which one of these is true.
_STOP_KEYS = ("terminals", "timeouts", "dones")
_BOUNDARY_KEYS = (*_STOP_KEYS, "episode_starts", "episodes")
_TIME_KEYS = ("step", "steps", "timestep", "timesteps", "timestamp", "timestamps", "date")
# An unknown key with one of these in it might mark ends or masks.
_MEANINGFUL_KEY = re.compile(r"done|term|trunc|time.?(out|limit)|mask|valid|legal|last|end|start|reset|episode")


def holds_arrays(mapping: Mapping[str, object], named: NamedColumns) -> bool:
    """Return whether a dictionary holds a log's arrays, and not a table's columns.

    It does if it has a key for whole observations, unless it has all the columns that the user has `named`.
    """
    titles = [title for entry in named.values() for title in as_titles(entry)]
    if titles and all(title in mapping for title in titles):
        return False
    return any(_USUAL_KEY.get(str(key).lower()) == "observations" for key in mapping)


def read_array_rows(data: Mapping[str, Entry], warn: Warn, may_be_ids: bool = True) -> Rows:
    """Read the rows of a dictionary. With `may_be_ids`, observations of one whole number each are discrete states."""
    times = [Column.of(key, data[key]) for key in _TIME_KEYS if key in data]
    entries = _under_usual_keys({key: entry for key, entry in data.items() if key not in _TIME_KEYS}, warn)
    try:
        arrays = _to_step_arrays(entries)
    except (TypeError, ValueError) as error:
        raise InputError(f"{error} Each entry has a row for each step, or is a list of episodes.") from None

    missing = [key for key in ("observations", "actions", "rewards") if key not in arrays]
    if missing:
        raise InputError(f"it lacks {' and '.join(missing)}, and holds {sorted(map(str, data))}.")
    count = _count_steps(arrays)
    columns = {key: Column.of(key, array.ravel() if array.size == count else array) for key, array in arrays.items()}
    observations = _read_observations(arrays, columns, may_be_ids, warn)

    roles: Roles = {role: [columns[key]] for key, role in _ROLE_OF_KEY.items() if key in columns}
    if "dones" in columns:
        roles.setdefault(Role.TERMINATED, [columns["dones"]])
    if "episodes" in columns:  # a key for the step or the time then puts their rows in order
        roles[Role.MAYBE_TIME] = [replace(time, name="timestamp") for time in times if time.cells.shape == (count,)]

    rows = replace(
        read_step_columns(roles, warn),
        observation=observations[0],
        next_observation=observations[1] if len(observations) > 1 else None,
    )
    return _split_at_flags(rows, columns)


def _under_usual_keys(data: Mapping[str, Entry], warn: Warn) -> dict[str, Entry]:
    """Return the entries under their usual keys. One that might change what the others mean is never passed over."""
    keys = [key for key in data if data[key] is not None]
    keys.sort(key=lambda key: key not in _SYNONYMS)  # a usual key goes before its synonyms

    entries: dict[str, Entry] = {}
    unused = []
    for key in keys:
        usual_key = _USUAL_KEY.get(str(key).lower())
        if usual_key is not None and usual_key not in entries:
            entries[usual_key] = data[key]
        elif usual_key in _BOUNDARY_KEYS and not np.array_equal(entries[usual_key], data[key]):
            raise InputError(f"{key!r} is another name for {usual_key}, and they differ. Keep one.")
        elif usual_key is None and _may_matter(str(key).lower()):
            raise InputError(f"the key {key!r} is unknown. Remove it, or name it one of {', '.join(_SYNONYMS)}.")
        else:
            unused.append(str(key))
    if unused:
        warn(f"these keys are not used: {', '.join(unused)}.")
    return entries


def _may_matter(key: str) -> bool:
    """Return whether an unknown key might mark ends or masks, or is a usual one misspelled."""
    if "/" in key:  # D4RL keeps its extras under keys such as infos/qpos
        return False
    return bool(_MEANINGFUL_KEY.search(key) or suggestion(key, _SYNONYMS, 0.8))


def _to_step_arrays(entries: dict[str, Entry]) -> dict[str, np.ndarray]:
    """Return arrays with a row for each step, also from lists of episodes, which may hold a last observation more."""
    rewards = entries.get("rewards", ())
    is_nested = hasattr(rewards, "__len__") and all(np.ndim(item) for item in rewards)
    if not is_nested or all(len(item) <= 1 for item in rewards):  # a shape of [N, 1] is one of steps
        return {key: _to_array(key, entry) for key, entry in entries.items()}

    lengths = [len(episode) for episode in rewards]
    if "observations" in entries and [len(episode) - 1 for episode in entries["observations"]] == lengths:
        entries.setdefault("next_observations", [episode[1:] for episode in entries["observations"]])
        entries["observations"] = [episode[:-1] for episode in entries["observations"]]
    for key, episodes in entries.items():
        if [len(episode) for episode in episodes] != lengths:
            raise InputError(f"rewards is a list of episodes, and those of {key} have other lengths.")

    arrays = {"episodes": np.repeat(np.arange(len(lengths)), lengths)}
    for key, episodes in entries.items():
        arrays[key] = _to_array(key, [step for episode in episodes for step in episode])
    return arrays


def _to_array(key: str, entry: Entry) -> np.ndarray:
    """Convert an entry to an array. A list of scalars is read as a column is, which keeps large ids exact."""
    if isinstance(entry, Mapping):
        raise InputError(f"{key} is a dictionary. Put its parts side by side, or pass a frame.")
    if isinstance(entry, list) and entry and not np.ndim(entry[0]):
        return Column.of(key, entry).cells
    return np.asarray(entry)


def _count_steps(arrays: dict[str, np.ndarray]) -> int:
    """Return the number of steps, after checking that every array has a row of the right shape for each."""
    count = len(np.atleast_1d(arrays["rewards"]))
    if not count:
        raise InputError("it holds no steps.")
    for key, array in arrays.items():
        has_vectors = array.size != count
        may_have_vectors = key in ("observations", "next_observations", "action_masks")
        if array.shape[:1] != (count,) or (has_vectors and not may_have_vectors):
            hint = " Only one discrete action a step is learned from a log." if key == "actions" else ""
            raise InputError(f"{key} has the shape {list(array.shape)}, for {count} steps.{hint}")
        if has_vectors and array.dtype.kind not in "iubf":
            raise InputError(f"{key} must hold numbers; got {array.dtype}.")
    return count


def _read_observations(
    arrays: dict[str, np.ndarray], columns: dict[str, Column], may_be_ids: bool, warn: Warn
) -> list[np.ndarray]:
    """Return the observations, and the next ones if there are any: ids [N], or numbers [N, ...]."""
    keys = [key for key in ("observations", "next_observations") if key in arrays]
    observations = [arrays[key] for key in keys]
    if observations[0].shape != observations[-1].shape:
        raise InputError("next_observations must have the shape of observations.")
    are_scalars = observations[0].size == len(observations[0])
    if not (may_be_ids and are_scalars):
        return observations

    scalars = [columns[key].cells for key in keys]
    has_fractions = any(cells.dtype.kind == "f" and (cells != np.round(cells)).any() for cells in scalars)
    if has_fractions:
        return [cells[:, None] for cells in scalars]
    return read_ids([columns[key] for key in keys], warn)


def _split_at_flags(rows: Rows, columns: dict[str, Column]) -> Rows:
    """Return the rows with the episodes that the flags mark out, unless they have episodes or are out of order."""
    flags = {key: read_flags(columns[key]) for key in (*_STOP_KEYS, "episode_starts") if key in columns}
    stops = np.zeros(len(rows.reward), bool)
    for key in _STOP_KEYS:
        if key in flags:
            stops |= flags[key]
    if "dones" in flags and "terminals" in flags:
        rows = replace(rows, truncated=stops & ~flags["terminals"])

    if rows.episode is not None or not flags:
        return rows
    starts = np.append(False, stops[:-1])
    if "episode_starts" in flags:
        starts |= flags["episode_starts"]
    elif not _seem_in_order(rows, stops):
        return rows
    return replace(rows, episode=np.cumsum(starts))


def _seem_in_order(rows: Rows, stops: np.ndarray) -> bool:
    """Return False if the next observations show that the rows are shuffled, as a replay buffer's may be."""
    if rows.next_observation is None:
        return True
    goes_on = ~stops[:-1]
    expected = rows.next_observation[:-1][goes_on]
    found = rows.observation[1:][goes_on]
    matches = (expected == found).reshape(len(found), rows.observation[0].size).all(axis=1)
    if matches.sum() >= 0.9 * len(matches):
        return True
    return found.ndim > 1 and bool(np.allclose(expected, found))
