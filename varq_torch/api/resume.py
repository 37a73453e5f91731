"""For `--resume`, this module reads a run's plan back, and checks it against the settings that the user repeats."""

import math
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from varq_torch.api.load import with_environment
from varq_torch.config.constants import Constants
from varq_torch.config.keywords import flag
from varq_torch.config.recipe import CHANGEABLE_ON_RESUME, Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.held_out import with_test_env
from varq_torch.envs.history.periods import CALIBRATION
from varq_torch.envs.problem import Problem
from varq_torch.support.errors import InputError
from varq_torch.training.parts import Parts
from varq_torch.training.storage import folder, runs

# These are the settings that the user has given, by their names.
_Given = dict[str, Any]

# These settings say how to open an environment, so they may be given only together with `env`.
_ENV_SETTINGS = ("env_kwargs", "start", "outcome")


def read_resumed_run(
    directory: Path, settings: TrainSettings, named: Collection[str], parts: Parts
) -> tuple[Problem, Recipe]:
    """Return the problem and the recipe of the run in `directory`.

    The settings that the user `named` may repeat the run's own. They may change only those in `CHANGEABLE_ON_RESUME`.
    """
    given = {name: value for name, value in settings.given().items() if name in named}
    given.update(parts.choices())
    problem, recipe = runs.read_plan(directory, settings.max_envs)
    is_finished = folder.is_finished(directory)

    if given.pop("warm_start", None) and not recipe.warm_start:
        raise InputError("--resume finishes a run, and --warm-start begins a new one from it. Give one of them.")
    envs = recipe.experience.envs
    max_envs = problem.pool.max_envs if problem.pool else None
    if recipe.experience.source == "online" and max_envs and envs > max_envs:
        raise InputError(f"{directory} plays {envs} environments side by side, more than --max-envs.")

    problem = _with_log_or_environment(directory, problem, given, is_finished)
    parts.check(directory, recipe, training=not is_finished)
    _check_unchanged(directory, problem, recipe, given)
    if settings.split and problem.periods and problem.playable:
        asked = problem.reporting(CALIBRATION, settings.split).periods
        if asked and asked.reported != problem.periods.calibration:
            raise InputError(f"{directory} began with --split {problem.split}, and cannot carry on with another.")

    problem = with_test_env(problem, settings.test_env, settings.test_env_kwargs, settings.max_envs)
    if problem.test and not problem.test.playable and not is_finished:
        raise InputError(f"{directory} is measured in {problem.test.name}. Pass that again: --test-env, or test_env=.")
    problem.set_workers(settings.workers)

    recipe = replace(recipe, **{name: given[name] for name in CHANGEABLE_ON_RESUME if name in given})
    return problem, replace(recipe, device=str(recipe.device))


def _with_log_or_environment(directory: Path, problem: Problem, given: _Given, is_finished: bool) -> Problem:
    """Return the saved problem with the log or the environment that the user has passed again, if any."""
    if problem.record and ("data" in given or not is_finished):
        if "data" not in given or "env" in given:
            raise InputError(
                f"{directory} learns from a log. Pass that again, with no env: --data, or data= in Python."
            )
        return problem.with_data(given["data"], given.get("columns"))

    if "data" in given:
        raise InputError(f"{directory} began with an environment, and cannot carry on with a log.")
    if "env" not in given:
        return problem

    env = given["env"]
    began_with_a_name = problem.pool is not None and problem.pool.arguments is not None
    if began_with_a_name and isinstance(env, str) and env != problem.name:
        raise InputError(f"{directory} began with --env {problem.name}, and cannot carry on with {env}.")
    return with_environment(problem, env, **{name: given.get(name) for name in _ENV_SETTINGS})


def _check_unchanged(directory: Path, problem: Problem, recipe: Recipe, given: _Given) -> None:
    """Raise an `InputError` if a given setting differs from what the run began with."""
    if "out" in given and Path(given["out"]).resolve() != directory.resolve():
        raise InputError("A resumed run stays in its folder. Leave out --out.")

    given = dict(given)
    pool = problem.pool
    envs = recipe.experience.envs
    if pool and pool.available and given.get("envs", 0) > envs and envs == pool.max_parallel:
        del given["envs"]  # It was lowered to the pool's limit when the run began, as it would be now.
    if "constants" in given:
        given["constants"] = asdict(Constants.of(given["constants"]))

    saved = recipe.as_settings()
    saved["gamma"] = problem.discounting.gamma
    saved["horizon"] = problem.discounting.horizon or math.inf
    for name, value in given.items():
        if name in _ENV_SETTINGS and "env" not in given:
            raise InputError(f"A resumed run knows its environment. Leave out {flag(name)}, or give --env with it.")
        if name in saved and name not in CHANGEABLE_ON_RESUME and value != saved[name]:
            raise InputError(f"{directory} began with {flag(name)} {saved[name]}, and cannot carry on with {value}.")
