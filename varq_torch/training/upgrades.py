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
_AS_IN_VERSION_4 = {"measuring_steps": None, "warm_start": None, "magnify": 1.0, "care": 0.0, "countdown": 0}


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
        problem, recipe = manifest["problem"], manifest["recipe"]
        if recipe["time_knots"] is None:  # a table had a layer for every step, and no clock
            recipe |= {"time_knots": problem["horizon"] or 1, "time_paces": [1 / (problem["horizon"] or 1)]}
        recipe.setdefault("time_paces", [0.25 * recipe["time_weight"], recipe["time_weight"]])
        recipe |= {"proposals": 0, "tail": None}
        named = problem["log"]["columns"] if problem["log"] else {}
        columns = named.get("observation") or ([named["state"]] if "state" in named else None)
        problem |= {"columns": columns, "offered_columns": None, "test": None, "known_loss": 0.0}
        if problem["log"]:
            problem["log"] |= {"doubts": [], "masks_vary": False, "mask_places": None}
    if manifest["format_version"] <= 4:
        for problem in filter(None, (manifest["problem"], manifest["problem"]["test"])):
            problem |= {"untidy": False, "features": None}
        if log := manifest["problem"]["log"]:
            log |= {"marks": []}
        recipe = manifest["recipe"]
        plain = recipe["source"] == "sweep" or recipe["levels"] == "lower" or recipe["initial"] != "zero"
        recipe |= _AS_IN_VERSION_4 | {
            "focused_lookahead": recipe["lookahead"],
            "pools_time": recipe["time_index"] == "on" and not plain,
        }
    if manifest["format_version"] <= 5:  # a time limit was not told from a horizon that the user gave
        manifest["problem"]["horizon_given"] = not manifest["problem"].get("patience")
    return manifest


def upgraded_extras(extras: dict[str, Any]) -> dict[str, Any]:
    """Up to version 5, a run's weights came with at most one history."""
    return {"histories": [extras["history"]] if extras.get("history") else []} | extras


def upgraded_counts(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Up to version 3, a log's last steps were never counted apart."""
    return {"closing": np.zeros(len(arrays["count"]), bool)} | arrays


def upgraded_training(state: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's trainer, with what earlier versions did not keep since their runs did not use it."""
    state["generators"].setdefault("ahead", np.zeros(0, np.float32))
    if "replay" in (source := state["source"]):
        envs, nothing = len(source["earned"]), np.zeros(0)
        lacking = {"gained": np.zeros(envs), "extremes": (0.0, 0.0), "reviewed": 0}
        lacking |= {"first": np.full(envs, np.nan), "first_open": np.zeros(envs, bool)}
        state["source"] = lacking | {"novelty": {"counts": nothing, "centre": nothing, "axes": nothing}} | source
    return state


def was_masked(start_masks: np.ndarray, mask_key: str | None) -> bool:
    """Version 1 did not note that masks came beside an environment's observations, but its starts show it."""
    return not (mask_key or start_masks.all())


def as_fingerprinted(recipe: dict[str, Any]) -> dict[str, Any]:
    """A recipe as version 3 would have held it, so that an ablation of that time knows its trials again."""
    plain = recipe["source"] == "sweep" or recipe["levels"] == "lower" or recipe["quantiles"] > 256
    plain |= (recipe["samples"], recipe["optimizer"]) != (None, "adam") or (recipe["model"] == "table") != (
        recipe["target_rate"] == 1
    )
    unset = _AS_IN_VERSION_4 | {"proposals": 0, "tail": None}
    kept = {name: value for name, value in recipe.items() if (name, value) not in unset.items()}
    kept = {
        name: value for name, value in kept.items() if name not in ("time_paces", "pools_time", "focused_lookahead")
    }
    return kept | ({"compiled": "off"} if plain else {})
