"""Opening a saved run."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from varq_torch.api.resume import check_model, with_environment
from varq_torch.api.run import Run
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import with_test
from varq_torch.support.errors import InputError
from varq_torch.training import folder, runs


def load(
    directory: str | os.PathLike[str],
    *,
    model: Any = None,
    env: Any = None,
    env_kwargs: dict | None = None,
    test_env: Any = None,
    test_env_kwargs: dict | None = None,
    data: Any = None,
    device: str = "cpu",
    max_envs: int | None = None,
    workers: int | None = None,
) -> Run:
    """Open a run from its folder. No code that the folder merely names is ever run.

    So a run with your own network needs `model` again. One whose environment is no registered Gymnasium
    id acts without `env`, but needs it to calibrate a new level or to be measured. A run from a log takes an
    `env` to be measured in, and as `data` a later log to be judged on, or its own for an estimate at a new level. A run
    that was trained, and failed before it was measured, opens with no measured figures.
    """
    directory = Path(directory)
    ProblemSettings(env_kwargs=env_kwargs, max_envs=max_envs, workers=workers)  # checks them
    problem, recipe = runs.read_plan(directory, max_envs)
    if not folder.is_trained(directory):
        raise InputError(f"{directory} is not finished. To carry on: varq train --resume {shlex.quote(str(directory))}")
    check_model(directory, recipe, model)
    if env_kwargs is not None and env is None:
        raise InputError("env_kwargs needs env.")
    if data is not None:
        problem = problem.with_data(data, later=True)
    if env is not None and problem.record:
        if test_env is not None:
            raise InputError("A run from a log is measured in one environment. Give env or test_env, not both.")
        test_env, test_env_kwargs = env, env_kwargs
    elif env is not None:
        if not problem.copies:
            raise InputError("The run holds its model, and takes no env.")
        problem = with_environment(problem, env, env_kwargs)
    problem = with_test(problem, test_env, test_env_kwargs, max_envs, workers)
    problem.share_among(workers)
    return Run(*runs.read_results(directory, problem, replace(recipe, device=device), model))
