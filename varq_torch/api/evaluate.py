"""`varq evaluate`: a saved run, measured at any level."""

import copy
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from varq_torch.api.load import load
from varq_torch.api.policies import hand_rule, is_hand_rule, measure_policy
from varq_torch.api.run import Run, agent_of, measure_run, parts_of
from varq_torch.config.keywords import PARTS, is_own, keywords_of
from varq_torch.config.settings import EvaluateSettings
from varq_torch.envs.make import with_test
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.rivals.kinds import EXTERNAL_KINDS, is_external
from varq_torch.policies.policy import Policy
from varq_torch.support.errors import InputError
from varq_torch.training.parts import imported

_OPENING = (*PARTS, "env", "env_kwargs", "test_env", "test_env_kwargs", "data", "device", "max_envs", "workers")


@dataclass(frozen=True)
class _Keywords(EvaluateSettings):
    run: Run | Policy | str | os.PathLike[str] | Any
    """What is measured."""


@keywords_of(_Keywords)
def evaluate(run: Run | Policy | str | os.PathLike[str] | Any, **settings: Any) -> RunReport:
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
        run = hand_rule(checked.env, checked.env_kwargs)
    elif isinstance(run, str) and is_own(run) and not Path(run).is_dir():
        run = imported("the policy", run)
    if isinstance(run, Policy) or is_external(run):
        return cast(RunReport, measure_policy(run, checked))
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(f"evaluate takes a run or its folder, one of our policies, {EXTERNAL_KINDS}; got {run!r:.100}.")
    if checked.horizon is not None or checked.gamma is not None:
        raise InputError("A run has its own horizon and gamma. Those keywords are for a policy without a run.")
    opening = {name: value for name, value in checked.given().items() if name in _OPENING}
    if not isinstance(run, Run):
        run = load(run, **opening)
    elif opening:
        run = reopened(run, opening)
    return measure_run(run, checked)


def reopened(run: Run, opening: dict[str, Any]) -> Run:
    """The run with another environment or log. The one that was passed stays as it is."""
    agent = agent_of(run)
    of_the_test = {"test_env", "test_env_kwargs"}
    if opening.keys() <= of_the_test:
        tested = with_test(agent.problem, opening.get("test_env"), opening.get("test_env_kwargs"))
        other = copy.copy(run)
        other._agent = replace(agent, problem=tested, reports={})
        return other
    if not {"env", "data"} & opening.keys():
        raise InputError(f"{', '.join(opening)} can be given only when a run is opened: pass its folder, or use load.")
    run = load(run.directory, **parts_of(run).given() | opening)
    if not (agent.problem.record or of_the_test & opening.keys()):  # it keeps its test environment
        agent_of(run).problem = replace(agent_of(run).problem, test=agent.problem.test)
    return run
