"""A log as arrays, the way d3rlpy's users hold them."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from varq_torch.offline.log import Rows
from varq_torch.support.errors import InputError, suggestion
from varq_torch.tables.column import Column
from varq_torch.tables.ids import ids_of
from varq_torch.tables.numbers import read_flags, read_numbers
from varq_torch.tables.times import readings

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
    "steps": "step timesteps timestep timestamps timestamp dates date",
}
_USUAL = {other: name for name, others in _KEYS.items() for other in (name, *others.split())}
_ENDS = ("terminals", "timeouts", "dones", "episode_starts", "episodes")
_MAY_MATTER = re.compile(r"done|term|trunc|time.?(out|limit)|mask|valid|legal|last|end|start|reset|episode")


def holds_arrays(mapping: Mapping[str, Any], named: dict[str, Any]) -> bool:
    """Whether it has a key for whole observations, and lacks what is `named`. Otherwise it is a table's columns."""
    titles = [title for each in named.values() if each for title in ([each] if isinstance(each, str) else each)]
    if titles and all(title in mapping for title in titles):
        return False
    return any(_USUAL.get(str(key).lower()) == "observations" for key in mapping)


def read_array_rows(arrays: Mapping[str, Any], warn: Callable[[str], None], ids: bool = True) -> Rows:
    """An episode stops at a row that is terminal or timed out. With `ids`, one column of whole numbers holds ids."""
    given = _flattened(_by_key(arrays, warn))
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
    columns = {name: Column.of(name, array.ravel()) for name, array in given.items() if array.size == count}
    sides = [name for name in ("observations", "next_observations") if name in given]
    seen = [given[name] for name in sides]
    if seen[0].shape != seen[-1].shape:
        raise InputError("next_observations must have the shape of observations.")
    if ids and seen[0].size == count:
        seen = [columns[name].cells for name in sides]
        whole = all(each.dtype.kind != "f" or (each == np.round(each)).all() for each in seen)
        seen = ids_of([columns[name] for name in sides], warn) if whole else [each[:, None] for each in seen]
    flags = {name: read_flags(columns[name]) for name in _ENDS[:4] if name in given}
    terminated, truncated, done = (flags.get(name) for name in _ENDS[:3])
    stops = np.logical_or.reduce([np.zeros(count, bool), *(flags[name] for name in _ENDS[:3] if name in flags)])
    if done is not None and terminated is not None:
        truncated = stops & ~terminated
    elif done is not None:
        terminated = done if truncated is None else done & ~truncated
    episode, time, mask = None, None, None
    if "episodes" in given:
        episode = ids_of([columns["episodes"]], warn)[0]
        times = readings(columns["steps"].texts) if "steps" in given else []
        time = times[0][columns["steps"].codes] if len(times) == 1 else None
    elif "episode_starts" in flags or (flags and _in_order(seen, stops)):
        episode = np.cumsum(np.append(False, stops[:-1]) | flags.get("episode_starts", False))
    if "action_masks" in given:
        width = given["action_masks"].size // count
        cells = Column.of("action_masks", given["action_masks"].ravel(), lambda cell: f"row {cell // width}")
        mask = read_flags(cells).reshape(count, width)
    numbers = [columns[name] for name in ("rewards", "action_probabilities") if name in given]
    reward, *chance = read_numbers(numbers, ",", warn)
    return Rows(
        episode,
        seen[0],
        ids_of([columns["actions"]], warn)[0],
        reward,
        "row {}".format,
        {},
        seen[1] if seen[1:] else None,
        terminated,
        truncated,
        probability=chance[0] if chance else None,
        mask=mask,
        time=time,
        done=done is not None and truncated is None,
    )


def _in_order(seen: list[np.ndarray], stops: np.ndarray) -> bool:
    """A replay buffer's rows may be in any order, which its next observations show."""
    if not seen[1:]:
        return True
    later, now = seen[1][:-1][~stops[:-1]], seen[0][1:][~stops[:-1]]
    led = (later == now).reshape(len(now), seen[0][0].size).all(axis=1)
    return bool(led.sum() >= 0.9 * len(led) or (now.ndim > 1 and np.allclose(later, now)))


def _by_key(arrays: Mapping[str, Any], warn: Callable[[str], None]) -> dict[str, Any]:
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
        elif (
            not name
            and "/" not in spelled
            and (_MAY_MATTER.search(spelled) or suggestion(spelled, _KEYS.keys() - {"steps"}, 0.8))
        ):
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
    flat = isinstance(values, list) and values and not np.ndim(values[0])
    return Column.of(name, values).cells if flat else np.asarray(values)
