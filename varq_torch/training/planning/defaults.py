"""From settings to a recipe: a preset's data, then the user's settings, then the rules here for what is still open.

Each rule reads what was `chosen`, and gives its own values. None depends on a task's name.
"""

import json
import math
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from itertools import islice
from typing import Any

import numpy as np

from varq_torch.config import presets
from varq_torch.config.constants import Constants
from varq_torch.config.recipe import QFunctionConfig, Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.pool import EnvPool, resizable
from varq_torch.envs.problem import MEASURING_STEPS, REAL_EPISODES, Problem
from varq_torch.support.confidence import enough_episodes, rarity
from varq_torch.support.errors import InputError
from varq_torch.support.levels import DEFAULT_ETA, Grid
from varq_torch.support.returns import Discounting
from varq_torch.tabular.baselines import solve_mean
from varq_torch.tabular.bounds import backups
from varq_torch.training.parts import Parts
from varq_torch.training.planning import checks

Chosen = Mapping[str, Any]

TASK_SETTINGS = ("env_kwargs", "start", "outcome", "max_envs", "independent", "test_env", "test_env_kwargs", "columns")
_CELLS_FOR_A_DRAW = 4  # a table that sweeps draws J/4 levels
_FAR_TAIL = 0.005  # uneven cells serve every level from this up
_NEGLIGIBLE = 0.01  # a discount, or a relative change in a value
_TAIL_EPISODES = 1000  # so many beyond α place a target to within a thirtieth of α
_VALUED_IN_A_STEP = 6  # with fewer actions or proposals to value, calibration affords up to twice the steps
_EPISODES_OF_A_ROW = 8  # at least, where a vector environment has more rows than training would choose
# A warm start has only to be adjusted, and more updates in a short one would fit the noise of its few steps.
_WARM_LR_SHARE = 0.4
_WARM_UPDATES = 0.35


def make_recipe(
    settings: TrainSettings, problem: Problem, earlier: Recipe | None = None, parts: Parts | None = None
) -> Recipe:
    """A warm start takes its shape from the `earlier` recipe. `parts` are those of the settings, if already loaded."""
    parts = parts or Parts.of(settings).loaded()
    model = checks.kind_of_model(settings.model, problem)
    source = settings.source or problem.source(model == "table")
    given = settings.given() | parts.choices() | {"model": model, "source": source}
    name = _preset(given, problem)
    preset = presets.COMMON | presets.ALGORITHMS[given["algo"]] | presets.PRESETS[name]
    for_risk = preset["for_cvar"] if settings.risk == "cvar" else {}
    for_sgd: presets.Preset = {}
    if (model, (preset | given)["optimizer"]) == ("table", "sgd"):
        harmonic = given.get("schedule") == "harmonic"
        for_sgd = presets.TABLE_WITH_SGD | (presets.HARMONIC_TABLE_WITH_SGD if harmonic else {})
    chosen = {"steps": presets.STEPS[source]} | preset | for_risk | for_sgd | given | _inherited(earlier)
    if "steps" not in given:
        chosen["steps"] = math.ceil(chosen["steps"] * chosen["effort"])

    shape = _shape(chosen, given, problem)
    sampling = _sampled_levels(chosen, shape["quantiles"])
    if sampling["lazy"] and "steps" not in given | preset:  # fewer draws of τ' have more noise to average out
        fewer = shape["quantiles"] // _CELLS_FOR_A_DRAW / sampling["next_samples"]
        chosen["steps"] = math.ceil(chosen["steps"] * math.sqrt(max(fewer, 1)))
    recipe = Recipe.from_settings(
        dict.fromkeys(("checkpoint_every", "least_reward", "threshold", "limit"))
        | chosen
        | shape
        | _learning(chosen, given, problem, shape["tail"])
        | sampling
        | _experience(chosen, given, problem)
        | _acting(chosen, given)
        | _budgets(chosen, given, problem, earlier)
        | {
            "preset": name,
            "device": str(settings.device),
            "warm_start": earlier and str(getattr(settings.warm_start, "directory", settings.warm_start)),
            "own": parts.names(),
            "trains_algorithm": True,
            "distortion_marks": parts.distortion_marks(),
            "task": _task(given),
            "constants": settings.constants,
        }
    )
    checks.check_recipe(recipe, settings.given(), problem)
    return recipe


