"""Opening a saved run, to use it or to resume it."""

from __future__ import annotations  # so that `help` shows what Python may pass, and not the flags' types

import math
import os
import shlex
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from varq_torch.api.run import Run
from varq_torch.config.constants import Constants
from varq_torch.config.keywords import flag
from varq_torch.config.recipe import MAY_CHANGE, Recipe
from varq_torch.config.settings import (
    Data,
    Device,
    Env,
    Model,
    OwnActing,
    OwnAlgo,
    OwnDistortion,
    OwnOptimizer,
    ProblemSettings,
    TrainSettings,
)
from varq_torch.envs.make import make_alike, with_test
from varq_torch.envs.problem import Problem
from varq_torch.spaces.observations import space_to_json
from varq_torch.support.errors import InputError
from varq_torch.training.parts import Parts
from varq_torch.training.storage import folder, runs


def load(
    directory: str | os.PathLike[str],
    *,
    model: Model | None = None,
    algo: OwnAlgo | None = None,
    acting: OwnActing | None = None,
    optimizer: OwnOptimizer | None = None,
    distortion: OwnDistortion | None = None,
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

    A run that was trained, and failed before it was measured, opens with no measured figures.

    Args:
        directory: The run's folder.
        model: Your own network, if the run had one. A module is copied.
        algo: Your own algorithm, likewise.
        acting: Your own acting rule, likewise.
        optimizer: Your own optimiser. It only completes `run.settings`.
        distortion: Your own distortion, if the run had one.
        env: The environment, if it was a module:Id or an object. The run acts without it, but needs it to calibrate
            a new level or to be measured. For a run from a log, it is one to be measured in.
        env_kwargs: Arguments for `env`.
        test_env: Measure in this environment, and not in the run's own.
        test_env_kwargs: Its arguments. Alone, they change those of the training environment.
        data: For a run from a log, a later log to be judged on, or its own for an estimate at a new level.
        device: The torch device.
        max_envs: The most copies of the environment that may exist at once.
        workers: Processes that step those copies.

    Examples:
        >>> import varq_torch
        >>> run = varq_torch.train("ruin", horizon=5, steps=50, episodes=100, calibration=0, out="gambler")
        >>> varq_torch.load("gambler").report.var == run.report.var
        True
    """
    directory = Path(directory)
    ProblemSettings(env_kwargs=env_kwargs, max_envs=max_envs, workers=workers)  # checks them
    problem, recipe = runs.read_plan(directory, max_envs)
    if not folder.is_trained(directory):
        raise InputError(f"{directory} is not finished. To carry on: varq train --resume {shlex.quote(str(directory))}")
    parts = Parts(model, algo, acting, optimizer, distortion).loaded()
    parts.check(directory, recipe)
    passed = {"env_kwargs": env_kwargs, "test_env": test_env, "test_env_kwargs": test_env_kwargs}
    if problem.record:  # its `env` is only for measuring
        del passed["env_kwargs"]
    passed = {name: value for name, value in passed.items() if value is not None} | parts.copied().given()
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
    problem = with_test(problem, test_env, test_env_kwargs, max_envs, workers)
    problem.share_among(workers)
    return Run(*runs.read_results(directory, problem, replace(recipe, device=str(device)), parts.copied()), passed)


_WITH_ENV = ("env_kwargs", "start", "outcome")


def reopen(directory: Path, settings: TrainSettings, named: Collection[str], parts: Parts) -> tuple[Problem, Recipe]:
    """The run's problem and recipe. The settings that the user `named` may repeat them, but not change them."""
    given = {name: value for name, value in settings.given().items() if name in named} | parts.choices()
    problem, recipe = runs.read_plan(directory, settings.max_envs)
    if given.pop("warm_start", None) and not recipe.warm_start:
        raise InputError("--resume finishes a run, and --warm-start begins a new one from it. Give one of them.")
    pool = problem.pool
    data = recipe.experience
    if pool and data.source == "online" and data.envs > (pool.most or data.envs):
        raise InputError(f"{directory} plays {data.envs} environments side by side, more than --max-envs.")
    if problem.record and ("data" in given or not folder.is_finished(directory)):
        if "data" not in given or "env" in given:
            raise InputError(
                f"{directory} learns from a log. Pass that again, with no env: --data, or data= in Python."
            )
        problem = problem.with_data(given["data"], given.get("columns"))
    elif "data" in given:
        raise InputError(f"{directory} began with an environment, and cannot carry on with a log.")
    elif "env" in given:
        if pool and pool.arguments is not None and isinstance(given["env"], str) and given["env"] != problem.name:
            raise InputError(f"{directory} began with --env {problem.name}, and cannot carry on with {given['env']}.")
        problem = with_environment(problem, given["env"], **{name: given.get(name) for name in _WITH_ENV})
    parts.check(directory, recipe, training=not folder.is_finished(directory))
    if "out" in given and Path(given["out"]).resolve() != directory.resolve():
        raise InputError("A resumed run stays in its folder. Leave out --out.")
    if problem.pool and problem.pool.available and given.get("envs", 0) > data.envs == problem.pool.limit:
        del given["envs"]  # it was lowered then, as it would be now
    if "constants" in given:
        given["constants"] = asdict(Constants.of(given["constants"]))
    saved = recipe.as_settings() | {
        "gamma": problem.discounting.gamma,
        "horizon": problem.discounting.horizon or math.inf,
    }
    for name, value in given.items():
        if name in _WITH_ENV and "env" not in given:
            raise InputError(f"A resumed run knows its environment. Leave out {flag(name)}, or give --env with it.")
        if name in saved and name not in MAY_CHANGE and value != saved[name]:
            raise InputError(f"{directory} began with {flag(name)} {saved[name]}, and cannot carry on with {value}.")
    problem = with_test(problem, settings.test_env, settings.test_env_kwargs, settings.max_envs)
    if problem.test and not (problem.test.playable or folder.is_finished(directory)):
        raise InputError(f"{directory} is measured in {problem.test.name}. Pass that again: --test-env, or test_env=.")
    problem.share_among(settings.workers)
    recipe = replace(recipe, **{name: given[name] for name in MAY_CHANGE if name in given})
    return problem, replace(recipe, device=str(recipe.device))


def with_environment(problem: Problem, env: Any, env_kwargs: dict | None = None, **choices: Any) -> Problem:
    """A saved problem, played in the environment that the user has passed again."""
    then, most = (problem.pool.arguments, problem.pool.most) if problem.pool else (None, None)
    if env_kwargs is None and isinstance(env, str) and env == problem.name:
        env_kwargs = then
    given = make_alike(problem, env, env_kwargs, max_envs=most, **choices)
    for name in ("observation_space", "action_space"):
        saved, passed = (getattr(each.interface, name) for each in (problem, given))
        if space_to_json(passed) != space_to_json(saved):
            raise InputError(f"The run's {name} is {saved}, and env has {passed}.")
    if problem.model and not problem.model.same_as(given.model):
        raise InputError(f"The model of {given.name}, or its start, is not the one that the run began with.")
    if not (problem.pool and given.pool):
        return replace(problem, name=given.name)
    now = given.pool.arguments
    if given.name == problem.name and None not in (then, now) and then != now:
        raise InputError(f"The run began with --env-kwargs {then}, and cannot carry on with {now}.")
    given.pool.interface = problem.interface
    given.pool.arguments = then
    given.pool.meter.episodes = problem.pool.meter.episodes
    vars(given.pool).update({name: problem.pool.notes[name] for name in ("known_loss", "length", "mark")})
    return replace(problem, name=given.name, pool=given.pool)
