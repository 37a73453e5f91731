"""A log as arrays, the way d3rlpy's users hold them; and a Minari data set."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.logs.log import Rows
from varq_torch.support.errors import InputError

_NEEDED = ("observations", "actions", "rewards", "terminals")
_OPTIONAL = ("timeouts", "next_observations", "action_probabilities")


def as_ids(values: np.ndarray, name: str, where: Callable[[int], str]) -> np.ndarray:
    """Whole numbers or words."""
    values = np.array(values.tolist()) if values.dtype == object else values
    if values.dtype.kind == "f" and not (whole := values == np.round(values)).all():
        row = int(np.argmin(whole))
        raise InputError(f"{where(row)}: {name} must be a whole number or a word; got {values[row]}.")
    return values.astype(np.int64 if values.dtype.kind in "iubf" else str)


def as_flags(values: np.ndarray, name: str, where: Callable[[int], str]) -> np.ndarray:
    if not (good := (values == 0) | (values == 1)).all():
        row = int(np.argmin(good))
        raise InputError(f"{where(row)}: {name} is neither true nor false; got {values[row]}.")
    return values.astype(bool)


def read_array_rows(arrays: Mapping[str, Any], where: Callable[[int], str] = "row {}".format) -> Rows:
    """An episode ends at a row that is terminal or timed out."""
    if missing := [name for name in _NEEDED if name not in arrays]:
        raise InputError(f"it lacks {' and '.join(missing)}, and holds {sorted(arrays)}.")
    given = {name: np.asarray(arrays[name]) for name in (*_NEEDED, *_OPTIONAL) if arrays.get(name) is not None}
    count = len(np.atleast_1d(given["rewards"]))
    for name, array in given.items():
        if array.shape[:1] != (count,) or (not name.endswith("observations") and array.size != count):
            raise InputError(f"{name} has the shape {list(array.shape)}, for {count} steps. Actions must be discrete.")
        if array.dtype.kind not in "iubf" and not (array.size == count and name.endswith(("observations", "actions"))):
            raise InputError(f"{name} must hold numbers; got {array.dtype}.")
    observations = [given[name] for name in ("observations", "next_observations") if name in given]
    if observations[0].shape != observations[-1].shape:
        raise InputError("next_observations must have the shape of observations.")
    if observations[0].size == count:  # one column holds ids, unless it has fractions
        together = np.concatenate(observations).ravel()
        whole = together.dtype.kind != "f" or (together == np.round(together)).all()
        observations = np.split(as_ids(together, "", where) if whole else together[:, None], len(observations))
    terminated, truncated = (
        as_flags(given.get(name, np.zeros(count)).ravel(), name, where) for name in ("terminals", "timeouts")
    )
    probability = given["action_probabilities"].ravel().astype(float) if "action_probabilities" in given else None
    return Rows(
        np.cumsum(np.append(0, terminated | truncated))[:-1],
        observations[0],
        as_ids(given["actions"].ravel(), "actions", where),
        given["rewards"].ravel().astype(np.float64),
        where,
        {},
        observations[1] if observations[1:] else None,
        terminated,
        truncated,
        probability=probability,
    )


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
        if not {"observation_space", "action_space"} <= json.loads((folder / "metadata.json").read_bytes()).keys():
            raise InputError("it does not state its spaces. Load it with Minari yourself, and pass that as data=.")
        return minari.MinariDataset(folder)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"it is no Minari data set on this machine: {error}") from None


def read_minari_rows(dataset: Any) -> Rows:
    parts: dict[str, list[np.ndarray]] = {name: [] for name in (*_NEEDED, *_OPTIONAL[:2])}
    for episode in dataset.iterate_episodes():
        seen, last = _flat(episode.observations), np.arange(len(episode.rewards)) == len(episode.rewards) - 1
        columns = seen[:-1], episode.actions, episode.rewards, episode.terminations, last, seen[1:]
        for part, column in zip(parts.values(), columns, strict=True):
            part.append(np.asarray(column))
    if not parts["rewards"]:
        raise InputError("it holds no episodes.")
    return read_array_rows({name: np.concatenate(part) for name, part in parts.items()})


def _flat(observations: Any) -> np.ndarray:
    """The parts of a Dict or Tuple side by side."""
    if not isinstance(observations, dict | tuple):
        return np.asarray(observations)
    parts = [observations[key] for key in sorted(observations)] if isinstance(observations, dict) else observations
    return np.column_stack([(flat := _flat(part)).reshape(len(flat), -1) for part in parts])
