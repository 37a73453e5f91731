"""A Minari data set as a log."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from varq_torch.offline.arrays import read_array_rows
from varq_torch.offline.log import Rows
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import check_space, unrounded
from varq_torch.support.errors import InputError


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


def read_minari_rows(dataset: Any, warn: Callable[[str], None]) -> Rows:
    """Observations are flattened by the set's own space, as its environment's are."""
    space = dataset.observation_space
    if not isinstance(dataset.action_space, spaces.Discrete):
        raise InputError(f"its actions are {dataset.action_space}, and only Discrete ones are learned from a log.")
    check_space(space)
    interface, parts = Interface.of(space, dataset.action_space), dict[str, list[Any]]()
    for episode in dataset.iterate_episodes():
        seen = episode.observations if isinstance(space, spaces.Discrete) else unrounded(space, episode.observations)
        columns = {"observations": seen[:-1], "next_observations": seen[1:], "actions": episode.actions}
        columns |= {"rewards": episode.rewards, "terminals": episode.terminations}
        masks = [interface.mask_in(episode.observations), (episode.infos or {}).get("action_mask")]
        if masks := [np.asarray(mask, bool)[: len(episode.rewards)] for mask in masks if mask is not None]:
            columns["action_masks"] = np.logical_and.reduce(masks)
        for name, column in (columns | {"timeouts": np.arange(len(seen) - 1) == len(seen) - 2}).items():
            parts.setdefault(name, []).append(np.asarray(column))
    if not parts:
        raise InputError("it holds no episodes.")
    arrays = {name: np.concatenate(part) for name, part in parts.items()}
    if (start := int(dataset.action_space.start)) and "action_masks" in arrays:  # a log's masks have the ids played
        arrays["action_masks"] = arrays["action_masks"][:, np.unique(arrays["actions"]) - start]
    if isinstance(space, spaces.Discrete):
        return read_array_rows(arrays, warn)
    return replace(read_array_rows(arrays, warn, ids=False), space=space, mask_key=interface.mask_key)
