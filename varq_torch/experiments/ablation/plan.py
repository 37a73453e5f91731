"""This module turns an ablation's settings into a list of trials, and checks each before any starts."""

import hashlib
import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path

from varq_torch.config.keywords import as_tuple
from varq_torch.config.recipe import CHANGEABLE_ON_RESUME, Recipe
from varq_torch.config.settings import AblateSettings, TrainSettings
from varq_torch.envs import introspection
from varq_torch.envs.held_out import with_test_env
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.exceptions import SettingWarning
from varq_torch.experiments.ablation.variants import VariantSettings
from varq_torch.support.errors import InputError, warn
from varq_torch.tabular.reference import Optimum
from varq_torch.training.devices import seeded_torch
from varq_torch.training.learner import Learner
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import TASK_SETTINGS, make_recipe
from varq_torch.training.storage.upgrades import as_fingerprinted
from varq_torch.training.trainer import make_optimizer

# These settings define the test, so all variants must agree on them.
_SHARED_SETTINGS = (*TASK_SETTINGS, "split", "gamma", "horizon", "risk", "mean_weight", "episodes")

# A name is cut to this many characters to make a folder's.
_MAX_FOLDER_NAME = 60


@dataclass(frozen=True, eq=False)
class Trial:
    """A trial is one training run of an ablation, with all that another machine would need to run it.

    Attributes:
        path: Its folder within the ablation's, which is also its name in TensorBoard.
        env: The name of its environment in the results.
        variant: The name of its variant.
        alphas: The levels at which it is measured.
        problem: The opened environment.
        recipe: Its settings, with every default filled in.
        parts: The user's own parts as they were given, so that a worker imports a FILE.py:Name itself.
        part_sources: The text of each such file, by the name of its part.
        part_digests: By the name of each part, a digest that changes with the user's code.
        named_settings: The names of the settings that the variant gives.
        all_alphas: The levels of the whole ablation.
        optimum: The bounds on the optimum, if the model is known and has been solved.
    """

    path: str
    env: str
    variant: str
    alphas: tuple[float, ...]
    problem: Problem
    recipe: Recipe
    parts: Parts
    part_sources: dict[str, str]
    part_digests: dict[str, str]
    named_settings: tuple[str, ...]
    all_alphas: tuple[float, ...]
    optimum: Optimum | None = None

    def fingerprint(self) -> str:
        """Return a digest that changes with whatever would change the trial's results.

        Folders of earlier releases hold these digests, so what goes into one, and its order, must stay as it is.
        """
        problem = self.problem
        saved_recipe = as_fingerprinted(self.recipe.to_dict(), self.named_settings)
        recipe = {name: value for name, value in saved_recipe.items() if name not in CHANGEABLE_ON_RESUME}

        facts: list[object] = [self.variant, self.alphas, recipe, problem.describe(), self.part_digests["model"]]
        for name, part_digest in self.part_digests.items():
            if name != "model":
                facts.append((name, part_digest))
        for pool in problem.all_pools:
            facts += [pool.arguments, pool.digest]
        if problem.test is not None:
            facts.append(problem.test.name)
        facts += [each.periods.to_dict() for each in (problem, problem.test) if each and each.periods]

        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        if problem.model is not None:
            for field in fields(problem.model):
                digest.update(getattr(problem.model, field.name).tobytes())
        return digest.hexdigest()[:16]


def plan_trials(settings: AblateSettings, variants: Mapping[str, VariantSettings]) -> list[Trial]:
    """Return a trial for each environment, variant and seed, and for each level where a variant learns only one.

    Raises:
        InputError: If any of them could not be trained.
    """
    _check_variants(variants)
    first_variant = next(iter(variants.values()))
    problems = _open_problems(settings, first_variant)
    env_folders = _folder_names(problems)
    variant_folders = _folder_names(variants)

    trials = []
    for env, problem in problems.items():
        for variant, variant_settings in variants.items():
            knows_least_reward = problem.model is not None or "least_reward" in variant_settings
            if variant == "lower-levels" and not knows_least_reward:
                warn(f"lower-levels skips {env}: it needs least_reward in --settings.", SettingWarning, stacklevel=3)
                continue

            folder = f"{env_folders[env]}/{variant_folders[variant]}"
            try:
                trials += _plan_variant(folder, env, problem, variant, variant_settings, settings)
            except InputError as error:
                raise InputError(f"{variant} on {env}: {error}") from None

    if not trials:
        raise InputError("No trial is left to run.")
    return trials