def resolved_settings(recipe: Recipe, problem: Problem) -> dict[str, Any]:
    """The settings that make this recipe and problem again. Each of the user's own parts is "custom"."""
    settings = recipe.as_settings()
    settings |= settings["task"] | dict.fromkeys(recipe.own, "custom")
    settings["gamma"] = problem.discounting.gamma
    if problem.horizon_given:  # giving one that was only found would end the episodes that outlast it
        settings["horizon"] = problem.discounting.horizon or math.inf
    if problem.record:
        settings["holdout"] = problem.record["holdout"]
    if recipe.evaluation.measuring_steps:  # the episodes follow from it
        del settings["episodes"]
    idle = checks.idle_settings(recipe, problem)
    names = [field.name for field in fields(TrainSettings) if field.name not in idle]
    return {name: settings[name] for name in names if settings.get(name) is not None}


def _preset(given: Chosen, problem: Problem) -> str:
    if problem.interface.actions.width:
        kind = "actor-critic"
    elif given["model"] == "table":
        kind = "swept-table" if given["source"] == "sweep" else "table"
    else:
        kind = "network"
    if "preset" not in given:
        return f"{kind}-low-alpha" if given["alpha"] < presets.LOW_ALPHA and given["source"] == "online" else kind
    if given["preset"] == "paper":
        if (given["algo"], kind) != ("varq", "swept-table") or problem.record:
            raise InputError("The paper's protocol is VaR-Q, sweeping a table over a known model.")
    elif given["preset"].removesuffix("-low-alpha") != kind:
        fitting = " or ".join(name for name in presets.PRESETS if name.startswith(kind))
        raise InputError(
            f"--preset {given['preset']} is for another kind of run. With these actions, --model {given['model']} and "
            f"--source {given['source']}, choose {fitting}."
        )
    return given["preset"]


def _inherited(earlier: Recipe | None) -> dict[str, Any]:
    """What gives the earlier weights their meaning."""
    if earlier is None:
        return {}
    saved = earlier.as_settings()
    names = ["levels", "pool_time", *(field.name for field in fields(QFunctionConfig))]
    return {name: saved[name] for name in names if name not in ("compiled", "sparse")}


def _task(given: Chosen) -> dict[str, Any]:
    task = {}
    for name in TASK_SETTINGS:
        if given.get(name, False) is not False:
            with suppress(TypeError, ValueError):
                task[name] = json.loads(json.dumps(given[name], allow_nan=False))
    if ":" in task.get("test_env", ""):  # a module:Id is code, which a run's folder must not bring in
        del task["test_env"]
    return task


def _on(condition: object) -> str:
    return "on" if condition else "off"


def _smooth(chosen: Chosen) -> bool:
    """Whether anything is gained by reading values between the cells."""
    return chosen["source"] != "sweep" and chosen["levels"] != "lower" and not chosen.get("samples")


