"""These functions rebuild the agent of an old pickled `Run`.

An argument called `old` has the attributes of release 0.4, whatever its class.
"""

from dataclasses import asdict
from typing import Any

from varq_torch.api.old_pickles.problems import (
    same_fields,
    upgrade_env_problem,
    upgrade_objective,
    upgrade_problem_fields,
)
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.logs.agent import make_agent
from varq_torch.offline.empirical import OutcomeCounts
from varq_torch.offline.facts import LogFacts
from varq_torch.offline.log import EndFlag, Log, LoggedReturns
from varq_torch.offline.problem import LogProblem
from varq_torch.offline.splitting import LogSplit
from varq_torch.training.learner import Learner
from varq_torch.training.storage.upgrades import upgrade_manifest

# Release 0.4 wrote this version of run.json, whose recipe is that of its pickles.
_FORMAT_VERSION = 7
_RECIPE_SECTIONS = ("shape", "learning", "experience", "play")
_END_FLAGS = {None: EndFlag.NONE, "terminated": EndFlag.TERMINATED, "done": EndFlag.DONE}


def is_old_agent(agent: object) -> bool:
    """Return whether an unpickled agent is one of release 0.4."""
    return "spent" in vars(agent)


def upgrade_agent(old: Any) -> tuple[Agent, Learner]:
    """Return today's agent with all that the old one had calibrated and measured, and the learner behind it."""
    problem = _upgrade_problem(old.problem)
    recipe = _upgrade_recipe(old.recipe)

    learner: Learner = old.values.__self__
    learner.problem = problem
    learner.recipe = recipe
    vars(learner).pop("task", None)  # It was cached for the old problem.

    agent = make_agent(problem, recipe, learner.values, old.starts, old.directory, old.optimum, old.spent)
    agent.histories = old.histories
    for risk, result in old.calibrated.items():
        choice = TargetedRule(*result.aim.items)
        calibration = CalibrationResult(choice, result.episodes, result.steps, result.within_limit)
        agent.calibrated[upgrade_objective(risk)] = calibration
    for risk, report in old.reports.items():
        agent.reports[upgrade_objective(risk)] = report
    return agent, learner


def _upgrade_recipe(old: Any) -> Recipe:
    """Lay an old recipe out as run.json held it, and upgrade it as that file's would be."""
    flat = dict(vars(old))
    for section in _RECIPE_SECTIONS:
        flat.update(vars(flat.pop(section)))
    flat["constants"] = asdict(old.constants)

    manifest: dict[str, Any] = {"format_version": _FORMAT_VERSION, "recipe": flat}
    upgrade_manifest(manifest)
    return Recipe.from_dict(manifest["recipe"])


def _upgrade_problem(old: Any) -> Problem:
    """Return the problem for an old one of any kind."""
    if not isinstance(old, LogProblem):
        return upgrade_env_problem(old)

    values = upgrade_problem_fields(old, LogProblem)
    values["facts"] = LogFacts.from_json(values["facts"])
    if values["data"]:
        values["data"] = _upgrade_split(values["data"])
    if values["counts"]:
        values["counts"] = OutcomeCounts(**same_fields(values["counts"], OutcomeCounts))
    return LogProblem(**values)


def _upgrade_split(old: Any) -> LogSplit:
    """Return the split log for an old `Split`."""
    return LogSplit(
        whole=_upgrade_log(old.whole),
        training=_upgrade_log(old.training),
        held_out=None if old.held_out is None else _upgrade_log(old.held_out),
        returns=LoggedReturns(*old.logged),
        doubts=old.doubts,
        merge_width=old.width,
        later_name=old.later,
        loose=old.loose,
    )


def _upgrade_log(old: Any) -> Log:
    return Log(**same_fields(old, Log), complete=old.whole, hashes=old.marks, end_flag=_END_FLAGS[old.flag])
