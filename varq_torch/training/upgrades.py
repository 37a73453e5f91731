"""Reading runs of earlier format versions. Each keeps its figures, and acts as it did."""

from typing import Any


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """A run's manifest as today's version would hold it."""
    if manifest["format_version"] == 1:
        problem = manifest["problem"]
        problem |= {"mask_key": None, "masked": False, "observation_offset": None, "max_envs": None}
        if (report := manifest.get("report")) and report["episodes"]:
            report["measured_on"] = "model" if problem["has_model"] else "environment"
    return manifest