def _check_variants(variants: Mapping[str, VariantSettings]) -> None:
    """Refuse a variant that has a bad setting, starts from an earlier run, or changes the test."""
    first = next(iter(variants.values()))
    for name, variant in variants.items():
        if TrainSettings.of(**variant).warm_start is not None:
            raise InputError(f"{name} cannot set warm_start: an ablation's trials all learn from nothing.")
        for setting in _SHARED_SETTINGS:
            if variant.get(setting) != first.get(setting):
                raise InputError(f"{name} cannot set {setting}: all variants must face the same test. Use --settings.")


def _open_problems(settings: AblateSettings, variant: VariantSettings) -> dict[str, Problem]:
    """Open each environment with a variant's settings, and return the problems under distinct names."""
    problems: dict[str, Problem] = {}
    for env in as_tuple(settings.env):
        train_settings = TrainSettings.of(env=env, **variant)
        problem = make_problem(train_settings)
        problem = with_test_env(
            problem, train_settings.test_env, train_settings.test_env_kwargs, train_settings.max_envs
        )
        problems[_unused_name(problem.name, problems)] = problem
    return problems


def _plan_variant(
    folder: str, env: str, problem: Problem, variant: str, variant_settings: VariantSettings, settings: AblateSettings
) -> list[Trial]:
    """Return the trials of one variant in one environment, whose paths begin with `folder`."""
    all_alphas = tuple(sorted(set(as_tuple(settings.alpha))))
    train_settings = TrainSettings.of(**variant_settings, alpha=all_alphas[-1])
    parts = Parts.of(train_settings)
    resolved_parts = parts.resolve()
    recipe = make_recipe(train_settings, problem, parts=resolved_parts)
    if not recipe.evaluation.episodes:
        raise InputError("An ablation needs at least one episode to measure on.")

    local_recipe = recipe
    if settings.ray:  # Only the cluster needs to have the device.
        local_recipe = replace(recipe, device="cpu")
    _check_learner_builds(problem, local_recipe, resolved_parts)

    if recipe.for_one_alpha:
        alphas_by_folder = {f"{folder}-alpha-{alpha}": (alpha,) for alpha in all_alphas}
    else:  # One run serves every level.
        alphas_by_folder = {folder: all_alphas}

    part_sources, part_digests = _read_parts(parts, train_settings.model)
    trials = []
    for trial_folder, alphas in alphas_by_folder.items():
        for seed in range(settings.seed, settings.seed + settings.seeds):
            trial = Trial(
                path=f"{trial_folder}/seed-{seed}",
                env=env,
                variant=variant,
                alphas=alphas,
                problem=problem,
                recipe=replace(recipe, alpha=alphas[-1], seed=seed),
                parts=parts,
                part_sources=part_sources,
                part_digests=part_digests,
                named_settings=tuple(variant_settings),
                all_alphas=all_alphas,
            )
            trials.append(trial)
    return trials


def _check_learner_builds(problem: Problem, recipe: Recipe, parts: Parts) -> None:
    """Build a learner and its optimiser and throw them away, so that a bad setting or part fails before any trial."""
    with seeded_torch(recipe), problem.playing():
        learner = Learner(problem, recipe, parts.with_model_copy())
        learner.check(problem.starts(0).observation)
        make_optimizer(learner, parts)


def _read_parts(parts: Parts, model_setting: object) -> tuple[dict[str, str], dict[str, str]]:
    """Return the text of each part that is given as FILE.py:Name, and a digest of every part, both by its name.

    The model always has a digest. If it is a built-in one, that is the digest of the setting.
    """
    given = parts.given()
    sources = {}
    digests = {}
    if "model" not in given:
        digests["model"] = introspection.digest(model_setting)

    for name, part in given.items():
        if isinstance(part, str):
            file, _, attribute = part.rpartition(":")
            sources[name] = Path(file).read_text("utf-8")
            digests[name] = introspection.digest([sources[name], attribute])
        else:
            digests[name] = introspection.digest(part)
    return sources, digests


def _folder_names(names: Iterable[str]) -> dict[str, str]:
    """Return a folder for each name. They are safe on any file system, and distinct even where case is ignored."""
    folders: dict[str, str] = {}
    for name in names:
        folder = re.sub(r"[^\w.-]+", "-", name.lower())
        folder = folder[:_MAX_FOLDER_NAME].strip("-.")
        if not folder:
            folder = "unnamed"
        folders[name] = _unused_name(folder, folders.values())
    return folders


def _unused_name(name: str, taken: Collection[str]) -> str:
    """Return the name itself, or if it is taken, the first of name-2, name-3 and so on that is not."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}-{number}"
    return candidate
