"""Saving a run to its folder, and opening it again."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

import varq_torch
from varq_torch.envs.observations import space_from_json, space_to_json
from varq_torch.envs.problem import Problem, make_problem
from varq_torch.errors import InputError
from varq_torch.nn.scale import ReturnScale
from varq_torch.objective import Objective
from varq_torch.policies.learned import Starts
from varq_torch.settings import EvaluateSettings, ProblemSettings
from varq_torch.training import folder
from varq_torch.training.agent import Agent
from varq_torch.training.recipe import Recipe
from varq_torch.training.run import Run, RunReport, asked_level, measure


def save(run: Run) -> None:
    agent, problem = run._agent, run._agent.problem
    if problem.mdp and run._optimum:
        folder.write_model(run.directory, problem.mdp, run._optimum)
    arrays = {f"q.{name}": tensor.numpy(force=True) for name, tensor in agent.q.state_dict().items()}
    arrays |= {f"starts.{name}": array for name, array in vars(agent.starts).items()}
    folder.write_arrays(run.directory / folder.WEIGHTS, arrays)
    report = asdict(run.report)
    del report["run_dir"]  # a run may be moved
    manifest = {
        "varq_torch": varq_torch.__version__,
        "problem": {
            "name": problem.name,
            **asdict(problem.objective),
            "has_model": problem.mdp is not None,
            "gymnasium_arguments": problem.gymnasium_arguments,
            "observation_space": space_to_json(problem.observation_space),
            "action_space": space_to_json(problem.action_space),
        },
        "recipe": asdict(agent.recipe),
        "scale": asdict(agent.algorithm.scale),
        "report": report,
    }
    folder.write_manifest(run.directory, manifest)


def load(directory: str | os.PathLike[str], *, model: Any = None, env: Any = None, device: str = "cpu") -> Run:
    """Open a run from its folder. No code that the folder merely names is ever run.

    So a run with your own network needs `model` again. One whose environment is no registered Gymnasium
    id acts without `env`, but needs it to calibrate a new level or to be measured.
    """
    directory = Path(directory)
    manifest = folder.read_manifest(directory)
    with folder.reading(directory / folder.MANIFEST):
        described = manifest["problem"]
        recipe = Recipe(**manifest["recipe"] | {"device": device, "hidden": tuple(manifest["recipe"]["hidden"])})
        scale, report = ReturnScale(**manifest["scale"]), RunReport(**manifest["report"], run_dir=str(directory))
        mdp, optimum = folder.read_model(directory) if described["has_model"] else (None, None)
        spaces: list[Any] = [space_from_json(described[name]) for name in ("observation_space", "action_space")]
        objective = Objective(described["gamma"], described["horizon"])
        problem = Problem(described["name"], objective, spaces[0], spaces[1], mdp)
        if mdp is None and (arguments := described["gymnasium_arguments"]) is not None:
            problem = problem.played_by_id(arguments)
    if env is not None:
        problem = _with_environment(problem, env, described["gymnasium_arguments"])
    if (recipe.model == "custom") != (model is not None):
        raise InputError(
            f"{directory} was trained with your own network. Pass it again: --model FILE.py:Class, or model= in Python."
            if model is None
            else f"{directory} holds the built-in {recipe.model}, and takes no model."
        )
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
    run = Run(directory, agent, optimum)
    run.report, run._targets = report, {report.alpha: report.first_target} if report.calibration_episodes else {}
    return run


def _with_environment(problem: Problem, env: Any, arguments: dict | None) -> Problem:
    if problem.mdp:
        raise InputError("The run holds its model, and takes no env.")
    objective, same = problem.objective, isinstance(env, str) and env == problem.name
    horizon = objective.horizon or float("inf")
    given = make_problem(ProblemSettings(env, arguments if same else None, gamma=objective.gamma, horizon=horizon))
    for name in ("observation_space", "action_space"):
        if space_to_json(getattr(given, name)) != space_to_json(getattr(problem, name)):
            raise InputError(f"The run's {name} is {getattr(problem, name)}, and env has {getattr(given, name)}.")
    return replace(problem, name=given.name, make_env=given.make_env)


def evaluate(run: Run | str | os.PathLike[str], **settings: Any) -> RunReport:
    """Measure a run, or the one in a folder. The keywords are the flags of `varq evaluate`."""
    checked = EvaluateSettings.of(**settings)
    if not isinstance(run, Run):
        run = load(run, model=checked.model, env=checked.env, device=checked.device or "cpu")
    elif any(value is not None for value in (checked.model, checked.env, checked.device)):
        raise InputError("model, env and device apply when a run is opened: pass them to load.")
    return measure(run, asked_level(run, checked.alpha), checked.episodes, checked.seed)[0]
