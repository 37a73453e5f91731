"""This module holds all that only runs of earlier format versions need.

Such a run keeps its results, and acts and resumes as it did. So each value here records what an earlier release did,
under the name that it used, and must stay as it is when today's defaults and names change.

A new setting needs nothing here, since a run without it gets its declared default. Any other change to run.json needs
a higher `FORMAT_VERSION`, a function in `_UPGRADES`, and a run of the new version in tests/storage.
"""

from collections.abc import Callable, Collection
from dataclasses import asdict

import numpy as np

from varq_torch.config.constants import Constants
from varq_torch.config.recipe import saved_defaults
from varq_torch.support.types import JsonObject

# Each of these holds the entries of the recipe that the next version added, with the values that do what it did.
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
_AS_IN_VERSION_3 = {"proposals": 0, "tail": None}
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

# Up to version 8 the recipe had other keys for these entries.
_KEYS_OF_VERSION_8 = {
    "tail_weight": "care",
    "return_scale": "magnify",
    "warped_lookahead": "focused_lookahead",
    "pool_time": "pools_time",
}

# Every recipe of version 9 has these settings of the four sections. Any other was declared later, and may be absent.
_SETTINGS_OF_VERSION_9 = frozenset(
    {
        "acting", "action_warping", "algo", "batch", "buffer", "calibration", "calibration_steps", "clip", "compiled",
        "countdown", "curiosity", "distortion", "draws", "early_kappa", "envs", "estimator", "eta", "exploration",
        "final_lr", "fresh_lr", "hidden", "initial", "interpolate", "kappa", "least_reward", "level_draws", "levels",
        "lookahead", "loss", "lr", "measuring_steps", "model", "next_samples", "octaves", "optimizer", "pool_time",
        "proposals", "quantiles", "return_scale", "samples", "schedule", "source", "steps", "tail", "tail_weight",
        "target", "target_rate", "time_index", "time_weight", "update_every", "warped_lookahead", "ways",
    }
)  # fmt: skip

# Up to version 5 these constants were in the code, and runs did not save them.
_CONSTANTS_OF_VERSION_5: dict[str, JsonObject] = {
    "online": {
        "warm_up": 0.02,
        "least_warm_up": 1000,
        "exploration_decay": 0.3,
        "trained_exploration": 0.25,
        "bonus_decay": 0.5,
        "bonus_patience": 0.75,
        "highest_aim": 0.65,
        "near_best": 500.0,
        "near_best_floor": 2.0,
        "near_best_fade": 0.1,
        "review_growth": 1.3,
    },
    "noise": {
        "hold_divisor": 5,
        "first": 0.4,
        "last": 2.0,
        "spread": 0.9,
        "warped": 0.35,
        "warped_spread": 0.5,
        "shift": 1.3,
        "count_axes": 4,
    },
    "warping": {
        "at": (0.15, 0.3),
        "calmer": 1.5,
        "samples": 2048,
        "narrow": 0.25,
        "radius": 0.15,
        "least_radius": 0.01,
        "recent": 0.25,
        "updates": 3,
    },
    "warm_start": {
        "batches": 16,
        "most_rows": 8192,
        "most_columns": 6,
        "margin": 0.3,
        "standard_errors": 4.0,
        "least_rows": 8,
        "refuting": 0.02,
        "tested_until": 0.75,
        "refit_ratio": 10.0,
        "short": 0.1,
        "extra_updates": 2,
    },
    "optimizer": {"betas": (0.9, 0.99), "eps": 1e-8, "table_eps": 1e-15, "kappa_decay": 0.6},
    "algorithm": {"actor_limit": 2.0, "actor_pull": 0.002, "actor_share": 4, "rarest_weight": 80.0, "steadying": 0.02},
    "behaviour": {"width": 64, "lr": 1e-2, "updates": 1500, "batch": 256, "least_share": 0.1},
    "calibration": {
        "shifts": (0.0, -0.1, -0.03, 0.03, -0.3),
        "fine_shifts": (-0.3, -0.1, -0.03, -0.01, -1e-3, -1e-4, 0.01, 0.1),
        "tail_episodes": 5,
        "ample": 4,
        "most_given_up": 0.005,
    },
}

