"""Opening a saved run."""

import math
import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from varq_torch.api.resume import check_model, with_environment
from varq_torch.api.run import Run
from varq_torch.evaluation.log_agent import LogAgent
from varq_torch.problems.logged import LogProblem, with_log
from varq_torch.problems.make import make_problem
from varq_torch.settings.commands import ProblemSettings
from varq_torch.storage import folder, runs
from varq_torch.support.errors import InputError


def load(
    directory: str | os.PathLike[str],
    *,
    model: Any = None,
    env: Any = None,
    env_kwargs: dict | None = None,
    data: Any = None,
    device: str = "cpu",
    max_envs: int | None = None,
    workers: int | None = None,
) -> Run:
    """Open a run from its folder. No code that the folder merely names is ever run.

    So a run with your own network needs `model` again. One whose environment is no registered Gymnasium
    id acts without `env`, but needs it to calibrate a new level or to be measured. A run from a log takes an
    `env` to be measured in, and its `data` again for an estimate at a new level.
    """
    directory = Path(directory)
    ProblemSettings(env_kwargs=env_kwargs, max_envs=max_envs, workers=workers)  # checks them
    problem, recipe = runs.read_plan(directory, max_envs)
    if not folder.is_finished(directory):
        raise InputError(f"{directory} is not finished. To carry on: varq train --resume {shlex.quote(str(directory))}")
    check_model(directory, recipe, model)
    if env_kwargs is not None and env is None:
        raise InputError("env_kwargs needs env.")
    if data is not None:
        if not isinstance(problem, LogProblem):
            raise InputError("The run was not trained on a log, and takes no data.")
        problem = with_log(problem, data)
    if env is not None and not isinstance(problem, LogProblem):
        if not problem.copies:
            raise InputError("The run holds its model, and takes no env.")
        problem = with_environment(problem, env, env_kwargs)
    q, agent, report = runs.read_results(directory, problem, replace(recipe, device=device), model)
    if env is not None and isinstance(agent, LogAgent):
        gamma, horizon = problem.discounting.gamma, problem.discounting.horizon or math.inf
        agent.real = make_problem(
            ProblemSettings(env, env_kwargs, gamma=gamma, horizon=horizon, max_envs=max_envs, workers=workers)
        )
    if problem.copies:
        problem.copies.workers = workers or 1
    return Run(q, agent, report)