def _shape(chosen: Chosen, given: Chosen, problem: Problem) -> dict[str, Any]:
    sweeping = chosen["source"] == "sweep"
    discounting = problem.discounting
    dimensions = problem.interface.actions.width
    numbers = problem.interface.width
    time_index = chosen.get("time_index") or _on(_horizon_matters(problem, use_model=sweeping))
    faded = max(_NEGLIGIBLE, discounting.gamma ** (discounting.horizon or 0))
    weight = chosen.get("time_weight", 1.0 if "time_index" in given else faded)
    quantiles = chosen.get("quantiles", 256 if time_index == "off" else 64)
    # With discrete actions, shortfalls have no levels, and a user's network reads its levels as they are.
    on_levels = (chosen["risk"] == "var" or chosen["algo"] == "iqn") and chosen["model"] != "custom"
    uneven = (dimensions or on_levels) and chosen["source"] == "online" and _smooth(chosen) and quantiles >= 16
    # A critic needs more room to tell many action dimensions apart, or to read them with many numbers.
    large = (dimensions and problem.interface.actions.free > 4) or (dimensions and numbers > 16)
    # A sweep has enough data for each time step, and a pinned start needs each by itself.
    apart = sweeping or chosen["levels"] == "lower" or chosen["initial"] != "zero"
    return {
        "time_index": time_index,
        "time_weight": weight,
        "time_paces": chosen.get("time_paces", (0.25 * weight, weight)),
        "time_knots": chosen.get("time_knots", 16),
        "pool_time": chosen.get("pool_time", _on(time_index == "on" and not apart)),
        "quantiles": quantiles,
        "tail": chosen.get("tail", min(_FAR_TAIL, chosen["alpha"]) / 4 if uneven else 0),
        "hidden": chosen.get("hidden", (256 if numbers > 16 else 128, 128, 128) if large else (128, 64, 64)),
        "sparse": chosen["model"] == "table" and not sweeping and chosen["optimizer"] != "custom",
        "proposals": 0 if not dimensions else 1 if chosen["algo"] == "iqn" else chosen["proposals"],
        "countdown": chosen.get("countdown", 0),
    }


def _learning(chosen: Chosen, given: Chosen, problem: Problem, tail: float) -> dict[str, Any]:
    warm = "warm_start" in given
    sweeping = chosen["source"] == "sweep"
    if "final_lr_share" in chosen:
        lr = chosen["lr"]
        share = chosen["final_lr_share"]
    else:
        usual = _sweeping_lr(problem)
        lr = chosen.get("lr", usual)
        share = 1e-5 / usual
    if given.get("schedule") == "harmonic":  # a longer run carries the same sequence of step sizes further
        share = 1 / (1 + presets.HARMONIC_FALL * chosen["steps"] / presets.STEPS[chosen["source"]])
    fresh_lr = None
    if warm and "lr" not in given:
        short = Constants.of(given.get("constants")).warm_start.short
        fresh_lr = lr
        lr = lr * (_WARM_LR_SHARE * min(1, chosen["steps"] / presets.STEPS[chosen["source"]] / short))
    narrows = chosen["source"] == "log" and not ("kappa" in given or warm)
    distortion = chosen.get("distortion", chosen["risk"])
    on_levels = chosen["risk"] == "var" or chosen["algo"] == "iqn" or tail
    # Algorithm 2 clips nothing. A warm start's first episodes may show far less than its values rightly hold.
    clips = chosen["optimizer"] != "sgd" if sweeping else not warm
    return {
        "lr": lr,
        "final_lr": chosen.get("final_lr", lr * share),
        "fresh_lr": chosen.get("fresh_lr", fresh_lr),
        "early_kappa": chosen["early_kappa"] if narrows else given.get("early_kappa"),
        "distortion": distortion,
        "eta": chosen.get("eta", DEFAULT_ETA.get(distortion)),
        "interpolate": chosen.get("interpolate", _on(on_levels and _smooth(chosen))),
        "clip": chosen.get("clip", _on(clips)),
    }


