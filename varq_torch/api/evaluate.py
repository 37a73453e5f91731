"""`varq evaluate`: a saved run, measured at any level."""

import os
from dataclasses import replace
from typing import Any

from varq_torch.api.load import load
from varq_torch.api.policies import measure_policy
from varq_torch.api.run import Run, agent_of, measure_run
from varq_torch.config.settings import EvaluateSettings, ProblemSettings
from varq_torch.envs.make import with_test
from varq_torch.evaluation.report import RunReport
from varq_torch.policies.policy import Policy
from varq_torch.support.errors import InputError

_OPENING = ("model", "env", "env_kwargs", "test_env", "test_env_kwargs", "data", "device", "max_envs", "workers")


def evaluate(run: Run | str | os.PathLike[str], **settings: Any) -> RunReport:
    """Measure a run, or the one in a folder. The keywords are the flags of `varq evaluate`."""
    if isinstance(run, Policy):
        return measure_policy(run, ProblemSettings.of(**settings), settings.get("alpha"))  # type: ignore[return-value]
    checked = EvaluateSettings.of(**settings)
    opening = {name: value for name, value in checked.given().items() if name in _OPENING}
    if isinstance(run, Run) and opening and opening.keys() <= {"test_env", "test_env_kwargs"}:
        agent = agent_of(run)
        tested = with_test(agent.problem, checked.test_env, checked.test_env_kwargs)
        run = Run(run.q, replace(agent, problem=tested), run.report)
    elif isinstance(run, Run) and opening:
        if agent_of(run).recipe.shape.model == "custom" or not {"env", "data"} & opening.keys():
            raise InputError(
                f"{', '.join(opening)} can be given only when a run is opened: pass its folder, or use load."
            )
        held, run = agent_of(run).problem, load(run.directory, **opening)
        if not (held.record or {"test_env", "test_env_kwargs"} & opening.keys()):  # it keeps its test environment
            agent_of(run).problem = replace(agent_of(run).problem, test=held.test)
    return measure_run(run if isinstance(run, Run) else load(run, **opening), checked)
