"""This module saves a run to its folder, and reads it back.

A run is saved in three stages. `save_plan` makes it possible to resume, `save_weights` to open it, and `save_report`
marks it as finished. Each stage writes run.json anew, with more in it.
"""

from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

import varq_torch
from varq_torch.algorithms.base import Algorithm
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.logs.agent import make_agent
from varq_torch.evaluation.measuring.history import History
from varq_torch.evaluation.optimum import curve_type, objective_of
from varq_torch.evaluation.report import RunReport
from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError
from varq_torch.support.types import JsonObject
from varq_torch.training.learner import Learner, restore_extra_state
from varq_torch.training.parts import Parts
from varq_torch.training.storage import folder
from varq_torch.training.storage.checkpoint import State, as_arrays, from_arrays
from varq_torch.training.storage.problems import read_problem, save_problem
from varq_torch.training.storage.upgrades import upgrade_extras, was_masked
from varq_torch.training.warm_start import StartingPoint

# These fields of a report describe training, so every later report of the run repeats them.
_TRAINING_METRICS = (
    "training_steps",
    "monitoring_steps",
    "learned_nothing",
    "kept_start",
    "preset",
    "still_improving",
    "kept_step",
    "lead_time",
)


def save_plan(directory: Path, problem: Problem, recipe: Recipe, **results: JsonObject) -> None:
    """Save what `--resume` needs to train from step 0. Any `results` go into run.json beside it."""
    manifest = {
        "varq_torch": varq_torch.__version__,
        "problem": save_problem(directory, problem, warm_start=bool(recipe.warm_start)),
        "recipe": recipe.to_dict(),
        **results,
    }
    folder.write_manifest(directory, manifest)


def save_start(directory: Path, start: StartingPoint) -> None:
    """Save what a warm start begins from, so that resuming it never needs the earlier run."""
    folder.write_arrays(directory / folder.START, as_arrays(start.to_state()))


def read_start(directory: Path) -> StartingPoint:
    """Read what `save_start` saved."""
    with folder.reading(directory / folder.START):
        state = from_arrays(folder.read_arrays(directory / folder.START))
        upgrade_extras(state)
        return StartingPoint.from_state(state)


def save_weights(learner: Learner, agent: Agent) -> None:
    """Save the trained weights, with the start states and the scale of returns. The run can then be opened."""
    arrays: dict[str, np.ndarray] = {}
    extra_q_state = {}  # a user's network may keep anything in its state
    for name, value in learner.q.state_dict().items():
        if isinstance(value, torch.Tensor):
            arrays[f"q.{name}"] = value.numpy(force=True)
        else:
            extra_q_state[name] = value

    for field in fields(Starts):
        arrays[f"starts.{field.name}"] = getattr(agent.starts, field.name)

    extras = {
        "q": extra_q_state,
        "algorithm": learner.algorithm._subclass_state(),
        "histories": [vars(history) for history in agent.histories],
    }
    if any(extras.values()):
        for name, array in as_arrays(extras).items():
            arrays[f"more.{name}"] = array

    folder.write_arrays(agent.directory / folder.WEIGHTS, arrays)
    save_plan(agent.directory, agent.problem, agent.recipe, scale=asdict(learner.algorithm.scale))


def save_report(learner: Learner, agent: Agent, report: RunReport) -> None:
    """Save the closing report, which marks the run as finished."""
    metrics = asdict(report)
    del metrics["run_dir"]  # a run may be moved
    save_plan(agent.directory, agent.problem, agent.recipe, scale=asdict(learner.algorithm.scale), report=metrics)


def read_plan(directory: Path, max_envs: int | None = None) -> tuple[Problem, Recipe]:
    """Read the problem and the recipe of a run, finished or not. `max_envs`, if given, replaces the saved limit."""
    manifest = folder.read_manifest(directory)
    with folder.reading(directory / folder.MANIFEST):
        recipe = Recipe.from_dict(manifest["recipe"])
        problem = read_problem(directory, manifest["problem"], recipe, max_envs)
    return problem, recipe


def read_results(directory: Path, problem: Problem, recipe: Recipe, parts: Parts) -> tuple[Algorithm, Agent, RunReport]:
    """Rebuild a trained run: its algorithm with the saved weights, its agent, and its closing report."""
    manifest = folder.read_manifest(directory)
    with torch.random.fork_rng(devices=[]):  # drawing the initial weights must not move the caller's generator
        learner = Learner(problem, recipe, parts)

    with folder.reading(directory / folder.MANIFEST):
        learner.algorithm.scale = ReturnScale(**manifest["scale"])
        metrics = manifest.get("report") or _unmeasured_report(problem, recipe)
        report = RunReport(**metrics, run_dir=str(directory))

    q_state, starts, extras = _read_weights(directory / folder.WEIGHTS)
    try:
        learner.q.load_state_dict(q_state)
    except RuntimeError as error:
        raise InputError(f"The weights in {directory} do not fit the model. {error}") from None
    restore_extra_state(learner.algorithm, extras["algorithm"])
    learner.algorithm.update_target(1.0)

    if not problem.restricts and was_masked(starts.mask, problem.interface.mask_key):
        problem.interface.masked = True

    optimum = None
    if problem.model:
        optimum = folder.read_optimum(directory, curve_type(objective_of(recipe)))
    training_metrics = {name: getattr(report, name) for name in _TRAINING_METRICS}
    agent = make_agent(problem, recipe, learner.values, starts, directory, optimum, training_metrics)
    agent.histories = [History(**history) for history in extras["histories"]]
    _restore_cached_results(agent, report)
    return learner.algorithm, agent, report


def _read_weights(path: Path) -> tuple[State, Starts, State]:
    """Return the Q-function's state, the start states, and the extras that `save_weights` wrote."""
    with folder.reading(path):
        q_state: State = {}
        start_arrays = {}
        extra_arrays = {}
        for name, tensor in safetensors.torch.load(path.read_bytes()).items():
            if name.startswith("starts."):
                start_arrays[name.removeprefix("starts.")] = tensor.numpy()
            elif name.startswith("more."):
                extra_arrays[name.removeprefix("more.")] = tensor.numpy()
            else:
                q_state[name.removeprefix("q.")] = tensor

        extras = from_arrays(extra_arrays) if extra_arrays else {"q": {}}
        upgrade_extras(extras)
        q_state.update(extras["q"])
        return q_state, Starts(**start_arrays), extras


def _restore_cached_results(agent: Agent, report: RunReport) -> None:
    """Give the agent the saved calibration and report, so that the run's policy is the one that was measured."""
    objective = agent.objective()
    if report.calibration_episodes and report.first_target is not None:
        agent.calibrated[objective] = CalibrationResult(
            choice=TargetedRule(report.acting, report.first_target, report.price),
            episodes=report.calibration_episodes,
            steps=report.calibration_steps,
            within_limit=report.limit_met,
        )
    agent.reports[objective] = report
    agent.drop_stale_results()  # this first call only notes which weights the results are for


def _unmeasured_report(problem: Problem, recipe: Recipe) -> JsonObject:
    """Return the report's fields for a run that was trained, but neither calibrated nor measured."""
    return {
        **problem.describe(),
        "alpha": recipe.alpha,
        "risk": recipe.risk,
        "mean_weight": recipe.mean_weight,
        "threshold": recipe.threshold,
        "limit": recipe.limit,
        "preset": recipe.preset,
        "algo": recipe.learning.algo,
        "time_index": recipe.q_function.time_index == "on",
        "acting": recipe.evaluation.ways[0],
        "episodes": 0,
        "first_target": None,
        "calibration_episodes": 0,
        "overestimates": False,
    }
