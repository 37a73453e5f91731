"""`load` opens a saved run, so that it can act, be measured or be calibrated for another level."""

from __future__ import annotations  # With this, `help` shows what Python may pass, and not the flags' types.

import os
import shlex
from dataclasses import replace
from pathlib import Path

from varq_torch.api.run import Run
from varq_torch.config.settings import (
    CustomActing,
    CustomAlgo,
    CustomDistortion,
    CustomOptimizer,
    Data,
    Device,
    Env,
    Id,
    Model,
    ProblemSettings,
)
from varq_torch.envs.held_out import with_test_env
from varq_torch.envs.make import make_matching_problem
from varq_torch.envs.problem import Problem
from varq_torch.spaces.structure import space_to_json
from varq_torch.support.errors import InputError
from varq_torch.training.parts import Parts
from varq_torch.training.storage import folder, runs


def load(
    directory: str | os.PathLike[str],
    *,
    model: Model | None = None,
    algo: CustomAlgo | None = None,
    acting: CustomActing | None = None,
    optimizer: CustomOptimizer | None = None,
    distortion: CustomDistortion | None = None,
    env: Env | None = None,
    env_kwargs: dict | None = None,
    test_env: Env | None = None,
    test_env_kwargs: dict | None = None,
    data: Data | None = None,
    device: Device = "cpu",
    max_envs: int | None = None,
    workers: int | None = None,
) -> Run:
    """Open a run from its folder. No code that the folder merely names is ever run, so pass your own parts again.

    A run that was trained, and failed before it was measured, opens with a report that has no measured results.

    Args:
        directory: The run's folder.
        model: Your own network, if the run had one. A module is copied.
        algo: Your own algorithm, if the run had one.
        acting: Your own acting rule, if the run had one.
        optimizer: Your own optimiser. It only completes `run.settings`.
        distortion: Your own distortion, if the run had one.
        env: The environment, if it was a module:Id or an object. The run acts without it, but needs it to calibrate
            a new level or to be measured. For a run from a log, it is one to be measured in.
        env_kwargs: Arguments for `env`.
        test_env: Measure in this environment, and not in the run's own.
        test_env_kwargs: Arguments for `test_env`. Alone, they change those of the training environment.
        data: For a run from a log, a later log to judge it on, or its own log for an estimate at a new level.
        device: The torch device.
        max_envs: The most copies of the environment that may exist at once.
        workers: The number of processes that step those copies.

    Examples:
        >>> import varq_torch
        >>> run = varq_torch.train("ruin", horizon=5, steps=50, episodes=100, calibration=0, out="gambler")
        >>> varq_torch.load("gambler").report.var == run.report.var
        True
    """
    directory = Path(directory)
    ProblemSettings(env_kwargs=env_kwargs, max_envs=max_envs, workers=workers)  # This checks them.
    problem, recipe = runs.read_plan(directory, max_envs)
    if not folder.is_trained(directory):
        raise InputError(f"{directory} is not finished. To carry on: varq train --resume {shlex.quote(str(directory))}")
    parts = Parts(model, algo, acting, optimizer, distortion).resolve()
    parts.check(directory, recipe)

    # `run.settings` gives these back. A log's `env` is only for measuring, so its arguments are no setting of the run.
    passed = {
        "env_kwargs": None if problem.record else env_kwargs,
        "test_env": test_env,
        "test_env_kwargs": test_env_kwargs,
    }
    passed = {name: value for name, value in passed.items() if value is not None}
    passed.update(parts.with_model_copy().given())

    if env_kwargs is not None and env is None:
        raise InputError("env_kwargs needs env.")
    if data is not None:
        problem = problem.with_data(data, later=True)
    if env is not None and problem.record:
        if test_env is not None:
            raise InputError("A run from a log is measured in one environment. Give env or test_env, not both.")
        test_env = env
        test_env_kwargs = env_kwargs
    elif env is not None:
        if not problem.pool:
            raise InputError("The run holds its model, and takes no env.")
        problem = with_environment(problem, env, env_kwargs)
    problem = with_test_env(problem, test_env, test_env_kwargs, max_envs, workers)
    problem.set_workers(workers)

    recipe = replace(recipe, device=str(device))
    algorithm, agent, report = runs.read_results(directory, problem, recipe, parts.with_model_copy())
    return Run(algorithm, agent, report, passed)


def with_environment(
    problem: Problem, env: Env, env_kwargs: dict | None = None, start: Id | None = None, outcome: Id | None = None
) -> Problem:
    """Return a saved problem that is played in the environment which the user has passed again.

    Args:
        problem: The problem as it was read from the run's folder.
        env: The environment.
        env_kwargs: Its arguments. If `env` is the name that the run began with, the default is the saved ones.
        start: The setting `start`, if the user has repeated it.
        outcome: The setting `outcome`, if the user has repeated it.

    Raises:
        InputError: If the environment differs from the run's in its spaces, its model or its arguments.
    """
    saved_pool = problem.pool
    saved_kwargs = saved_pool.arguments if saved_pool else None
    max_envs = saved_pool.max_envs if saved_pool else None
    if env_kwargs is None and isinstance(env, str) and env == problem.name:
        env_kwargs = saved_kwargs

    reopened = make_matching_problem(problem, env, env_kwargs, max_envs=max_envs, start=start, outcome=outcome)
    _check_same_spaces_and_model(problem, reopened)
    pool = reopened.pool
    if not (saved_pool and pool):
        return replace(problem, name=reopened.name)

    kwargs_are_known = saved_kwargs is not None and pool.arguments is not None
    if reopened.name == problem.name and kwargs_are_known and saved_kwargs != pool.arguments:
        raise InputError(f"The run began with --env-kwargs {saved_kwargs}, and cannot carry on with {pool.arguments}.")

    pool.take_over_from(saved_pool)
    used_days = problem.used_days
    if reopened.periods:  # From now on, that is where the run calibrates.
        used_days = tuple(dict.fromkeys((*used_days, reopened.periods.calibration)))
    return replace(problem, name=reopened.name, pool=pool, periods=reopened.periods, used_days=used_days)


def _check_same_spaces_and_model(saved: Problem, reopened: Problem) -> None:
    """Refuse an environment whose spaces, or whose known model, are not those of the saved run."""
    for name in ("observation_space", "action_space"):
        saved_space = getattr(saved.interface, name)
        space = getattr(reopened.interface, name)
        if space_to_json(space) != space_to_json(saved_space):
            raise InputError(f"The run's {name} is {saved_space}, and env has {space}.")
    if saved.model and not saved.model.same_as(reopened.model):
        raise InputError(f"The model of {reopened.name}, or its start, is not the one that the run began with.")
