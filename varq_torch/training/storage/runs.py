"""Saving a run to its folder, and reading it back."""

import math
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import safetensors.numpy
import safetensors.torch
import torch

import varq_torch
from varq_torch.algorithms.base import Algorithm
from varq_torch.config.recipe import Recipe
from varq_torch.envs.make import copies_by_name
from varq_torch.envs.problem import EnvProblem, ModelProblem, Problem, Starts
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.contest import Calibrated
from varq_torch.evaluation.calibration.trials import Aim
from varq_torch.evaluation.logs.agent import agent_for
from varq_torch.evaluation.measuring.history import History
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.risks import risk_of
from varq_torch.nn.scale import ReturnScale
from varq_torch.offline.behaviour import seeded_support
from varq_torch.offline.empirical import Empirical
from varq_torch.offline.problem import UNKNOWN_ROWS, LogProblem
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting
from varq_torch.training.learner import Learner, restore_own_state
from varq_torch.training.parts import Parts
from varq_torch.training.storage import folder
from varq_torch.training.storage.checkpoint import as_arrays, from_arrays
from varq_torch.training.storage.upgrades import upgraded_counts, upgraded_extras, was_masked
from varq_torch.training.warm_start import Start


def save_plan(directory: Path, problem: Problem, recipe: Recipe, **results: Any) -> None:
    """What `--resume` needs to train from step 0. It shares its file with the `results`, once there are any."""
    _save_log(directory, problem, bool(recipe.warm_start))
    plan = {"varq_torch": varq_torch.__version__, "problem": _described(directory, problem), "recipe": recipe.to_dict()}
    folder.write_manifest(directory, plan | results)


def _described(directory: Path, problem: Problem, model_file: str = folder.MODEL) -> dict[str, Any]:
    if problem.model and not (model_file == folder.MODEL and (directory / model_file).is_file()):
        folder.write_model(directory / model_file, problem.model)
    return {
        "name": problem.name,
        **asdict(problem.discounting),
        "horizon_given": problem.horizon_given,
        "has_model": problem.model is not None,
        "has_env": problem.pool is not None,
        "gymnasium_arguments": problem.pool and problem.pool.arguments,
        "episodes_played": math.ceil(problem.pool.meter.episodes) if problem.pool else 0,
        **(problem.pool.notes if problem.pool else {}),
        "log": problem.record,
        "max_envs": problem.pool and problem.pool.most,
        "test": problem.test and _described(directory, problem.test, folder.TEST_MODEL),
        **problem.interface.to_json(),
    }


def save_start(directory: Path, start: Start) -> None:
    """A warm start keeps its own copy until it is finished, so that it never needs the earlier run again."""
    own = {"scale": asdict(start.scale), "histories": list(map(vars, start.histories))}
    folder.write_arrays(directory / folder.START, as_arrays(vars(start) | own))


def read_start(directory: Path) -> Start:
    with folder.reading(directory / folder.START):
        saved = upgraded_extras(from_arrays(safetensors.numpy.load((directory / folder.START).read_bytes())))
        aim = saved["aim"] and Aim(*saved["aim"])
        histories = [History(**each) for each in saved["histories"]]
        return Start(saved["weights"], ReturnScale(**saved["scale"]), aim, histories, saved["algorithm"])


def save_weights(learner: Learner, agent: Agent) -> None:
    """With these, the run can be opened."""
    state = learner.q.state_dict()
    arrays = {f"q.{name}": each.numpy(force=True) for name, each in state.items() if isinstance(each, torch.Tensor)}
    arrays |= {f"starts.{name}": array for name, array in vars(agent.starts).items()}
    others = {name: each for name, each in state.items() if not isinstance(each, torch.Tensor)}
    own = learner.algorithm._own_state()
    if others or own or agent.histories:
        more = as_arrays({"q": others, "algorithm": own, "histories": list(map(vars, agent.histories))})
        arrays |= {f"more.{name}": array for name, array in more.items()}
    folder.write_arrays(agent.directory / folder.WEIGHTS, arrays)
    save_plan(agent.directory, agent.problem, agent.recipe, scale=asdict(learner.algorithm.scale))


def save_report(learner: Learner, agent: Agent, report: RunReport) -> None:
    """With this, it is finished."""
    figures = {name: value for name, value in asdict(report).items() if name != "run_dir"}  # a run may be moved
    save_plan(agent.directory, agent.problem, agent.recipe, scale=asdict(learner.algorithm.scale), report=figures)


def read_plan(directory: Path, max_envs: int | None = None) -> tuple[Problem, Recipe]:
    """What a run, finished or not, set out to do."""
    manifest = folder.read_manifest(directory)
    with folder.reading(directory / folder.MANIFEST):
        described = manifest["problem"]
        recipe = Recipe.from_dict(manifest["recipe"])
        test = described["test"] and _problem(directory, described["test"], recipe, max_envs, folder.TEST_MODEL)
        problem = _problem(directory, described, recipe, max_envs, folder.MODEL)
        problem = replace(problem, test=test, horizon_given=described["horizon_given"])
    return _with_learned_rows(directory, problem, bool(recipe.warm_start)), recipe