def _sampled_levels(chosen: Chosen, quantiles: int) -> dict[str, Any]:
    """Choose between Algorithm 3, which draws its levels, and Algorithm 2, which uses them all.

    A table's sweep with K of the J levels makes J/K updates. Each entry then takes as many steps as it would with all
    levels, whatever K is, and one schedule of step sizes serves them all.
    """
    swept_table = (chosen["model"], chosen["source"]) == ("table", "sweep")
    has_levels = chosen["risk"] == "var" or chosen["algo"] == "iqn"
    samples = chosen.get("samples", quantiles // _CELLS_FOR_A_DRAW if swept_table and has_levels else 0)
    if not samples:
        return {"samples": 0, "next_samples": None, "level_draws": "stratified", "updates_per_sweep": 1, "lazy": False}
    spread_over_time = swept_table and chosen["draws"] == "even"
    return {
        "samples": samples,
        "next_samples": chosen.get("next_samples", samples),
        "level_draws": chosen.get("level_draws", "even" if spread_over_time else "stratified"),
        "updates_per_sweep": math.ceil(quantiles / samples) if swept_table else 1,
        "lazy": swept_table,
    }


def _sweeping_lr(problem: Problem) -> float:
    """Adam moves an entry by about the learning rate in a sweep, so returns of many reward ranges need a high one.

    Otherwise a long effective horizon needs a low one, since the steps' noise adds up over it.
    """
    mdp = problem.known_model("sweep")
    effective = problem.discounting.worth(problem.discounting.horizon)
    reach = min(abs(solve_mean(mdp, problem.discounting).value) / mdp.reward_unit, effective)
    return max(min(0.3, 3 / effective), 0.03 * round(reach))


def _experience(chosen: Chosen, given: Chosen, problem: Problem) -> dict[str, Any]:
    online = chosen["source"] == "online"
    warm = "warm_start" in given
    steps = chosen["steps"]
    updates = chosen["updates"]
    effective = problem.discounting.worth(problem.discounting.horizon)
    dimensions = problem.interface.actions.free
    if problem.interface.actions.width:
        # An actor and its critic follow each other, which takes longer far ahead and in many dimensions.
        updates = int(updates * min(max(effective / 40, dimensions / 6, 1), 2.5))
        updates = int(updates / min(problem.interface.actions.count, 4) ** 0.5)  # each values every choice's proposals
    effort = chosen["effort"]
    haste = min(chosen["effort"], 1)
    spaced = steps // math.ceil(effort * int(updates * (_WARM_UPDATES if warm else 1)))
    sparsest = int(presets.STEPS["online"] // updates / haste)
    every = chosen.get("update_every", min(sparsest, max(math.ceil(8 / effort), spaced)))
    batch = max(chosen["least_batch"], 256 if chosen["source"] == "log" else int(chosen["replays"] * every * haste))
    rounded = math.ceil if chosen["round_lookahead"] == "up" else math.floor
    lookahead = chosen.get("lookahead", min(8, max(1, rounded(effective / 25))) if online else 1)
    fitting = 4 * 10**9 // (8 * problem.interface.width)  # 4 GB, for two float32 observations a step
    return {
        "update_every": every,
        "batch": chosen.get("batch", batch),
        "curiosity": chosen.get("curiosity", 1.0 if online and not warm else 0.0),
        "lookahead": lookahead,
        "warped_lookahead": max(lookahead, chosen.get("warped_lookahead", 1)),
        "action_warping": chosen.get("action_warping", "off"),
        "buffer": chosen.get("buffer", min(1_000_000, fitting)),
        "envs": _envs(chosen.get("envs"), 2 * every, steps // problem.discounting.steps, problem.pool),
        "units": "returns",
    }


def _envs(given: int | None, usual: int, episodes: int, pool: EnvPool | None) -> int:
    """How many episodes training plays side by side, out of at least so many `episodes` in all."""
    if pool is None:
        return given or min(128, usual)
    usual = min(pool.room, usual)
    limit = pool.limit
    if limit is None:
        return given or usual
    if not pool.kind.rows:
        usual = min(usual, max(1, limit - 1))  # one copy is left for the curves' episodes
    elif not resizable(pool.make):  # its rows are stepped anyway, and may differ
        usual = max(usual, episodes // _EPISODES_OF_A_ROW)
    return min(given or usual, limit)


def _acting(chosen: Chosen, given: Chosen) -> dict[str, Any]:
    as_printed = (chosen["levels"] == "lower" or "target" in given) and "ways" not in given
    acting = chosen.get("acting", "target" if as_printed else "auto")
    ways = (
        given.get("ways", ("mean",)) if chosen.get("proposals") == 1 else chosen["ways"]
    )  # one proposal needs no rule
    return {
        "acting": acting,
        # Sweeps learn nearly exact values, and a log's are calibrated on a model that is no better.
        "searches": chosen["source"] == "online" and not as_printed,
        "ways": ways if acting == "auto" else (acting,),
        "target": chosen.get("target", "reset" if (chosen["levels"], acting) == ("lower", "target") else "carry"),
    }


def _budgets(chosen: Chosen, given: Chosen, problem: Problem, earlier: Recipe | None) -> dict[str, Any]:
    """For calibrating and measuring. They follow the steps of all the training that the policy has had."""
    steps = chosen["steps"]
    if earlier:
        from_nothing = earlier.experience.source == "online" and not earlier.warm_start
        steps = max(steps, earlier.experience.steps if from_nothing else presets.STEPS["online"])
    rarer = rarity(chosen["alpha"])  # a lower level has fewer of its episodes in the tail
    limited = not (problem.model or problem.record or "calibration" in chosen)
    calibration = int(problem.calibration_episodes() * (min(rarer, 5) if limited else 1))
    calibration_steps = int(steps // 2 * min(rarer, 10))
    if limited and problem.pool and problem.pool.kind.on_arrays:  # their steps cost next to nothing
        ample = min(2 * steps, int(_TAIL_EPISODES * chosen["effort"] / chosen["alpha"] * problem.discounting.steps))
        valued = problem.interface.actions.count * (chosen.get("proposals") or 1)  # a step's time grows with these
        calibration_steps = max(calibration_steps, int(ample * np.clip(_VALUED_IN_A_STEP / valued, 1, 2)))
    measured = problem.test or problem
    by_steps = "episodes" not in given and chosen["source"] == "online" and not measured.model
    episodes = REAL_EPISODES if by_steps else measured.measured_episodes()
    return {
        "calibration": chosen.get("calibration", 0 if chosen.get("acting") == "markov" else calibration),
        "calibration_steps": chosen.get("calibration_steps", calibration_steps if limited else None),
        "measuring_steps": chosen.get("measuring_steps", min(MEASURING_STEPS, 4 * steps)) if by_steps else None,
        "episodes": chosen.get("episodes", episodes and max(episodes, enough_episodes(chosen["alpha"]))),
        "estimator": chosen.get("estimator", problem.estimator()),
    }


def _horizon_matters(problem: Problem, use_model: bool) -> bool:
    """Without a model the discount at an episode's end decides. With one, the best VaR at every level does."""
    gamma = problem.discounting.gamma
    horizon = problem.discounting.horizon
    mdp = problem.model
    if horizon is None:
        return False
    cut = problem.pool.habits.cut if problem.pool else None
    faded = gamma ** min(horizon, cut or horizon) <= _NEGLIGIBLE
    if gamma in (0, 1) or not (use_model and mdp) or (horizon < 4 and not faded):
        return not faded
    # Stationary values are those of a far longer horizon. They will do if the discount has left little of the
    # difference, or if episodes end by themselves well before the horizon at every level.
    steps, tolerance = (horizon, _NEGLIGIBLE) if faded else (horizon // 2, 1e-6)
    endless = Discounting(gamma, None).steps
    starts = np.flatnonzero(mdp.start)
    if steps >= endless:
        return False
    layers = (value[starts] for value, _ in backups(mdp, Discounting(gamma, endless), Grid(64, "mid")))
    short = deque(islice(layers, steps), maxlen=1)[0]
    size = np.maximum(np.abs(short), np.median(np.abs(short)))
    return any((np.abs(longer - short) > tolerance * size).any() for longer in islice(layers, 9 * horizon))


resolved = resolved_settings  # TEMP-ALIAS
TASK = TASK_SETTINGS  # TEMP-ALIAS
