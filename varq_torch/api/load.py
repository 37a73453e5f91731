"""Opening a saved run."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from varq_torch.api.resume import check_model, with_environment
from varq_torch.api.run import Run
from varq_torch.storage import folder, runs
from varq_torch.support.errors import InputError, check_count


def load(
    directory: str | os.PathLike[str],
    *,
    model: Any = None,
    env: Any = None,
    device: str = "cpu",
    max_envs: int | None = None,
) -> Run:
    """Open a run from its folder. No code that the folder merely names is ever run.

    So a run with your own network needs `model` again. One whose environment is no registered Gymnasium
    id acts without `env`, but needs it to calibrate a new level or to be measured.
    """
    directory = Path(directory)
    if max_envs is not None:
        check_count("max_envs", max_envs, 1)
    problem, recipe = runs.read_plan(directory, max_envs)
    if not folder.is_finished(directory):
        raise InputError(f"{directory} is not finished. To carry on: varq train --resume {shlex.quote(str(directory))}")
    if env is not None:
        if not problem.copies:
            raise InputError("The run holds its model, and takes no env.")
        problem = with_environment(problem, env)
    check_model(directory, recipe, model)
    return Run(*runs.read_results(directory, problem, replace(recipe, device=device), model))
