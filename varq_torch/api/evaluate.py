"""`varq evaluate`: a saved run, measured at any level."""

import os
from typing import Any

from varq_torch.api.load import load
from varq_torch.api.run import Run, measure_run
from varq_torch.evaluation.report import RunReport
from varq_torch.settings.commands import EvaluateSettings
from varq_torch.support.errors import InputError


def evaluate(run: Run | str | os.PathLike[str], **settings: Any) -> RunReport:
    """Measure a run, or the one in a folder. The keywords are the flags of `varq evaluate`."""
    checked = EvaluateSettings.of(**settings)
    opening = {name: value for name, value in checked.given().items() if name in ("model", "env", "device", "max_envs")}
    if isinstance(run, Run) and opening:
        raise InputError("model, env, device and max_envs apply when a run is opened: pass them to load.")
    return measure_run(run if isinstance(run, Run) else load(run, **opening), checked)
