"""All that only runs of earlier format versions need. Each keeps its figures, and acts and resumes as it did."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

import numpy as np

from varq_torch.config.constants import Constants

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
_AS_IN_VERSION_6 = {"effort": 1.0, "searches": False, "limit": None}
_AS_IN_VERSION_7 = {
    "next_samples": None,
    "level_draws": "stratified",
    "updates_per_sweep": 1,
    "lazy": False,
    "trains_algorithm": False,
    "distortion_marks": (),
}
_KEYS_OF_VERSION_8 = {
    "tail_weight": "care",
    "return_scale": "magnify",
    "warped_lookahead": "focused_lookahead",
    "pool_time": "pools_time",
}
_CALIBRATION_OF_VERSION_7 = {"tail_worth": 0.15, "mean_worth": 0.1, "price": 70.0}  # if an earlier run calibrates
# Up to version 5 these were in the code. They must stay as they are when the defaults change.
_CONSTANTS_OF_VERSION_5: dict[str, dict[str, Any]] = {
    "online": {"warm_up": 0.02, "least_warm_up": 1000, "exploration_decay": 0.3, "trained_exploration": 0.25,
               "bonus_decay": 0.5, "bonus_patience": 0.75, "highest_aim": 0.65, "near_best": 500.0,
               "near_best_floor": 2.0, "near_best_fade": 0.1, "review_growth": 1.3},
    "noise": {"hold_divisor": 5, "first": 0.4, "last": 2.0, "spread": 0.9, "warped": 0.35, "warped_spread": 0.5,
              "shift": 1.3, "count_axes": 4},
    "warping": {"at": (0.15, 0.3), "calmer": 1.5, "samples": 2048, "narrow": 0.25, "radius": 0.15,
                "least_radius": 0.01, "recent": 0.25, "updates": 3},
    "warm_start": {"batches": 16, "most_rows": 8192, "most_columns": 6, "margin": 0.3, "standard_errors": 4.0,
                   "least_rows": 8, "refuting": 0.02, "tested_until": 0.75, "refit_ratio": 10.0, "short": 0.1,
                   "extra_updates": 2},
    "optimizer": {"betas": (0.9, 0.99), "eps": 1e-8, "table_eps": 1e-15, "kappa_decay": 0.6},
    "algorithm": {"actor_limit": 2.0, "actor_pull": 0.002, "actor_share": 4, "rarest_weight": 80.0, "steadying": 0.02},
    "behaviour": {"width": 64, "lr": 1e-2, "updates": 1500, "batch": 256, "least_share": 0.1},
    "calibration": {"shifts": (0.0, -0.1, -0.03, 0.03, -0.3), "tail_episodes": 5, "ample": 4, "most_given_up": 0.005,
                    "fine_shifts": (-0.3, -0.1, -0.03, -0.01, -1e-3, -1e-4, 0.01, 0.1)},
}  # fmt: skip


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
        recipe = manifest["recipe"]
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
    if manifest["format_version"] <= 5:
        problem = manifest["problem"]
        recipe = manifest["recipe"]
        problem["horizon_given"] = not problem.get("patience")  # a time limit was not told from a given horizon
        task = {"env_kwargs": problem["gymnasium_arguments"], "max_envs": problem["max_envs"]}
        task |= {"independent": problem.get("independent"), "columns": problem["log"] and problem["log"]["named"]}
        recipe |= _as_in_version_5(recipe) | {"task": {name: value for name, value in task.items() if value}}
        if "report" in manifest:
            manifest["report"]["preset"] = recipe["preset"]
    if manifest["format_version"] <= 6:
        constants = manifest["recipe"]["constants"]
        later = {"calibration": constants["calibration"] | _CALIBRATION_OF_VERSION_7}
        later["warping"] = constants["warping"] | {"far_calmer": 1e30, "least_updates": 1}  # neither ever acts
        manifest["recipe"] |= _AS_IN_VERSION_6 | {"constants": constants | later}
    if manifest["format_version"] <= 7:
        manifest["recipe"] |= _AS_IN_VERSION_7
    if manifest["format_version"] <= 8:
        for new, old in _KEYS_OF_VERSION_8.items():
            manifest["recipe"][new] = manifest["recipe"].pop(old)
    return manifest


def _as_in_version_5(recipe: dict[str, Any]) -> dict[str, Any]:
    return {
        "clip": recipe["optimizer"] == "adam" if recipe["source"] == "sweep" else not recipe["warm_start"],
        "action_warping": recipe["proposals"] > 0,
        "fresh_lr": None,
        "own": {},
        "constants": _CONSTANTS_OF_VERSION_5,
    }


def upgraded_extras(extras: dict[str, Any]) -> dict[str, Any]:
    """Up to version 5, a run's weights came with at most one history, and a warm start's with none.

    Up to version 7, the state of an algorithm's subclass was not saved.
    """
    histories = [extras["history"]] if extras.get("history") else []
    return {"histories": histories, "algorithm": None} | extras


def upgraded_counts(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Up to version 3, a log's last steps were never counted apart."""
    return {"closing": np.zeros(len(arrays["count"]), bool)} | arrays


