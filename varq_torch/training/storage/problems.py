"""This module saves the problem that a run was trained on, and restores it.

run.json describes the problem. A known model, and what a policy needs of a log, have files of their own.
"""

from dataclasses import asdict, fields, replace
from pathlib import Path

import torch

from varq_torch.config.recipe import Recipe
from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.history.periods import Period, Periods
from varq_torch.envs.make import restore_pool
from varq_torch.envs.problem import EnvProblem, ModelProblem, Problem
from varq_torch.offline.behaviour import make_support
from varq_torch.offline.empirical import OutcomeCounts
from varq_torch.offline.facts import LogFacts
from varq_torch.offline.problem import LogProblem
from varq_torch.spaces.interface import Interface
from varq_torch.support.returns import Discounting
from varq_torch.support.types import JsonObject
from varq_torch.training.storage import folder
from varq_torch.training.storage.upgrades import upgrade_counts


def save_problem(directory: Path, problem: Problem, warm_start: bool) -> JsonObject:
    """Write the problem's own files, and return its description for run.json."""
    # A warm start in an environment hands on the rows of earlier logs too, even if there are none.
    if problem.record or warm_start:
        _save_learned_rows(directory, problem)
    if isinstance(problem, LogProblem):
        _save_log(directory, problem)

    if problem.model and not (directory / folder.MODEL).is_file():
        folder.write_model(directory / folder.MODEL, problem.model)
    if problem.test and problem.test.model:  # a resumed run may have been given another
        folder.write_model(directory / folder.TEST_MODEL, problem.test.model)
    return _describe(problem)


def _describe(problem: Problem) -> JsonObject:
    """Return what run.json holds of a problem, and under `test` of its test environment."""
    description = {
        "name": problem.name,
        **asdict(problem.discounting),
        "horizon_given": problem.horizon_given,
        "has_model": problem.model is not None,
        "has_env": problem.pool is not None,
        "gymnasium_arguments": None,
        "episodes_played": 0,
        "max_envs": None,
        "log": problem.record,
        "periods": problem.periods.to_dict() if problem.periods else None,
        "used_days": [asdict(period) for period in problem.used_days],
        "test": _describe(problem.test) if problem.test else None,
    }

    pool = problem.pool
    if pool is not None:
        description["gymnasium_arguments"] = pool.arguments
        description["episodes_played"] = pool.episodes_played
        description["max_envs"] = pool.max_envs
        description.update(pool.facts.to_dict())

    description.update(problem.interface.to_json())
    return description


def _save_learned_rows(directory: Path, problem: Problem) -> None:
    """Write the hashes by which a later estimate recognises the rows of each log that the weights learned from."""
    path = directory / folder.ROWS
    if problem.learned_rows is not None and not path.is_file():
        folder.write_arrays(path, {str(index): rows for index, rows in enumerate(problem.learned_rows)})


def _save_log(directory: Path, problem: LogProblem) -> None:
    """Write enough of a log to act and to calibrate, and none of its episodes."""
    path = directory / folder.LOG
    if path.is_file():
        return

    if problem.counts:
        arrays = {field.name: getattr(problem.counts, field.name) for field in fields(OutcomeCounts)}
    else:
        assert problem.support is not None  # A log that has no counts has a behaviour model.
        arrays = {name: tensor.numpy() for name, tensor in problem.support.state_dict().items()}
    folder.write_arrays(path, arrays)


def read_problem(directory: Path, description: JsonObject, recipe: Recipe, max_envs: int | None) -> Problem:
    """Restore the problem that `save_problem` described. `max_envs`, if given, replaces the saved limit."""
    test = None
    if description["test"]:
        test = _restore(directory, description["test"], recipe, max_envs, folder.TEST_MODEL)

    problem = _restore(directory, description, recipe, max_envs, folder.MODEL)
    used_days = tuple(Period.from_dict(saved) for saved in description.get("used_days", ()))
    split = problem.split or (test.split if test else None)
    problem = replace(problem, test=test, horizon_given=description["horizon_given"], split=split, used_days=used_days)
    return _with_learned_rows(directory, problem, warm_start=bool(recipe.warm_start))


def _restore(
    directory: Path, description: JsonObject, recipe: Recipe, max_envs: int | None, model_file: str
) -> Problem:
    """Restore one problem, of whichever kind, without its test environment."""
    name = description["name"]
    interface = Interface.from_json(description)
    discounting = Discounting(description["gamma"], description["horizon"])
    if description["log"]:
        return _read_log(directory, name, discounting, interface, LogFacts.from_json(description["log"]), recipe)

    pool = restore_pool(
        name,
        interface,
        discounting.steps,
        max_envs=max_envs or description["max_envs"],
        arguments=description["gymnasium_arguments"],
        facts=EnvFacts.from_dict(description),
        episodes_played=description["episodes_played"],
    )
    if description.get("periods"):
        periods = Periods.from_dict(description["periods"])
        return EnvProblem(name, discounting, interface, pool, split=periods.split, periods=periods)
    if not description["has_model"]:
        return EnvProblem(name, discounting, interface, pool)

    mdp = folder.read_model(directory / model_file)
    return ModelProblem(name, discounting, interface, pool if description["has_env"] else None, mdp)


def _read_log(
    directory: Path, name: str, discounting: Discounting, interface: Interface, facts: LogFacts, recipe: Recipe
) -> LogProblem:
    """Restore a log's problem without its episodes: with counts if its states are discrete, or else a classifier."""
    counts = None
    support = None
    with folder.reading(directory / folder.LOG):
        arrays = folder.read_arrays(directory / folder.LOG)
        if interface.state_ids is not None:
            upgrade_counts(arrays)
            counts = OutcomeCounts(**{field.name: arrays[field.name] for field in fields(OutcomeCounts)})
        else:
            support = make_support(
                interface.observation_space,
                interface.actions.count,
                facts.mask_places,
                facts.seed,
                recipe.constants.behaviour,
            )
            support.load_state_dict({key: torch.from_numpy(array) for key, array in arrays.items()})

    return LogProblem(name, discounting, interface, pool=None, facts=facts, data=None, counts=counts, support=support)


def _with_learned_rows(directory: Path, problem: Problem, warm_start: bool) -> Problem:
    """Return the problem with the rows that its weights learned from, which are None where they are not known."""
    path = directory / folder.ROWS
    if path.is_file():
        with folder.reading(path):
            arrays = folder.read_arrays(path)
            learned_rows = tuple(arrays[str(index)] for index in range(len(arrays)))
        return replace(problem, learned_rows=learned_rows)

    if not warm_start and not problem.record:  # it has never learned from a log
        return replace(problem, learned_rows=())

    # Formats before 6 did not keep the rows, so a warm start of that time may have held out rows that it had seen.
    if warm_start and isinstance(problem, LogProblem):
        problem = problem.with_unknown_overlap()
    return replace(problem, learned_rows=None)
