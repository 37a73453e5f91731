"""`varq evaluate`: a saved run, measured at any level."""

import os
from typing import Any

from varq_torch.errors import InputError
from varq_torch.settings import EvaluateSettings
from varq_torch.training.loop import seeded_torch
from varq_torch.training.run import Run, RunReport, asked_level, measure
from varq_torch.training.storage import load


def evaluate(run: Run | str | os.PathLike[str], **settings: Any) -> RunReport:
    """Measure a run, or the one in a folder. The keywords are the flags of `varq evaluate`."""
    checked = EvaluateSettings.of(**settings)
    if not isinstance(run, Run):
        run = load(run, model=checked.model, env=checked.env, device=checked.device or "cpu", max_envs=checked.max_envs)
    elif any(value is not None for value in (checked.model, checked.env, checked.device, checked.max_envs)):
        raise InputError("model, env, device and max_envs apply when a run is opened: pass them to load.")
    alpha = asked_level(run, checked.alpha)
    if checked.export_policy:
        run._agent.problem.known_model("export a policy")
    with run._agent.problem.playing(), seeded_torch(run._agent.recipe):
        report = measure(run, alpha, checked.episodes, checked.seed)[0]
        if checked.export_policy:
            run._policy(alpha, calibrate=True).to_csv(checked.export_policy)
    return report
