"""Reading runs of earlier format versions. Each keeps its figures, and acts as it did."""

from typing import Any

import numpy as np

_AS_IN_VERSION_1 = {
    "risk": "var",
    "mean_weight": 0.0,
    "threshold": None,
    "estimator": None,
    "lookahead": 1,
    "curiosity": 0.0,
    "early_kappa": None,
    "octaves": 0,
    "units": "rewards",
    "sparse": False,
    "compiled": "off",
    "calibration_steps": None,
}
_AS_IN_VERSION_2 = {"time_weight": 1.0, "time_knots": None, "interpolate": False}


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """A run's manifest as today's version would hold it."""
    if manifest["format_version"] == 1:
        problem = manifest["problem"]
        problem |= {
            "mask_key": None,
            "masked": False,
            "observation_offset": None,
            "max_envs": None,
            "episodes_played": 0,
            "state_ids": None,
            "action_ids": None,
            "log": None,
        }
        manifest["recipe"] |= _AS_IN_VERSION_1 | {"ways": [manifest["recipe"]["acting"]]}
        if "report" in manifest:
            manifest["report"]["acting"] = manifest["recipe"]["acting"]
        if (report := manifest.get("report")) and report["episodes"]:
            report["objective"] = report["var"]
            report["measured_on"] = "model" if problem["has_model"] else "environment"
    if manifest["format_version"] <= 2:
        manifest["recipe"] |= _AS_IN_VERSION_2
    if manifest["format_version"] <= 3:
        problem = manifest["problem"]
        named = problem["log"]["columns"] if problem["log"] else {}
        columns = named.get("observation") or ([named["state"]] if "state" in named else None)
        problem |= {"columns": columns, "offered_columns": None, "test": None, "known_loss": 0.0}
        if problem["log"]:
            problem["log"] |= {"doubts": [], "masks_vary": False}
    return manifest


def upgraded_counts(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Up to version 3, a log's last steps were never counted apart."""
    return {"closing": np.zeros(len(arrays["count"]), bool)} | arrays
