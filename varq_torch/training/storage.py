"""Saving a run to its folder, and opening it again."""

import os
import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

import varq_torch
from varq_torch.envs.interface import Interface
from varq_torch.envs.observations import space_to_json
from varq_torch.envs.problem import Problem, make_problem
from varq_torch.errors import InputError, check_count
from varq_torch.evaluation.calibration import Aim, Calibrated
from varq_torch.nn.scale import ReturnScale
from varq_torch.objective import Objective
from varq_torch.policies.learned import Starts
from varq_torch.settings import ProblemSettings
from varq_torch.training import folder
from varq_torch.training.agent import Agent
from varq_torch.training.recipe import Recipe
from varq_torch.training.run import Run, RunReport


def begin(directory: Path, problem: Problem, recipe: Recipe) -> None:
    """Write what `--resume` needs to train from step 0."""
    if problem.mdp and not (directory / folder.MODEL).is_file():
        folder.write_model(directory, problem.mdp)
    folder.write_manifest(directory, _plan(problem, recipe))


def finish(run: Run) -> None:
    agent = run._agent
    arrays = {f"q.{name}": tensor.numpy(force=True) for name, tensor in agent.q.state_dict().items()}
    arrays |= {f"starts.{name}": array for name, array in vars(agent.starts).items()}
    folder.write_arrays(run.directory / folder.WEIGHTS, arrays)
    report = asdict(run.report)
    del report["run_dir"]  # a run may be moved
    results = {"scale": asdict(agent.algorithm.scale), "report": report}
    folder.write_manifest(run.directory, _plan(agent.problem, agent.recipe) | results)


def _plan(problem: Problem, recipe: Recipe) -> dict[str, Any]:
    described = {
        "name": problem.name,
        **asdict(problem.objective),
        "has_model": problem.mdp is not None,
        "has_env": problem.has_env,
        "gymnasium_arguments": problem.gymnasium_arguments,
        "max_envs": problem.max_envs,
        **problem.interface.to_json(),
    }
    return {"varq_torch": varq_torch.__version__, "problem": described, "recipe": asdict(recipe)}


def read_plan(directory: Path, max_envs: int | None = None) -> tuple[Problem, Recipe]:
    """What a run, finished or not, set out to do."""
    manifest = folder.read_manifest(directory)
    with folder.reading(directory / folder.MANIFEST):
        described = manifest["problem"]
        recipe = Recipe(**manifest["recipe"] | {"hidden": tuple(manifest["recipe"]["hidden"])})
        mdp = folder.read_model(directory) if described["has_model"] else None
        interface, most = Interface.from_json(described), max_envs or described["max_envs"]
        objective = Objective(described["gamma"], described["horizon"])
        problem = Problem(described["name"], objective, interface, mdp, has_env=described["has_env"], max_envs=most)
        if (arguments := described["gymnasium_arguments"]) is not None:
            problem = problem.played_by_id(arguments)
    return problem, recipe


def load(
    directory: str | os.PathLike[str],
    *,
    model: Any = None,
    env: Any = None,
    device: str = "cpu",
    max_envs: int | None = None,
) -> Run:
    """Open a run from its folder. No code that the folder merely names is ever run.

    So a run with your own network needs `model` again. One whose environment is no registered Gymnasium
    id acts without `env`, but needs it to calibrate a new level or to be measured.
    """
    directory = Path(directory)
    if max_envs is not None:
        check_count("max_envs", max_envs, 1)
    problem, recipe = read_plan(directory, max_envs)
    if not folder.is_finished(directory):
        raise InputError(f"{directory} is not finished. To carry on: varq train --resume {shlex.quote(str(directory))}")
    if env is not None:
        if not problem.has_env:
            raise InputError("The run holds its model, and takes no env.")
        problem = with_environment(problem, env)
    check_model(directory, recipe, model)
    return read_run(directory, problem, replace(recipe, device=device), model)


def read_run(directory: Path, problem: Problem, recipe: Recipe, model: Any) -> Run:
    """The finished run of this problem and recipe."""
    manifest = folder.read_manifest(directory)
    with folder.reading(directory / folder.MANIFEST):
        scale, report = ReturnScale(**manifest["scale"]), RunReport(**manifest["report"], run_dir=str(directory))
    with torch.random.fork_rng(devices=[]):  # drawing first weights must not move the caller's generator
        agent = Agent(problem, recipe, model)
    with folder.reading(directory / folder.WEIGHTS):
        arrays = safetensors.torch.load((directory / folder.WEIGHTS).read_bytes())
        agent.starts = Starts(*(arrays.pop(f"starts.{name}").numpy() for name in ("observation", "mask", "weight")))
    try:
        agent.q.load_state_dict({name.removeprefix("q."): tensor for name, tensor in arrays.items()})
    except RuntimeError as error:
        raise InputError(f"The weights in {directory} do not fit the model. {error}") from None
    agent.algorithm.scale = scale
    run = Run(directory, agent, folder.read_optimum(directory) if problem.mdp else None)
    run.report = report
    run._spent = {"training_steps": report.training_steps, "monitoring_steps": report.monitoring_steps}
    if not (problem.interface.mask_key or agent.starts.mask.all()):  # format version 1 did not note masks
        agent.expect_masks()
    if report.calibration_episodes and report.first_target is not None:
        aim = Aim(report.acting, report.first_target)
        run._calibrated[report.alpha] = Calibrated(aim, report.calibration_episodes, report.calibration_steps)
    return run


def check_model(directory: Path, recipe: Recipe, model: Any) -> None:
    if recipe.model == "custom" and model is None:
        raise InputError(
            f"{directory} was trained with your own network. Pass it again: --model FILE.py:Class, or model= in Python."
        )
    if recipe.model != "custom" and model is not None:
        raise InputError(f"{directory} holds the built-in {recipe.model}, and takes no model.")


def with_environment(problem: Problem, env: Any, env_kwargs: dict | None = None, **choices: Any) -> Problem:
    """A saved problem, played in the environment that the user has passed again."""
    if env_kwargs is None and isinstance(env, str) and env == problem.name:
        env_kwargs = problem.gymnasium_arguments
    gamma, horizon = problem.objective.gamma, problem.objective.horizon or float("inf")
    given = make_problem(
        ProblemSettings(env, env_kwargs, gamma=gamma, horizon=horizon, max_envs=problem.max_envs, **choices)
    )
    for name in ("observation_space", "action_space"):
        if space_to_json(getattr(given.interface, name)) != space_to_json(getattr(problem.interface, name)):
            raise InputError(
                f"The run's {name} is {getattr(problem.interface, name)}, and env has {getattr(given.interface, name)}."
            )
    if problem.mdp and not (given.mdp and given.mdp.same_as(problem.mdp)):
        raise InputError(f"The model of {given.name}, or its start, is not the one that the run began with.")
    then, now = problem.gymnasium_arguments, given.gymnasium_arguments
    if given.name == problem.name and None not in (then, now) and then != now:
        raise InputError(f"The run began with --env-kwargs {then}, and cannot carry on with {now}.")
    if given.copies:
        given.copies.interface = problem.interface
    return replace(problem, name=given.name, copies=given.copies if problem.has_env else None)
