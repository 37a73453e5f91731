"""A log as arrays, the way d3rlpy's users hold them."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from varq_torch.offline.log import Rows
from varq_torch.support.errors import InputError, suggestion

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
_ENDS = ("terminals", "timeouts", "dones", "episode_starts", "episodes")
_MAY_MATTER = re.compile(r"done|term|trunc|time.?(out|limit)|mask|valid|legal|last|end|start|reset|episode")
_NO_AMOUNTS = ", since amounts are not learned from a log"
_EXACT = 2**53  # float64 holds every whole number up to this


def as_ids(name: str, where: Callable[[int], str], *columns: np.ndarray) -> list[np.ndarray]:
    """Whole numbers, or else words, alike in all the columns. Numbers beyond int64 become words, digit for digit."""
    read = [_ids(column, name, where) for column in columns]
    words = any(each.dtype.kind == "U" for each in read)
    return [each.astype(str) if words else each for each in read]


def _ids(values: np.ndarray, name: str, where: Callable[[int], str]) -> np.ndarray:
    if values.dtype == object:
        whole = all(isinstance(each, int | np.integer) for each in values)
        if whole and not -(2**63) <= int(min(values)) <= int(max(values)) < 2**63:
            return values.astype(str)
        values = values.astype(np.int64) if whole else np.array(values.tolist())
    if values.dtype.kind == "f":
        most = _EXACT if values.dtype == np.float64 else 2 ** (np.finfo(values.dtype).nmant + 1)
        for good, fault in (
            (values == np.round(values), "must be a whole number or a word" + _NO_AMOUNTS * ("action" in name)),
            (np.abs(values) <= most, f"has lost digits as {values.dtype}. Keep such ids as integers or text"),
        ):
            if not good.all():
                row = int(np.argmin(good))
                raise InputError(f"{where(row)}: {name} {fault}; got {values[row]}.")
    large = values.dtype == np.uint64 and values.max(initial=0) >= 2**63
    return values.astype(np.int64 if values.dtype.kind in "iubf" and not large else str)


def as_flags(values: np.ndarray, name: str, where: Callable[[int], str]) -> np.ndarray:
    if not (good := ((values == 0) | (values == 1)).reshape(len(values), -1).all(axis=1)).all():
        row = int(np.argmin(good))
        raise InputError(f"{where(row)}: {name} is neither true nor false; got {values[row]}.")
    return values.astype(bool)


def read_array_rows(arrays: Mapping[str, Any], warn: Callable[[str], None], ids: bool = True) -> Rows:
    """An episode stops at a row that is terminal or timed out. With `ids`, one column of whole numbers holds ids."""
    given, where = _flattened(_by_key(arrays, warn)), "row {}".format
    if missing := [name for name in ("observations", "actions", "rewards") if name not in given]:
        raise InputError(f"it lacks {' and '.join(missing)}, and holds {sorted(map(str, arrays))}.")
    if not (count := len(np.atleast_1d(given["rewards"]))):
        raise InputError("it holds no steps.")
    for name, array in given.items():
        if array.shape[:1] != (count,) or (not name.endswith(("observations", "masks")) and array.size != count):
            hint = " Only one discrete action a step is learned from a log." * (name == "actions")
            raise InputError(f"{name} has the shape {list(array.shape)}, for {count} steps.{hint}")
        words = array.size == count and name.endswith(("observations", "actions", "episodes"))
        if array.dtype.kind not in "iubf" and not words:
            raise InputError(f"{name} must hold numbers; got {array.dtype}.")
    seen = [given[name] for name in ("observations", "next_observations") if name in given]
    if seen[0].shape != seen[-1].shape:
        raise InputError("next_observations must have the shape of observations.")
    if ids and seen[0].size == count:
        whole = all(each.dtype.kind != "f" or (each == np.round(each)).all() for each in seen)
        seen = as_ids("observations", where, *map(np.ravel, seen)) if whole else [each.reshape(-1, 1) for each in seen]
    flags = {name: as_flags(given[name].ravel(), name, where) for name in _ENDS[:4] if name in given}
    terminated, truncated, done = (flags.get(name) for name in _ENDS[:3])
    stops = np.logical_or.reduce([np.zeros(count, bool), *(flags[name] for name in _ENDS[:3] if name in flags)])
    if done is not None and terminated is not None:
        truncated = stops & ~terminated
    elif done is not None:
        terminated = done if truncated is None else done & ~truncated
    episode: Any = np.cumsum(np.append(False, stops[:-1]) | flags.get("episode_starts", False))
    if seen[1:] and "episode_starts" not in flags:  # a replay buffer's rows may be in any order
        led = (seen[1][:-1] == seen[0][1:]).reshape(count - 1, seen[0][0].size).all(axis=1)[~stops[:-1]]
        near = seen[0].ndim > 1 and np.allclose(seen[1][:-1][~stops[:-1]], seen[0][1:][~stops[:-1]])
        episode = episode if near or led.sum() >= 0.9 * len(led) else None
    episode = episode if given.keys() & set(_ENDS) else None
    return Rows(
        as_ids("episodes", where, given["episodes"].ravel())[0] if "episodes" in given else episode,
        seen[0],
        as_ids("actions", where, given["actions"].ravel())[0],
        given["rewards"].ravel().astype(np.float64),
        where,
        {},
        seen[1] if seen[1:] else None,
        terminated,
        truncated,
        probability=given["action_probabilities"].ravel().astype(float) if "action_probabilities" in given else None,
        mask=as_flags(given["action_masks"].reshape(count, -1), "action_masks", where)
        if "action_masks" in given
        else None,
        done=done is not None and truncated is None,
    )


def _by_key(arrays: Mapping[str, Any], warn: Callable[[str], None]) -> dict[str, Any]:
    """The entries under their usual keys. One that might change what the others mean is never passed over."""
    usual = {other: name for name, others in _KEYS.items() for other in (name, *others.split())}
    found: dict[str, Any] = {}
    unused = []
    for key in sorted((key for key in arrays if arrays[key] is not None), key=lambda key: key not in _KEYS):
        name = usual.get(spelled := str(key).lower())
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
    try:
        rewards = given.get("rewards", ())
        nested = hasattr(rewards, "__len__") and (
            not isinstance(rewards, np.ndarray) or rewards.shape[1:] or rewards.dtype == object
        )
        nested = nested and all(np.ndim(each) for each in rewards) and any(len(each) > 1 for each in rewards)
        if not nested:
            return {name: _array(name, each) for name, each in given.items()}
        lengths, given = [len(each) for each in rewards], dict(given)
        if "observations" in given and [len(each) - 1 for each in given["observations"]] == lengths:
            given.setdefault("next_observations", [each[1:] for each in given["observations"]])
            given["observations"] = [each[:-1] for each in given["observations"]]
        if uneven := [name for name, episodes in given.items() if [len(each) for each in episodes] != lengths]:
            raise InputError(f"rewards is a list of episodes, and those of {uneven[0]} have other lengths.")
        joined = {name: _array(name, [step for each in episodes for step in each]) for name, episodes in given.items()}
        return {"episodes": np.repeat(np.arange(len(lengths)), lengths)} | joined
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"each entry must be an array with a row for each step, or a list of episodes: {error}"
        ) from None


def _array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Mapping):
        raise InputError(f"{name} is a dictionary. Put its parts side by side, or pass a frame.")
    array = np.asarray(values)
    rounded = isinstance(values, list) and array.dtype.kind == "f" and all(isinstance(each, int) for each in values)
    return np.array(values, object) if rounded else array  # NumPy rounds a mix of int64 and uint64
