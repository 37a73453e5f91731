"""`evaluate` measures a run at any level, or any other policy as it stands, on fresh episodes."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from varq_torch.api.evaluator import Evaluator, are_learned
from varq_torch.api.hand_rules import is_hand_rule, make_hand_rule
from varq_torch.api.load import load
from varq_torch.api.run import Run, agent_of, measure_run, parts_of
from varq_torch.api.scenario import Scenario
from varq_torch.config.keywords import PARTS, is_custom, keywords_of
from varq_torch.config.settings import EvaluateSettings, ProblemSettings
from varq_torch.envs.held_out import with_test_env
from varq_torch.evaluation.optimum import solve_optimum
from varq_torch.evaluation.report import Report, RunReport
from varq_torch.evaluation.rivals.base import UserPolicy
from varq_torch.evaluation.rivals.kinds import EXTERNAL_KINDS, is_external
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError
from varq_torch.support.importing import import_object

# These settings give a run another test environment.
_TEST_ENV_SETTINGS = {"test_env", "test_env_kwargs"}

# These settings take effect when a run is opened, so they go to `load`.
_LOAD_SETTINGS = {*PARTS, *_TEST_ENV_SETTINGS, "env", "env_kwargs", "data", "device", "max_envs", "workers"}

# Only these settings apply to a policy that has no run around it.
_POLICY_SETTINGS = (
    "env",
    "env_kwargs",
    "alpha",
    "episodes",
    "seed",
    "horizon",
    "gamma",
    "max_envs",
    "workers",
    "split",
    "period",
)


@dataclass(frozen=True)
class _Keywords(EvaluateSettings):
    """This class declares all the arguments of `evaluate`, for its signature and its docstring."""

    run: Run | Policy | str | os.PathLike[str] | Any
    """What is measured."""


@keywords_of(_Keywords)
def evaluate(run: Run | Policy | str | os.PathLike[str] | UserPolicy, **settings: Any) -> RunReport:
    """Measure a policy on fresh episodes. The keywords are the flags of `varq evaluate`.

    It takes a run, its folder or one of our policies. With an `env` it also takes a function from one observation to an
    action, a `batched` one, a torch module, a model with Stable-Baselines3's `predict`, an object with `start` and
    `step`, or "rule" for a built-in task's hand rule. The report of any but a run is a plain `Report`: it lacks what
    only a run has, such as `run_dir`.

    Examples:
        >>> import varq_torch
        >>> varq_torch.evaluate(lambda state: 0, env="riverswim", horizon=3, gamma=1, episodes=100).var
        15.0
    """
    checked = EvaluateSettings.of(**settings)
    if is_hand_rule(run):
        run = make_hand_rule(checked.env, checked.env_kwargs)
    elif isinstance(run, str) and is_custom(run) and not Path(run).is_dir():
        run = import_object("the policy", run)

    if isinstance(run, Policy) or is_external(run):
        # The declared type is that of the usual case, so that a user who passes a run needs no check.
        return cast(RunReport, _measure_policy(run, checked))

    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(
            f"evaluate takes a run or its folder, one of our policies, {EXTERNAL_KINDS}; got {run!r:.100}."
        )
    if checked.horizon is not None or checked.gamma is not None:
        raise InputError("A run has its own horizon and gamma. Those keywords are for a policy without a run.")

    load_settings = {name: value for name, value in checked.given().items() if name in _LOAD_SETTINGS}
    if not isinstance(run, Run):
        run = load(run, **load_settings)
    elif load_settings:
        run = reopen_run(run, load_settings)
    return measure_run(run, checked)


def reopen_run(run: Run, load_settings: Mapping[str, Any]) -> Run:
    """Return the run with another environment, test environment or log. The one that was passed stays as it is."""
    agent = agent_of(run)
    given = set(load_settings)
    if given <= _TEST_ENV_SETTINGS:
        problem = with_test_env(agent.problem, load_settings.get("test_env"), load_settings.get("test_env_kwargs"))
        reopened = copy.copy(run)
        reopened._agent = replace(agent, problem=problem, reports={})
        return reopened

    if "env" not in given and "data" not in given:
        raise InputError(
            f"{', '.join(load_settings)} can be given only when a run is opened: pass its folder, or use load."
        )
    keywords = {**parts_of(run).given(), **load_settings}
    reopened = load(run.directory, **keywords)

    keeps_test_env = not agent.problem.record and given.isdisjoint(_TEST_ENV_SETTINGS)
    if keeps_test_env:
        new_agent = agent_of(reopened)
        new_agent.problem = replace(new_agent.problem, test=agent.problem.test)
    return reopened


def _measure_policy(policy: Policy | UserPolicy, settings: EvaluateSettings) -> Report:
    """Measure a policy as it stands. Another `alpha` changes only the level of the statistics, and not its actions."""
    given = settings.given()
    for name in given:
        if name not in _POLICY_SETTINGS:
            raise InputError(f"{name} is for measuring a run. A policy takes {', '.join(_POLICY_SETTINGS)}.")

    scenario = _scenario_for(policy, settings)
    of_the_problem = {name: value for name, value in given.items() if name not in ("alpha", "period")}
    problem_settings = ProblemSettings.of(**of_the_problem)
    evaluator = Evaluator.of(policy, scenario, problem_settings).reporting(settings.period, settings.split)
    problem = evaluator.problem
    objective = evaluator.objective(settings.alpha)

    episodes = problem_settings.episodes
    if episodes is None:
        episodes = max(problem.measured_episodes(), enough_episodes(objective.alpha))

    player = evaluator.player()
    predicted = _predict(evaluator, player, objective, problem_settings.seed)
    optimum = None if problem.model is None else solve_optimum(objective, problem)
    measurement = evaluator.measure(player, objective, episodes, problem_settings.seed, predicted, optimum)
    return Report(**measurement.metrics)


def _scenario_for(policy: Policy | UserPolicy, settings: EvaluateSettings) -> Scenario:
    """Return the environment that the settings give, or else the one that the policy holds."""
    if settings.env is not None:
        return Scenario(settings.env, settings.env_kwargs)

    scenario = Scenario.from_policy(policy) if isinstance(policy, Policy) else None
    if scenario is None:
        raise InputError("This policy holds no environment. Pass the one to measure it in, as env=.")
    return scenario.with_arguments(settings.env_kwargs)


def _predict(evaluator: Evaluator, player: Player, objective: Objective, seed: int) -> float | None:
    """Return what a player's learned values predict for the objective, or None if it has no such values."""
    if not are_learned(player.values):
        return None
    # Finding the start states resets the environment. A clone does that, so that the measured episodes come first.
    clone = replace(evaluator, problem=evaluator.problem.clone())
    with clone.playing():
        return objective.forecast(player.values, clone.problem.starts(seed)).value