# Version 7 added these constants, and earlier runs get these values.
_CONSTANTS_ADDED_IN_VERSION_7: dict[str, JsonObject] = {
    "calibration": {"tail_worth": 0.15, "mean_worth": 0.1, "price": 70.0},  # they serve if such a run calibrates again
    "warping": {"far_calmer": 1e30, "least_updates": 1},  # neither of these ever takes effect
}


def upgrade_manifest(manifest: JsonObject) -> None:
    """Bring the content of a run.json of any version up to today's, in place."""
    for version, upgrade in _UPGRADES.items():
        if manifest["format_version"] <= version:
            upgrade(manifest)

    for name, default in _defaults_of_later_settings().items():
        manifest["recipe"].setdefault(name, default)


def _defaults_of_later_settings() -> JsonObject:
    """Return the default of each setting that has been declared since version 9."""
    return {name: default for name, default in saved_defaults().items() if name not in _SETTINGS_OF_VERSION_9}


def _upgrade_version_1(manifest: JsonObject) -> None:
    """Add what came with masks, logs, CVaR, and a choice among several acting rules."""
    problem = manifest["problem"]
    problem.update(
        mask_key=None,
        masked=False,
        observation_offset=None,
        max_envs=None,
        episodes_played=0,
        state_ids=None,
        action_ids=None,
        log=None,
    )

    recipe = manifest["recipe"]
    recipe.update(_AS_IN_VERSION_1)
    recipe["ways"] = [recipe["acting"]]

    if "report" in manifest:
        report = manifest["report"]
        report["acting"] = recipe["acting"]
        if report["episodes"]:
            report["objective"] = report["var"]
            report["measured_on"] = "model" if problem["has_model"] else "environment"


def _upgrade_version_2(manifest: JsonObject) -> None:
    """Add what came with interpolation, and with time steps that share their data."""
    manifest["recipe"].update(_AS_IN_VERSION_2)


def _upgrade_version_3(manifest: JsonObject) -> None:
    """Add what came with continuous actions, test environments and named columns."""
    problem = manifest["problem"]
    recipe = manifest["recipe"]

    recipe.update(_AS_IN_VERSION_3)
    if recipe["time_knots"] is None:  # a table had a layer for every step, and no correction that all entries share
        horizon = problem["horizon"] or 1
        recipe.update(time_knots=horizon, time_paces=[1 / horizon])
    recipe.setdefault("time_paces", [0.25 * recipe["time_weight"], recipe["time_weight"]])

    problem.update(columns=None, offered_columns=None, test=None, known_loss=0.0)
    log = problem["log"]
    if log:
        log.update(doubts=[], masks_vary=False, mask_places=None)
        if log["columns"].get("observation"):
            problem["columns"] = log["columns"]["observation"]
        elif "state" in log["columns"]:
            problem["columns"] = [log["columns"]["state"]]


def _upgrade_version_4(manifest: JsonObject) -> None:
    """Add what came with warm starts, action warping, and features made from a log's columns."""
    problem = manifest["problem"]
    problem.update(untidy=False, features=None)
    if problem["test"]:
        problem["test"].update(untidy=False, features=None)
    if problem["log"]:
        problem["log"]["marks"] = []

    recipe = manifest["recipe"]
    separate_steps = recipe["source"] == "sweep" or recipe["levels"] == "lower" or recipe["initial"] != "zero"
    recipe.update(_AS_IN_VERSION_4)
    recipe["focused_lookahead"] = recipe["lookahead"]
    recipe["pools_time"] = recipe["time_index"] == "on" and not separate_steps


