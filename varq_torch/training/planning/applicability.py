"""This module says which settings have no meaning for a run. Giving one is refused, and `run.settings` omits it.

Most cases are the `needs` of a setting's declaration. Those here depend on the problem, or on several settings at once.
"""

from collections.abc import Iterable
from dataclasses import fields

from varq_torch.config.declaration import Group, declaration_of
from varq_torch.config.recipe import Recipe
from varq_torch.config.rules import TRAINING_NEEDS, learns_shortfalls, refuse_inapplicable, unmet_needs
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.problem import Problem

_CONTINUOUS_ACTION_SETTINGS = tuple(
    field.name for field in fields(TrainSettings) if declaration_of(field).group is Group.CONTINUOUS_ACTIONS
)


def check_applicable(settings: TrainSettings, recipe: Recipe, problem: Problem) -> None:
    """Refuse a setting that has no meaning for this run, unless it is at its default or turns its method off."""
    in_use = []
    for field in fields(settings):
        value = getattr(settings, field.name)
        if value is None or _is_same(value, field.default) or _is_same(value, declaration_of(field).off):
            continue
        in_use.append(field.name)
    refuse_inapplicable(in_use, inapplicable_settings(recipe, problem))


def _is_same(value: object, plain: object) -> bool:
    """Compare a setting's value with a plain one. It may be a frame or an array, whose `==` gives no single answer."""
    return isinstance(value, str | int | float | tuple) and value == plain


def inapplicable_settings(recipe: Recipe, problem: Problem) -> dict[str, str]:
    """Return the settings that have no meaning for this run, each with a reason such as "with discrete actions"."""
    q_function = recipe.q_function
    learning = recipe.learning
    has_actor = q_function.proposals > 0
    reasons = {}

    def exclude(names: Iterable[str], reason: str) -> None:
        for name in names:
            reasons[name] = reason

    if learning.algo == "iqn":
        exclude(["tail_weight"], "with --algo iqn")
    if learns_shortfalls(learning.algo, recipe.risk):
        exclude(_quantile_settings(recipe), f"with --risk {recipe.risk}, which learns shortfalls and not quantiles")
    if not learning.samples:
        exclude(["next_samples", "level_draws"], "where every level is used, as with --samples 0")
    if q_function.model == "custom":
        exclude(["time_weight"] if has_actor else ["time_weight", "tail"], "with your own network")
    if not has_actor:
        exclude(_CONTINUOUS_ACTION_SETTINGS, "with discrete actions")

    if q_function.time_index == "off" or recipe.experience.source == "sweep":
        exclude(["pool_time"], "without a time index, or with sweeps")
    elif learning.levels == "lower" or q_function.initial == "best":
        exclude(["pool_time"], "with --levels lower or --initial best")

    if learning.levels == "lower" or q_function.initial == "best":
        exclude(["baseline"], "with --levels lower or --initial best")

    if not recipe.warm_start:
        exclude(["fresh_lr"], "without --warm-start")
    if problem.model or problem.record:
        exclude(["calibration_steps"], "where a model or a log is calibrated on")
    measured_in = problem.test or problem
    if measured_in.model:
        exclude(["measuring_steps"], "where a model is measured on")

    reasons.update(unmet_needs(TRAINING_NEEDS, recipe.to_dict()))
    return reasons


def _quantile_settings(recipe: Recipe) -> list[str]:
    """Return the settings of quantile regression that a run which learns shortfalls has no use for."""
    has_actor = recipe.q_function.proposals > 0
    names = ["levels", "loss", "samples", "target"]
    if not has_actor:
        names.append("tail")
    if not (has_actor and recipe.q_function.tail):  # with both, it learns quantiles after all
        names += ["kappa", "early_kappa", "interpolate"]
    return names
