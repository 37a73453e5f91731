"""What a resumed run may be told again."""

import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from varq_torch.envs.problem import Problem
from varq_torch.errors import InputError
from varq_torch.settings import TrainSettings
from varq_torch.training import storage
from varq_torch.training.recipe import MAY_CHANGE, Recipe

_WITH_ENV = ("env_kwargs", "start", "outcome")


def reopen(directory: Path, settings: TrainSettings, named: Collection[str]) -> tuple[Problem, Recipe]:
    """The run's problem and recipe. The settings that the user `named` may repeat them, but not change them."""
    given = {name: value for name in named if (value := getattr(settings, name)) is not None}
    problem, recipe = storage.read_plan(directory, settings.max_envs)
    if recipe.source == "online" and problem.has_env and recipe.envs > (problem.max_envs or recipe.envs):
        raise InputError(f"{directory} plays {recipe.envs} environments side by side, more than --max-envs.")
    if "env" in given:
        if problem.gymnasium_arguments is not None and isinstance(given["env"], str) and given["env"] != problem.name:
            raise InputError(f"{directory} began with --env {problem.name}, and cannot carry on with {given['env']}.")
        problem = storage.with_environment(problem, given["env"], **{name: given.get(name) for name in _WITH_ENV})
    if recipe.model == "custom" or "model" not in given:
        storage.check_model(directory, recipe, given.pop("model", None))
    if "out" in given and Path(given["out"]).resolve() != directory.resolve():
        raise InputError("A resumed run stays in its folder. Leave out --out.")
    saved = vars(recipe) | {"gamma": problem.objective.gamma, "horizon": problem.objective.horizon or math.inf}
    for name, value in given.items():
        flag = f"--{name.replace('_', '-')}"
        if name in _WITH_ENV and "env" not in given:
            raise InputError(f"A resumed run knows its environment. Leave out {flag}, or give --env with it.")
        if name in saved and name not in MAY_CHANGE and value != saved[name]:
            raise InputError(f"{directory} began with {flag} {saved[name]}, and cannot carry on with {value}.")
    recipe = replace(recipe, **{name: given[name] for name in MAY_CHANGE if name in given})
    return problem, replace(recipe, device=str(recipe.device))
