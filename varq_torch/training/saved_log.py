"""What a run keeps of its log: enough to act, to calibrate and to know its rows again, and none of its episodes."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import safetensors.numpy
import torch

from varq_torch.envs.problem import Problem
from varq_torch.nn.support import seeded_support
from varq_torch.offline.empirical import Empirical
from varq_torch.offline.problem import UNKNOWN_ROWS, LogProblem
from varq_torch.spaces.interface import Interface
from varq_torch.support.returns import Discounting
from varq_torch.training import folder
from varq_torch.training.upgrades import upgraded_counts

FILE, ROWS = "log.safetensors", "rows.safetensors"


def save(directory: Path, problem: Problem, warm: bool) -> None:
    """A `warm` start in an environment hands on the rows too, even if there are none."""
    if problem.learned_rows is not None and (problem.record or warm) and not (directory / ROWS).is_file():
        folder.write_arrays(directory / ROWS, {str(place): each for place, each in enumerate(problem.learned_rows)})
    if isinstance(problem, LogProblem) and not (directory / FILE).is_file():
        arrays = (
            vars(problem.counts) if problem.counts else {k: v.numpy() for k, v in problem.support.state_dict().items()}
        )
        folder.write_arrays(directory / FILE, arrays)


def with_learned_rows(directory: Path, problem: Problem, warm: bool) -> Problem:
    """Formats before 6 did not keep them, so a `warm` start of that time may have held out rows that it had seen."""
    if (directory / ROWS).is_file():
        with folder.reading(directory / ROWS):
            arrays = safetensors.numpy.load((directory / ROWS).read_bytes())
            return replace(problem, learned_rows=tuple(arrays[str(place)] for place in range(len(arrays))))
    if warm and problem.record:
        problem.record["overlap"] = [UNKNOWN_ROWS]
    return replace(problem, learned_rows=None if warm or problem.record else ())


def read(
    directory: Path, name: str, discounting: Discounting, interface: Interface, facts: dict[str, Any]
) -> LogProblem:
    with folder.reading(directory / FILE):
        arrays = safetensors.numpy.load((directory / FILE).read_bytes())
        if interface.state_ids is not None:
            arrays = upgraded_counts(arrays)
            counts = Empirical(*(arrays[field.name] for field in fields(Empirical)))
            return LogProblem(name, discounting, interface, None, facts, None, counts)
        support = seeded_support(
            interface.observation_space, interface.actions.count, facts["mask_places"], facts["seed"]
        )
        support.load_state_dict({key: torch.from_numpy(array) for key, array in arrays.items()})
        return LogProblem(name, discounting, interface, None, facts, None, None, support)
