"""What a run keeps of its log: enough to act and to calibrate, and none of its episodes."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import safetensors.numpy
import torch

from varq_torch.maths.discounting import Discounting
from varq_torch.offline.empirical import Empirical
from varq_torch.problems.logged import LogProblem, new_support
from varq_torch.spaces.interface import Interface
from varq_torch.storage import folder
from varq_torch.storage.upgrades import upgraded_counts

FILE = "log.safetensors"


def save(directory: Path, problem: LogProblem) -> None:
    if not (directory / FILE).is_file():
        arrays = (
            vars(problem.counts) if problem.counts else {k: v.numpy() for k, v in problem.support.state_dict().items()}
        )
        folder.write_arrays(directory / FILE, arrays)


def read(
    directory: Path, name: str, discounting: Discounting, interface: Interface, facts: dict[str, Any]
) -> LogProblem:
    with folder.reading(directory / FILE):
        arrays = safetensors.numpy.load((directory / FILE).read_bytes())
        if interface.state_ids is not None:
            arrays = upgraded_counts(arrays)
            counts = Empirical(*(arrays[field.name] for field in fields(Empirical)))
            return LogProblem(name, discounting, interface, None, facts, None, counts)
        support = new_support(interface, facts, None)
        support.load_state_dict({key: torch.from_numpy(array) for key, array in arrays.items()})
        return LogProblem(name, discounting, interface, None, facts, None, None, support)
