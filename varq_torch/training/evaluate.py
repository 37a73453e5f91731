"""`varq evaluate`: a saved run, measured at any level."""

import os
from typing import Any

from varq_torch.errors import InputError
from varq_torch.settings import EvaluateSettings
from varq_torch.training.run import Run, RunReport, asked_level, measure
from varq_torch.training.storage import load


def evaluate(run: Run | str | os.PathLike[str], **settings: Any) -> RunReport:
    """Measure a run, or the one in a folder. The keywords are the flags of `varq evaluate`."""
    checked = EvaluateSettings.of(**settings)
    if not isinstance(run, Run):
        run = load(run, model=checked.model, env=checked.env, device=checked.device or "cpu")
    elif any(value is not None for value in (checked.model, checked.env, checked.device)):
        raise InputError("model, env and device apply when a run is opened: pass them to load.")
    alpha = asked_level(run, checked.alpha)
    if checked.export_policy:
        run._agent.problem.known_model("export a policy")
    report = measure(run, alpha, checked.episodes, checked.seed)[0]
    if checked.export_policy:
        run._policy(alpha, calibrate=True).to_csv(checked.export_policy)
    return report