def _problem(
    directory: Path, described: dict[str, Any], recipe: Recipe, max_envs: int | None, model_file: str
) -> Problem:
    name = described["name"]
    arguments = described["gymnasium_arguments"]
    interface = Interface.from_json(described)
    discounting = Discounting(described["gamma"], described["horizon"])
    most = max_envs or described["max_envs"]
    if described["log"]:
        return _read_log(directory, name, discounting, interface, described["log"], recipe)
    pool = copies_by_name(name, interface, discounting.steps, most, arguments)
    pool.meter.episodes = described["episodes_played"]
    vars(pool).update({name: described.get(name, unset) for name, unset in pool.notes.items()})
    if not described["has_model"]:
        return EnvProblem(name, discounting, interface, pool)
    mdp = folder.read_model(directory / model_file)
    return ModelProblem(name, discounting, interface, pool if described["has_env"] else None, mdp)


def read_results(directory: Path, problem: Problem, recipe: Recipe, parts: Parts) -> tuple[Algorithm, Agent, RunReport]:
    manifest = folder.read_manifest(directory)
    with torch.random.fork_rng(devices=[]):  # drawing first weights must not move the caller's generator
        learner = Learner(problem, recipe, parts)
    with folder.reading(directory / folder.MANIFEST):
        learner.algorithm.scale = ReturnScale(**manifest["scale"])
        report = RunReport(**manifest.get("report") or _unmeasured(problem, recipe), run_dir=str(directory))
    with folder.reading(directory / folder.WEIGHTS):
        arrays = safetensors.torch.load((directory / folder.WEIGHTS).read_bytes())
        starts = Starts(*(arrays.pop(f"starts.{name}").numpy() for name in ("observation", "mask", "weight")))
        rest = {
            name.removeprefix("more."): arrays.pop(name).numpy() for name in list(arrays) if name.startswith("more.")
        }
        more = upgraded_extras(from_arrays(rest) if rest else {"q": {}})
    try:
        learner.q.load_state_dict({name.removeprefix("q."): tensor for name, tensor in arrays.items()} | more["q"])
    except RuntimeError as error:
        raise InputError(f"The weights in {directory} do not fit the model. {error}") from None
    restore_own_state(learner.algorithm, more["algorithm"])
    learner.algorithm.update_target(1.0)
    problem.interface.masked |= not problem.restricts and was_masked(starts.mask, problem.interface.mask_key)
    optimum = folder.read_optimum(directory, risk_of(recipe).curve) if problem.model else None
    of_training = "training_steps", "monitoring_steps", "learned_nothing", "kept_start", "preset"
    spent = {name: getattr(report, name) for name in of_training}
    agent = agent_for(problem, recipe, learner.values, starts, directory, optimum, spent)
    agent.histories = [History(**each) for each in more["histories"]]
    if report.calibration_episodes and report.first_target is not None:
        aim = Aim(report.acting, report.first_target, report.price)
        agent.calibrated[agent.risk()] = Calibrated(
            aim, report.calibration_episodes, report.calibration_steps, report.limit_met
        )
    agent.reports[agent.risk()] = report
    agent.follow_weights()
    return learner.algorithm, agent, report


def _unmeasured(problem: Problem, recipe: Recipe) -> dict[str, Any]:
    """The report of a run that was trained, and got no further."""
    goal = {name: getattr(recipe, name) for name in ("alpha", "risk", "mean_weight", "threshold", "limit", "preset")}
    known = {
        "algo": recipe.learning.algo,
        "time_index": recipe.q_function.time_index == "on",
        "acting": recipe.evaluation.ways[0],
    }
    unknown = {"episodes": 0, "first_target": None, "calibration_episodes": 0, "overestimates": False}
    return problem.describe() | goal | known | unknown


_LOG = "log.safetensors"
_ROWS = "rows.safetensors"


def _save_log(directory: Path, problem: Problem, warm: bool) -> None:
    """Enough of the log to act, to calibrate and to know its rows again, and none of its episodes.

    A `warm` start in an environment hands on the rows too, even if there are none.
    """
    if problem.learned_rows is not None and (problem.record or warm) and not (directory / _ROWS).is_file():
        folder.write_arrays(directory / _ROWS, {str(place): each for place, each in enumerate(problem.learned_rows)})
    if isinstance(problem, LogProblem) and not (directory / _LOG).is_file():
        if problem.counts:
            arrays = vars(problem.counts)
        else:
            arrays = {name: each.numpy() for name, each in problem.support.state_dict().items()}
        folder.write_arrays(directory / _LOG, arrays)


def _with_learned_rows(directory: Path, problem: Problem, warm: bool) -> Problem:
    """Formats before 6 did not keep them, so a `warm` start of that time may have held out rows that it had seen."""
    if (directory / _ROWS).is_file():
        with folder.reading(directory / _ROWS):
            arrays = safetensors.numpy.load((directory / _ROWS).read_bytes())
            return replace(problem, learned_rows=tuple(arrays[str(place)] for place in range(len(arrays))))
    if warm and problem.record:
        problem.record["overlap"] = [UNKNOWN_ROWS]
    return replace(problem, learned_rows=None if warm or problem.record else ())


def _read_log(
    directory: Path, name: str, discounting: Discounting, interface: Interface, facts: dict[str, Any], recipe: Recipe
) -> LogProblem:
    with folder.reading(directory / _LOG):
        arrays = safetensors.numpy.load((directory / _LOG).read_bytes())
        if interface.state_ids is not None:
            arrays = upgraded_counts(arrays)
            counts = Empirical(*(arrays[field.name] for field in fields(Empirical)))
            return LogProblem(name, discounting, interface, None, facts, None, counts)
        support = seeded_support(
            interface.observation_space,
            interface.actions.count,
            facts["mask_places"],
            facts["seed"],
            recipe.constants.behaviour,
        )
        support.load_state_dict({key: torch.from_numpy(array) for key, array in arrays.items()})
        return LogProblem(name, discounting, interface, None, facts, None, None, support)
