"""Saving a run to its folder, and reading it back."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

import varq_torch
from varq_torch.envs.copies import Copies
from varq_torch.envs.interface import Interface
from varq_torch.envs.makers import maker_by_name
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration import Aim, Calibrated
from varq_torch.evaluation.log_agent import agent_for
from varq_torch.evaluation.report import RunReport
from varq_torch.maths.discounting import Discounting
from varq_torch.nn.base import QFunction
from varq_torch.nn.scale import ReturnScale
from varq_torch.problems.base import Problem, Starts
from varq_torch.problems.environment import EnvProblem
from varq_torch.problems.logged import LogProblem
from varq_torch.problems.model import ModelProblem
from varq_torch.recipes.recipe import Recipe
from varq_torch.risks import risk_of
from varq_torch.storage import folder, logged
from varq_torch.support.errors import InputError
from varq_torch.training.learner import Learner


def save_plan(directory: Path, problem: Problem, recipe: Recipe, **results: Any) -> None:
    """What `--resume` needs to train from step 0. It shares its file with the `results`, once there are any."""
    if isinstance(problem, ModelProblem) and not (directory / folder.MODEL).is_file():
        folder.write_model(directory, problem.mdp)
    if isinstance(problem, LogProblem):
        logged.save(directory, problem)
    described = {
        "name": problem.name,
        **asdict(problem.discounting),
        "has_model": isinstance(problem, ModelProblem),
        "has_env": problem.copies is not None,
        "gymnasium_arguments": problem.copies and problem.copies.arguments,
        "episodes_played": problem.copies.episodes if problem.copies else 0,
        "log": problem.facts if isinstance(problem, LogProblem) else None,
        "max_envs": problem.copies and problem.copies.most,
        **problem.interface.to_json(),
    }
    plan = {"varq_torch": varq_torch.__version__, "problem": described, "recipe": recipe.flat()}
    folder.write_manifest(directory, plan | results)


def save_results(learner: Learner, agent: Agent, report: RunReport) -> None:
    arrays = {f"q.{name}": tensor.numpy(force=True) for name, tensor in learner.q.state_dict().items()}
    arrays |= {f"starts.{name}": array for name, array in vars(agent.starts).items()}
    folder.write_arrays(agent.directory / folder.WEIGHTS, arrays)
    figures = {name: value for name, value in asdict(report).items() if name != "run_dir"}  # a run may be moved
    save_plan(agent.directory, agent.problem, agent.recipe, scale=asdict(learner.algorithm.scale), report=figures)


def read_plan(directory: Path, max_envs: int | None = None) -> tuple[Problem, Recipe]:
    """What a run, finished or not, set out to do."""
    manifest = folder.read_manifest(directory)
    with folder.reading(directory / folder.MANIFEST):
        described, recipe = manifest["problem"], Recipe.of(manifest["recipe"])
        name, arguments, interface = described["name"], described["gymnasium_arguments"], Interface.from_json(described)
        discounting, most = Discounting(described["gamma"], described["horizon"]), max_envs or described["max_envs"]
        if described["log"]:
            return logged.read(directory, name, discounting, interface, described["log"]), recipe
        copies = Copies(maker_by_name(name, arguments), interface, discounting.steps, most, arguments)
        copies.episodes = described["episodes_played"]
        if not described["has_model"]:
            return EnvProblem(name, discounting, interface, copies), recipe
        mdp = folder.read_model(directory)
        return ModelProblem(name, discounting, interface, copies if described["has_env"] else None, mdp), recipe


def read_results(directory: Path, problem: Problem, recipe: Recipe, model: Any) -> tuple[QFunction, Agent, RunReport]:
    manifest = folder.read_manifest(directory)
    with torch.random.fork_rng(devices=[]):  # drawing first weights must not move the caller's generator
        learner = Learner(problem, recipe, model)
    with folder.reading(directory / folder.MANIFEST):
        learner.algorithm.scale = ReturnScale(**manifest["scale"])
        report = RunReport(**manifest["report"], run_dir=str(directory))
    with folder.reading(directory / folder.WEIGHTS):
        arrays = safetensors.torch.load((directory / folder.WEIGHTS).read_bytes())
        starts = Starts(*(arrays.pop(f"starts.{name}").numpy() for name in ("observation", "mask", "weight")))
    try:
        learner.q.load_state_dict({name.removeprefix("q."): tensor for name, tensor in arrays.items()})
    except RuntimeError as error:
        raise InputError(f"The weights in {directory} do not fit the model. {error}") from None
    if isinstance(problem, EnvProblem):  # version 1 did not note masks
        problem.interface.masked |= not (problem.interface.mask_key or starts.mask.all())
    optimum = folder.read_optimum(directory, risk_of(recipe).curve) if isinstance(problem, ModelProblem) else None
    spent = {name: getattr(report, name) for name in ("training_steps", "monitoring_steps", "learned_nothing")}
    agent = agent_for(problem, recipe, learner.values, starts, directory, optimum, spent)
    if report.calibration_episodes and report.first_target is not None:
        aim = Aim(report.acting, report.first_target)
        agent.calibrated[agent.risk()] = Calibrated(aim, report.calibration_episodes, report.calibration_steps)
    return learner.q, agent, report
