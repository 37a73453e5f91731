"""`make_recipe` turns the user's settings into a recipe, and `resolved_settings` turns a recipe back into settings.

A value comes from the user, or else from the preset or the setting's declaration, or else from a rule in this package.
No rule depends on a task's name.
"""

import json
import math
from dataclasses import fields, replace

from varq_torch.config import presets
from varq_torch.config.declaration import SettingValues
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.problem import Problem
from varq_torch.support.types import JsonObject
from varq_torch.training.parts import Parts
from varq_torch.training.planning.applicability import inapplicable_settings
from varq_torch.training.planning.checks import check_recipe
from varq_torch.training.planning.choices import make_choices
from varq_torch.training.planning.evaluation import plan_acting, plan_budgets
from varq_torch.training.planning.experience import plan_experience
from varq_torch.training.planning.learning import lengthen_for_sampling, plan_learning, plan_level_sampling
from varq_torch.training.planning.q_function import plan_q_function

# These settings make the problem, and are not used afterwards. A recipe keeps them as its `task`.
TASK_SETTINGS = ("env_kwargs", "start", "outcome", "max_envs", "independent", "test_env", "test_env_kwargs", "columns")


def make_recipe(
    settings: TrainSettings, problem: Problem, earlier: Recipe | None = None, parts: Parts | None = None
) -> Recipe:
    """Fill in every setting that the user left open, and check the result.

    Args:
        settings: The user's settings.
        problem: The problem that they describe.
        earlier: For a warm start, the recipe of the earlier run, whose Q-function the new run keeps.
        parts: The user's own code among the settings, if it is already loaded.
    """
    if parts is None:
        parts = Parts.of(settings).resolve()
    choices = make_choices(settings, problem, parts, earlier)

    q_function = plan_q_function(choices, problem)
    sampling = plan_level_sampling(choices, q_function["quantiles"])
    steps_are_fixed = "steps" in choices.given or "steps" in presets.PRESETS[choices.preset]
    if sampling["lazy"] and not steps_are_fixed:
        steps = lengthen_for_sampling(choices.chosen["steps"], q_function["quantiles"], sampling["next_samples"])
        choices = replace(choices, chosen={**choices.chosen, "steps": steps})

    # A setting that nothing below fills in stays None.
    values: SettingValues = {field.name: None for field in fields(TrainSettings)}
    values.update(choices.chosen)
    values.update(q_function)
    values.update(plan_learning(choices, problem, q_function["tail"]))
    values.update(sampling)
    values.update(plan_experience(choices, problem))
    values.update(plan_acting(choices))
    values.update(plan_budgets(choices, problem, earlier))
    values.update(
        preset=choices.preset,
        device=str(settings.device),
        warm_start=None if earlier is None else _folder_of(settings.warm_start),
        own=parts.names(),
        trains_algorithm=True,
        distortion_marks=parts.distortion_marks(),
        task=_savable_task(choices.given),
    )

    recipe = Recipe.from_settings(values)
    check_recipe(recipe, settings, problem)
    return recipe


def resolved_settings(recipe: Recipe, problem: Problem) -> SettingValues:
    """Return the settings that would make this recipe and problem again, with "custom" for the user's own code."""
    values = recipe.as_settings()
    values.update(recipe.task)
    for name in recipe.own:
        values[name] = "custom"

    values["gamma"] = problem.discounting.gamma
    if problem.horizon_given:  # giving one that was only found would end the episodes that outlast it
        values["horizon"] = problem.discounting.horizon or math.inf
    periods = problem.periods or (problem.test.periods if problem.test else None)
    if periods and periods.is_given:
        values["split"] = periods.split
    if problem.record:
        values["holdout"] = problem.record["holdout"]
    if recipe.evaluation.measuring_steps:  # the episodes follow from it
        del values["episodes"]

    inapplicable = inapplicable_settings(recipe, problem)
    names = [field.name for field in fields(TrainSettings) if field.name not in inapplicable]
    return {name: values[name] for name in names if values.get(name) is not None}


def _folder_of(run: object) -> str:
    """Return the folder of a run that is given as a `Run` or as a path."""
    return str(getattr(run, "directory", run))


def _savable_task(given: SettingValues) -> JsonObject:
    """Return the settings that made the problem, leaving out any that run.json cannot or must not hold."""
    task = {}
    for name in TASK_SETTINGS:
        if name not in given or given[name] is False:
            continue
        try:
            task[name] = json.loads(json.dumps(given[name], allow_nan=False))
        except (TypeError, ValueError):
            continue

    if ":" in task.get("test_env", ""):  # a module:Id is code, which a run's folder must not bring in
        del task["test_env"]
    return task