def _upgrade_version_5(manifest: JsonObject) -> None:
    """Add what came with named presets, saved constants, the user's own parts, and `run.settings`."""
    problem = manifest["problem"]
    problem["horizon_given"] = not problem.get("patience")  # a time limit was not told from a given horizon

    task = {
        "env_kwargs": problem["gymnasium_arguments"],
        "max_envs": problem["max_envs"],
        "independent": problem.get("independent"),
        "columns": problem["log"]["named"] if problem["log"] else None,
    }
    recipe = manifest["recipe"]
    recipe.update(_as_in_version_5(recipe))
    recipe["task"] = {name: value for name, value in task.items() if value}

    if "report" in manifest:
        manifest["report"]["preset"] = recipe["preset"]


def _as_in_version_5(recipe: JsonObject) -> JsonObject:
    """Return the entries that version 6 added to a recipe, with the values that do what version 5 did for this one."""
    if recipe["source"] == "sweep":
        clip = recipe["optimizer"] == "adam"
    else:
        clip = not recipe["warm_start"]
    return {
        "clip": clip,
        "action_warping": recipe["proposals"] > 0,
        "fresh_lr": None,
        "own": {},
        "constants": _CONSTANTS_OF_VERSION_5,
    }


def _upgrade_version_6(manifest: JsonObject) -> None:
    """Add what came with limits, `effort`, and calibration's search for the target."""
    recipe = manifest["recipe"]
    recipe.update(_AS_IN_VERSION_6)

    constants = dict(recipe["constants"])  # it may be `_CONSTANTS_OF_VERSION_5` itself, which must not change
    for group, added in _CONSTANTS_ADDED_IN_VERSION_7.items():
        constants[group] = {**constants[group], **added}
    recipe["constants"] = constants


def _upgrade_version_7(manifest: JsonObject) -> None:
    """Add what came with Algorithm 3 for tables, and with the user's own distortions."""
    manifest["recipe"].update(_AS_IN_VERSION_7)


def _upgrade_version_8(manifest: JsonObject) -> None:
    """Rename the entries of the recipe that had other keys."""
    recipe = manifest["recipe"]
    for key, old_key in _KEYS_OF_VERSION_8.items():
        recipe[key] = recipe.pop(old_key)


def _upgrade_version_9(manifest: JsonObject) -> None:
    """Keep the frequency of updates with longer n-step returns, which had no constant of its own."""
    recipe = manifest["recipe"]
    warping = recipe["constants"]["warping"]
    recipe["constants"] = {**recipe["constants"], "warping": {**warping, "long_updates": warping["updates"]}}


def _upgrade_version_10(manifest: JsonObject) -> None:
    """Let a baseline start at any of its fits, as it could before that had a limit."""
    recipe = manifest["recipe"]
    constants = recipe["constants"]
    if "baseline" in constants:  # No earlier version has a baseline.
        recipe["constants"] = {**constants, "baseline": {**constants["baseline"], "latest_start": 1.0}}


# Each function takes a manifest from its version to the next.
_UPGRADES: dict[int, Callable[[JsonObject], None]] = {
    1: _upgrade_version_1,
    2: _upgrade_version_2,
    3: _upgrade_version_3,
    4: _upgrade_version_4,
    5: _upgrade_version_5,
    6: _upgrade_version_6,
    7: _upgrade_version_7,
    8: _upgrade_version_8,
    9: _upgrade_version_9,
    10: _upgrade_version_10,
}


def upgrade_extras(extras: JsonObject) -> None:
    """Complete what is saved beside a run's weights, or beside a warm start's, in place.

    Up to version 5, a run's weights came with at most one history, and a warm start's with none. Up to version 7, the
    state of an algorithm's subclass was not saved.
    """
    extras.setdefault("histories", [extras["history"]] if extras.get("history") else [])
    extras.setdefault("algorithm", None)


def upgrade_counts(arrays: dict[str, np.ndarray]) -> None:
    """Complete a log's counts of outcomes, in place. Up to version 3, its last steps were never counted apart."""
    arrays.setdefault("closing", np.zeros(len(arrays["count"]), bool))


