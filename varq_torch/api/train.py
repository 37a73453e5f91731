"""`train` takes a run from its settings to its folder, in three steps: plan, fit and finish."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from varq_torch.api.resume import read_resumed_run
from varq_torch.api.run import Callback, Run, agent_of, call_callback
from varq_torch.api.warm_start import inherit_settings, open_earlier_run, open_problem_like, starting_point
from varq_torch.config import rules
from varq_torch.config.constants import Constants
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import Env, TrainSettings
from varq_torch.envs.held_out import with_test_env
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.offline.problem import make_log_problem
from varq_torch.policies.export import check_export
from varq_torch.policies.policy import export_policy
from varq_torch.support.errors import InputError, raising_last
from varq_torch.training.finishing import Measured, finish
from varq_torch.training.loop import fit
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import TASK_SETTINGS, make_recipe
from varq_torch.training.session import Plan, open_session
from varq_torch.training.storage import runs
from varq_torch.training.storage.checkpoint import Checkpoints


class Outcome(NamedTuple):
    """This is what executing a plan gives.

    Attributes:
        run: The finished run.
        agent: That run's agent.
        measured: The report and the measured returns by level α. It is empty if the run had been finished before.
    """

    run: Run
    agent: Agent
    measured: dict[float, Measured]


@dataclass(frozen=True, kw_only=True)
class _Keywords(TrainSettings):
    """The keywords of `train` are the settings, and two more that only Python has."""

    progress: bool = False
    """Show the preset and progress bars on standard error."""
    callback: Callback | None = None
    """Called at each logged point, with an object that has `steps`, `figures` and `policy`. If it returns False,
    training stops there."""


@keywords_of(_Keywords)
@raising_last()
def train(env: Env | None = None, *, progress: bool = False, callback: Callback | None = None, **settings: Any) -> Run:
    """Train, calibrate, measure and save. The keywords are the flags of `varq train`.

    Where a flag takes a name or FILE.py:Name, its keyword also takes the object. A `model` that is a module is trained
    in place, and the run keeps a copy.

    Examples:
        >>> import varq_torch
        >>> run = varq_torch.train("riverswim", horizon=3, gamma=1, steps=50, episodes=100, calibration=0)
        >>> run.report.var  # swimming downstream pays 5 a step
        15.0
    """
    if env is not None:
        settings["env"] = env
    checked = TrainSettings.of(**settings)
    Constants.of(checked.constants)  # This checks them before any environment is made.
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function; got {callback!r:.100}.")
    parts = Parts.of(checked).resolve()

    if checked.resume is None:
        named = [name for name, value in settings.items() if value is not None]
        plan, checked = _plan_new_run(checked, named, parts)
    else:
        plan = _plan_resumed_run(checked, settings.keys(), parts)
    check_export(plan.export_to, plan.problem.info)
    if progress and plan.recipe.preset:
        print(f"Preset: {plan.recipe.preset}", file=sys.stderr)

    untrained_parts = parts.with_model_copy()  # `run.settings` gives the user's module as it was before training.
    if plan.warm_start or plan.is_finished:  # Saved weights are about to be loaded, and not into the user's module.
        plan = replace(plan, parts=parts.with_model_copy())
    outcome = execute(plan, progress, callback)

    run = _run_for_user(outcome, plan, checked, untrained_parts)
    if plan.export_to:
        export_policy(run.policy(), plan.export_to)
    return run


def execute(plan: Plan, progress: bool = False, callback: Callback | None = None) -> Outcome:
    """Fit and finish the run that a plan describes. If it is finished already, read it from its folder."""
    if plan.resume and plan.is_finished:
        Checkpoints(plan.resume, None).clear()  # A kill at the very end may have left some.
        algorithm, agent, report = runs.read_results(plan.resume, plan.problem, plan.recipe, plan.parts)
        return Outcome(Run(algorithm, agent, report), agent, measured={})

    with open_session(plan, progress) as session:
        on_log = partial(call_callback, callback, session.agent) if callback else None
        fit(session, on_log)
        measured = finish(session)

    run = Run(session.trainer.learner.algorithm, session.agent, measured[plan.recipe.alpha].report)
    return Outcome(run, session.agent, measured)


def _plan_new_run(settings: TrainSettings, named: Collection[str], parts: Parts) -> tuple[Plan, TrainSettings]:
    """Open the problem and choose the recipe for a new run, from the settings that the user `named`.

    Returns:
        The plan, and the settings with any that a warm start has taken over from the earlier run.
    """
    rules.check_data_source(named)
    start = None
    if settings.warm_start is None:
        problem = _with_test_problem(_open_problem(settings, parts), settings)
        recipe = make_recipe(settings, problem, None, parts)
    else:
        earlier = open_earlier_run(settings.warm_start, parts)
        settings = inherit_settings(settings, named, earlier, parts)
        problem = _with_test_problem(open_problem_like(earlier, settings), settings)
        recipe = make_recipe(settings, problem, agent_of(earlier).recipe, parts)
        start = starting_point(earlier, problem, recipe)

    plan = Plan(problem, recipe, parts, out=settings.out, warm_start=start, export_to=_export_path(settings))
    return plan, settings


def _plan_resumed_run(settings: TrainSettings, named: Collection[str], parts: Parts) -> Plan:
    """Read the problem and the recipe from the folder to resume, and check them against what the user `named`."""
    assert settings.resume is not None
    directory = Path(settings.resume)
    problem, recipe = read_resumed_run(directory, settings, named, parts)
    return Plan(problem, recipe, parts, resume=directory, export_to=_export_path(settings))


def _open_problem(settings: TrainSettings, parts: Parts) -> Problem:
    """Open the log, or else the environment, that a run from scratch learns from."""
    if settings.data is not None:
        return make_log_problem(settings)
    # A module that is built already has no inputs for a discrete choice beside its continuous actions.
    model_is_built = isinstance(parts.model, torch.nn.Module)
    return make_problem(settings, choices=not model_is_built)


def _with_test_problem(problem: Problem, settings: TrainSettings) -> Problem:
    """Return the problem with any test environment. A log is first marked with whether the user gave its horizon."""
    if problem.record:
        problem = replace(problem, horizon_given=settings.horizon is not None)
    if settings.split and not problem.periods:  # It may be meant for the test environment.
        problem = replace(problem, split=settings.split)
    problem = with_test_env(problem, settings.test_env, settings.test_env_kwargs, settings.max_envs, settings.workers)
    if settings.split and not problem.periods:
        problem.reporting(split=settings.split)  # This refuses it unless that is a history.
    return problem


def _export_path(settings: TrainSettings) -> Path | None:
    return Path(settings.export_policy) if settings.export_policy else None


def _run_for_user(outcome: Outcome, plan: Plan, settings: TrainSettings, untrained_parts: Parts) -> Run:
    """Return the run with what `run.settings` needs to repeat it, and with weights that nobody else holds."""
    # A flag that is False was simply not set.
    passed = {name: value for name, value in settings.given().items() if name in TASK_SETTINGS and value is not False}
    passed.update(untrained_parts.given())

    # The user may go on to change a module that they passed. So the run reads its weights back into a copy.
    user_passed_a_module = untrained_parts.model is not plan.parts.model
    if user_passed_a_module:
        parts = plan.parts.with_model_copy()
        algorithm, agent, report = runs.read_results(outcome.run.directory, plan.problem, plan.recipe, parts)
        return Run(algorithm, agent, report, passed)
    return Run(outcome.run.algorithm, outcome.agent, outcome.run.report, passed)
