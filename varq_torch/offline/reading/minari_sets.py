"""This module reads a log from a Minari data set. Minari is an optional extra, so it is imported only when needed."""

import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.datafiles.table import Warn
from varq_torch.offline.reading.arrays import read_array_rows
from varq_torch.offline.reading.rows import Rows
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import pack_float64
from varq_torch.spaces.structure import check_space
from varq_torch.support.errors import InputError

if TYPE_CHECKING:
    from minari import EpisodeData, MinariDataset


def open_minari(name: str | Path) -> "MinariDataset":
    """Open a data set on this machine, by its id or its folder. Nothing is downloaded."""
    try:
        import minari
        from minari.storage.datasets_root_dir import get_dataset_path
    except ImportError:
        raise InputError("reading it needs Minari. Install this package with its extra, minari.") from None

    folder = name if isinstance(name, Path) else Path(get_dataset_path(name))
    if (folder / "data").is_dir():
        folder = folder / "data"
    try:
        metadata = json.loads((folder / "metadata.json").read_bytes())
        # Without its spaces Minari would make the environment that the file names, which runs code.
        if {"observation_space", "action_space"} <= metadata.keys():
            return minari.MinariDataset(folder)
    except (OSError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"it is no Minari data set on this machine: {error}") from None
    raise InputError("it does not state its spaces. Load it with Minari yourself, and pass that as data=.")


def read_minari_rows(dataset: "MinariDataset", warn: Warn) -> Rows:
    """Read a data set's rows. Its observations are flattened by its own space, as its environment's would be."""
    space = dataset.observation_space
    action_space = dataset.action_space
    if not isinstance(action_space, Discrete):
        raise InputError(f"its actions are {action_space}, and only Discrete ones are learned from a log.")
    check_space(space)
    interface = Interface.of(space, action_space)

    parts = defaultdict(list)
    for episode in dataset.iterate_episodes():
        for key, array in _episode_arrays(episode, interface).items():
            parts[key].append(array)
    if not parts:
        raise InputError("it holds no episodes.")
    arrays = {key: np.concatenate(part) for key, part in parts.items()}

    # A log's masks have a flag for each id that is played, and this space's ids do not count from 0.
    first_id = int(action_space.start)
    if first_id and "action_masks" in arrays:
        arrays["action_masks"] = arrays["action_masks"][:, np.unique(arrays["actions"]) - first_id]

    if isinstance(space, Discrete):
        return read_array_rows(arrays, warn)
    rows = read_array_rows(arrays, warn, may_be_ids=False)
    return replace(rows, space=space, mask_key=interface.mask_key)


def _episode_arrays(episode: "EpisodeData", interface: Interface) -> dict[str, np.ndarray]:
    """Return one episode's arrays, under the keys that `read_array_rows` reads."""
    observations = episode.observations
    if not isinstance(interface.observation_space, Discrete):
        observations = pack_float64(interface.observation_space, observations)
    arrays = {
        "observations": np.asarray(observations[:-1]),
        "next_observations": np.asarray(observations[1:]),
        "actions": np.asarray(episode.actions),
        "rewards": np.asarray(episode.rewards),
        "terminals": np.asarray(episode.terminations),
    }

    infos = episode.infos or {}
    masks = []
    for mask in (interface.mask_in(episode.observations), infos.get("action_mask")):
        if mask is not None:
            masks.append(np.asarray(mask, bool)[: len(episode.rewards)])
    if masks:
        arrays["action_masks"] = np.logical_and.reduce(masks)

    steps = len(observations) - 1
    arrays["timeouts"] = np.arange(steps) == steps - 1
    return arrays