def upgrade_checkpoint(checkpoint: JsonObject) -> None:
    """Complete a checkpoint, in place, with the state that earlier versions neither kept nor used."""
    checkpoint.setdefault("stopped", False)
    checkpoint["board"].setdefault("env_steps", 0)
    checkpoint["board"].setdefault("curve", [])

    trainer = checkpoint["trainer"]
    trainer.setdefault("start", {"misfit": {}, "at": 0.0, "fitted": trainer["scale"]})
    trainer["generators"].setdefault("ahead", np.zeros(0, np.float32))

    source = trainer["source"]
    if "replay" in source:  # the run is online
        envs = len(source["earned"])
        empty = np.zeros(0)
        source.setdefault("gained", np.zeros(envs))
        source.setdefault("extremes", (0.0, 0.0))
        source.setdefault("reviewed", 0)
        source.setdefault("lead_time", 0)
        source.setdefault("first", np.full(envs, np.nan))
        source.setdefault("first_open", np.zeros(envs, bool))
        source.setdefault("novelty", {"counts": empty, "centre": empty, "axes": empty})


def was_masked(start_masks: np.ndarray, mask_key: str | None) -> bool:
    """Return whether masks came beside an environment's observations. Version 1 shows it only in its starts."""
    return not mask_key and not start_masks.all()


def as_fingerprinted(recipe: JsonObject, named: Collection[str]) -> JsonObject:
    """Return a recipe as version 3 would have held it, so that an ablation of any release recognises its trials.

    An entry that came later is left out while its value does what version 3 did.

    Args:
        recipe: The result of `Recipe.to_dict`.
        named: The settings that the user gave.
    """
    recipe = {_KEYS_OF_VERSION_8.get(key, key): value for key, value in recipe.items()}
    recipe["constants"] = _without_later_defaults(recipe["constants"])
    if not recipe["proposals"] and recipe["constants"] == _without_later_defaults(asdict(Constants())):
        recipe["constants"] = _CONSTANTS_OF_VERSION_5  # the defaults that differ serve only continuous actions

    unchanged = {
        **_AS_IN_VERSION_3,
        **_AS_IN_VERSION_4,
        **_as_in_version_5(recipe),
        **_AS_IN_VERSION_6,
        **_AS_IN_VERSION_7,
        **_defaults_of_later_settings(),
    }
    implied = {"time_paces", "task", "trains_algorithm"}  # they follow from the rest of the fingerprint
    for setting in ("pool_time", "warped_lookahead"):
        if setting not in named:
            implied.add(_KEYS_OF_VERSION_8[setting])

    kept = {}
    for key, value in recipe.items():
        is_unchanged = key in unchanged and value == unchanged[key]
        if key not in implied and not is_unchanged:
            kept[key] = value

    if recipe["preset"] != "paper":  # any other preset had no name, and its values are all in the recipe
        kept["preset"] = None
    if not _was_compiled_in_version_3(recipe):
        kept["compiled"] = "off"
    return kept


def _without_later_defaults(constants: JsonObject) -> JsonObject:
    """Return only the constants of version 5 if all the later ones have their defaults, and otherwise all of them."""
    earlier = {}
    for group, names in _CONSTANTS_OF_VERSION_5.items():
        earlier[group] = {name: constants[group][name] for name in names}

    if asdict(Constants.of(earlier)) == constants:
        return earlier
    return constants


def _was_compiled_in_version_3(recipe: JsonObject) -> bool:
    """Return whether version 3 had kernels for this run. Where it had none, it saved `compiled` as "off"."""
    if recipe["source"] == "sweep" or recipe["levels"] == "lower" or recipe["quantiles"] > 256:
        return False
    if recipe["samples"] is not None or recipe["optimizer"] != "adam":
        return False
    is_table = recipe["model"] == "table"
    has_target_network = recipe["target_rate"] != 1
    return is_table != has_target_network