def upgraded_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """With what earlier versions did not keep, since their runs did not use it."""
    checkpoint["board"].setdefault("env_steps", 0)
    state = checkpoint["trainer"]
    state.setdefault("start", {"misfit": {}, "at": 0.0, "fitted": state["scale"]})
    state["generators"].setdefault("ahead", np.zeros(0, np.float32))
    source = state["source"]
    if "replay" in source:
        envs = len(source["earned"])
        nothing = np.zeros(0)
        lacking = {"gained": np.zeros(envs), "extremes": (0.0, 0.0), "reviewed": 0}
        lacking |= {"first": np.full(envs, np.nan), "first_open": np.zeros(envs, bool)}
        state["source"] = lacking | {"novelty": {"counts": nothing, "centre": nothing, "axes": nothing}} | source
    return {"stopped": False} | checkpoint


def was_masked(start_masks: np.ndarray, mask_key: str | None) -> bool:
    """Version 1 did not note that masks came beside an environment's observations, but its starts show it."""
    return not (mask_key or start_masks.all())


def as_fingerprinted(recipe: dict[str, Any], named: Collection[str]) -> dict[str, Any]:
    """A recipe as version 3 would have held it, so that an ablation of any release knows its trials again.

    What came later is left out while it is as it was then. `named` are the settings that the user gave.
    """
    recipe = {_KEYS_OF_VERSION_8.get(name, name): value for name, value in recipe.items()}
    constants = {
        group: {name: recipe["constants"][group][name] for name in names}
        for group, names in _CONSTANTS_OF_VERSION_5.items()
    }
    if asdict(Constants.of(constants)) == recipe["constants"]:  # the later ones have their defaults
        recipe = recipe | {"constants": constants}
    as_then = _AS_IN_VERSION_4 | _AS_IN_VERSION_6 | _AS_IN_VERSION_7
    as_then |= _as_in_version_5(recipe) | {"proposals": 0, "tail": None}
    implied = {"time_paces", "task", "trains_algorithm"}  # by the rest of the fingerprint
    for setting, field in (("pool_time", "pools_time"), ("warped_lookahead", "focused_lookahead")):
        if setting not in named:
            implied.add(field)
    kept = {
        name: value for name, value in recipe.items() if name not in implied and (name, value) not in as_then.items()
    }
    if recipe["preset"] != "paper":  # any other had no name, and its values are all in the recipe
        kept["preset"] = None
    plain = recipe["source"] == "sweep" or recipe["levels"] == "lower" or recipe["quantiles"] > 256
    plain |= recipe["samples"] is not None or recipe["optimizer"] != "adam"
    plain |= (recipe["model"] == "table") != (recipe["target_rate"] == 1)
    return kept | {"compiled": "off"} if plain else kept
