"""Reading runs of earlier format versions. Each keeps its figures, and acts as it did."""

from typing import Any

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
    return manifest
