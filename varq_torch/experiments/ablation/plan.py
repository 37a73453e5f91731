"""From the settings to a list of trials, each checked before any starts."""

import hashlib
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from varq_torch.config.keywords import several
from varq_torch.config.recipe import MAY_CHANGE, Recipe
from varq_torch.config.settings import AblateSettings, TrainSettings
from varq_torch.envs import introspection
from varq_torch.envs.make import make_problem, with_test
from varq_torch.envs.problem import Problem
from varq_torch.support.errors import InputError, warn
from varq_torch.tabular.reference import Optimum
from varq_torch.training.devices import seeded_torch
from varq_torch.training.learner import Learner
from varq_torch.training.loop import make_optimizer
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import TASK, make_recipe
from varq_torch.training.storage.upgrades import as_fingerprinted

_SHARED = (*TASK, "gamma", "horizon", "risk", "mean_weight", "episodes")  # by all variants


@dataclass(frozen=True, eq=False)
class Trial:
    """One run, with all that another machine would need."""

    path: str  # its folder within the ablation's, and its name in TensorBoard
    env: str
    variant: str
    alphas: tuple[float, ...]
    problem: Problem
    recipe: Recipe
    parts: Parts  # as they were given, so that a worker imports a FILE.py:Name itself
    files: dict[str, str]  # the text of each such file, by its part
    marks: dict[str, str]  # digests that change with the user's code, by its part
    named: tuple[str, ...]  # the settings that the variant gives
    all_alphas: tuple[float, ...]  # the ablation's
    optimum: Optimum | None = None

    def fingerprint(self) -> str:
        """It changes with whatever would change the results."""
        problem = self.problem
        saved = as_fingerprinted(self.recipe.flat(), self.named)
        marks = dict(self.marks)
        recipe = {name: value for name, value in saved.items() if name not in MAY_CHANGE}
        facts: list[Any] = [self.variant, self.alphas, recipe, problem.describe(), marks.pop("model"), *marks.items()]
        facts += [fact for pool in problem.all_pools for fact in (pool.arguments, pool.digest)]
        facts += [problem.test.name] if problem.test else []
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        if problem.model:
            for field in fields(problem.model):
                digest.update(getattr(problem.model, field.name).tobytes())
        return digest.hexdigest()[:16]


def plan_trials(settings: AblateSettings, variants: dict[str, dict[str, Any]]) -> list[Trial]:
    first = next(iter(variants.values()))
    for name, own in variants.items():
        if TrainSettings.of(**own).warm_start is not None:
            raise InputError(f"{name} cannot set warm_start: an ablation's trials all learn from nothing.")
        if differing := [key for key in _SHARED if own.get(key) != first.get(key)]:
            raise InputError(f"{name} cannot set {differing[0]}: all variants must face the same test. Use --settings.")
    problems: dict[str, Problem] = {}
    for env in several(settings.env):
        checked = TrainSettings.of(env=env, **first)
        problem = with_test(make_problem(checked), checked.test_env, checked.test_env_kwargs, checked.max_envs)
        problems[_unique(problem.name, problems)] = problem
    trials = []
    for (env, problem), env_folder in zip(problems.items(), _folder_names(problems), strict=True):
        for (variant, own), variant_folder in zip(variants.items(), _folder_names(variants), strict=True):
            if variant == "lower-levels" and not problem.model and "least_reward" not in own:
                warn(f"lower-levels skips {env}: it needs least_reward in --settings.", stacklevel=3)
                continue
            try:
                trials += _trials_of(f"{env_folder}/{variant_folder}", env, problem, variant, own, settings)
            except InputError as error:
                raise InputError(f"{variant} on {env}: {error}") from None
    if not trials:
        raise InputError("No trial is left to run.")
    return trials


def _trials_of(
    path: str, env: str, problem: Problem, variant: str, own: dict[str, Any], settings: AblateSettings
) -> list[Trial]:
    alphas = tuple(sorted(set(several(settings.alpha))))
    checked = TrainSettings.of(**own, alpha=alphas[-1])
    parts = Parts.of(checked)
    loaded = parts.loaded()
    recipe = make_recipe(checked, problem, parts=loaded)
    if not recipe.play.episodes:
        raise InputError("An ablation needs at least one episode to measure on.")
    here = replace(recipe, device="cpu") if settings.ray else recipe  # only the cluster need have the device
    with seeded_torch(here), problem.playing():
        learner = Learner(problem, here, loaded.copied())
        learner.check(problem.starts(0).observation)
        make_optimizer(learner, loaded)
    files = {}
    marks = {}
    for name, part in ({"model": checked.model} | parts.given()).items():
        if name in parts.given() and isinstance(part, str):
            file, _, attribute = part.rpartition(":")
            files[name] = Path(file).read_text("utf-8")
            part = [files[name], attribute]
        marks[name] = introspection.digest(part)
    groups = {f"{path}-alpha-{alpha}": (alpha,) for alpha in alphas} if recipe.for_one_alpha else {path: alphas}
    shared = parts, files, marks, tuple(own), alphas
    return [
        Trial(f"{name}/seed-{seed}", env, variant, own, problem, replace(recipe, alpha=own[-1], seed=seed), *shared)
        for name, own in groups.items()
        for seed in range(settings.seed, settings.seed + settings.seeds)
    ]


def _folder_names(names: Collection[str]) -> list[str]:
    """Safe on any file system, and distinct even where case is ignored."""
    folders: list[str] = []
    for name in names:
        folders.append(_unique(re.sub(r"[^\w.-]+", "-", name.lower())[:60].strip("-.") or "unnamed", folders))
    return folders


def _unique(name: str, taken: Collection[str]) -> str:
    numbered = [name, *(f"{name}-{number}" for number in range(2, len(taken) + 2))]
    return next(each for each in numbered if each not in taken)
