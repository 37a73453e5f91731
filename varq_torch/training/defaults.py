"""Every default, with its reason. None depends on a task's name. What the user sets wins."""

import math
from typing import Any

from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.copies import Copies, resizable
from varq_torch.envs.problem import MEASURING_STEPS, REAL_EPISODES, Problem
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.levels import DEFAULT_ETA
from varq_torch.tabular.baselines import solve_mean
from varq_torch.training import checks
from varq_torch.training.time_index import horizon_matters

# Step sizes and κ are in the Q-function's units, which are fitted to the task's returns. `...` is worked out below.
HIDDEN = (128, 64, 64)
KINDS = ("swept table", "table", "network", "actor")
BY_KIND: dict[str, tuple[Any, ...]] = {
    #                 swept table  table     network   actor
    "lr":            (...,         0.03,     3e-3,     4e-3),    # the first step size
    "last_lr_share": (...,         1e-3,     1e-3,     1e-3),    # weights that have all but stopped average their noise
    "schedule":      ("geometric", "linear", "linear", "linear"),
    "kappa":         (1e-6,        0.008,    0.008,    0.002),   # a band offsets how errors widen a distribution
    "early_kappa":   (None,        0.3,      0.3,      0.05),    # a wide band pulls by the surprise, so rare luck tells
    "target_rate":   (1.0,         1.0,      0.1,      0.05),
    "quantiles":     (...,         32,       32,       32),

    "octaves":       (0,           0,        2,        1),
    "updates":       (5000,        5000,     10_000,   10_000),  # more cost time, and begin to fit the data's noise
    "least_batch":   (512,         512,      128,      128),
    "replays":       (3,           3,        4,        4),       # how often a step is learned from, at least
}  # fmt: skip
FAR_TAIL = 0.005  # every level from this up is served. The lowest cell ends at a quarter of it
LOW_LEVEL = 0.1  # below it the tail is sharpened at the cost of some speed in finding rare rewards
AT_LOW_LEVELS = {"kappa": 0.002, "early_kappa": 0.05}
NETWORK_AT_LOW_LEVELS = {"least_batch": 512}  # few of a batch's returns fall in the tail
ACTOR_AT_LOW_LEVELS = {"updates": 14_000, "least_batch": 256, "lr": 3e-3}  # it follows a faint slope
# For amounts and a low VaR. Random play's returns are far wider than those that must be told apart. And the upper bands
# serve only episodes that have fallen behind, which would stake everything for the least chance.
AMOUNTS_AT_LOW_LEVELS = {"magnify": 3.0, "care": 0.85}
FOCUSED_LOOKAHEAD = 8  # an order pays some steps later. Through next values alone, that is too faint to set it finely
COUNTDOWN = 10  # steps. A smooth clock blurs the last moment at which an order still arrives
EPISODES_OF_A_ROW = 8  # at least, where a vector environment has more rows than training would choose
PROPOSALS = 6  # an actor's, one for each band of levels
COMMON = {
    "mean_weight": 0.0,
    "optimizer": "adam",  # extreme levels have tiny gradients, which Adam evens out
    "draws": "even",
    "initial": "zero",
    "exploration": 0.05,
    "units": "returns",
    "time_knots": 16,
    "compiled": "on",
} | dict.fromkeys(("preset", "checkpoint_every", "least_reward", "samples", "threshold"))
ALGORITHMS = {"varq": {"loss": "soft", "levels": "mid"}, "iqn": {"loss": "huber", "levels": "tau", "acting": "markov"}}
TABLE_WITH_SGD = {"lr": 100.0, "last_lr_share": 1e-6, "schedule": "geometric"}  # the paper's 100·0.1^(0.0003·i)
PAPER = {"steps": 20_000, "quantiles": 256, "levels": "lower", "kappa": 1e-4, "time_index": "off", "optimizer": "sgd",
         "draws": "independent", "initial": "best", "calibration": 0, "acting": "target"}  # fmt: skip
# The ways to act that calibration chooses from, for swept tables and for all else. The first also explores.
TRIED = {
    "var": (("fallback", "target", "firm"), ("soft", "mean", "firm", "fallback", "target")),  # exact values bear more
    "cvar": (("fallback",), ("fallback", "firm", "mean", "target")),  # its values are smooth in the target already
}


TRIED_AT_LOW_LEVELS = ("fallback", "firm", "target", "soft", "mean")  # a wide blur would hide the tail
TRIED_WITH_AMOUNTS = {"var": ("level", "mean", "mild"), "cvar": ("level", "mean")}


# A trained start has only to be adjusted. Few steps show little, so they move it less still. If they refute its
# values, as in a task that has changed, it takes the usual step size after all.
WARM_LR_SHARE, WARM_FULL_STEPS = 0.4, 0.1  # of the usual step size; reached with this share of the usual steps
WARM_UPDATES = 0.35  # their share in a short run. It has nothing left to learn from so few steps but their noise
USUAL_STEPS = {"online": 800_000, "sweep": 3000, "log": 10_000}


def make_recipe(settings: TrainSettings, problem: Problem, earlier: Recipe | None = None) -> Recipe:
    """A warm start takes its shape from the `earlier` recipe."""
    given, model = settings.given(), checks.kind_of_model(settings.model, problem)
    run: dict[str, Any] = COMMON | ALGORITHMS[settings.algo] | (PAPER if settings.preset else {}) | given
    run |= {"model": model, "device": str(settings.device)}
    kept = vars(earlier.shape) | {"levels": earlier.learning.levels} if earlier else {}
    run |= (kept := {name: value for name, value in kept.items() if name not in ("compiled", "sparse")})
    default = run.setdefault  # gives the user's value if there is one, and otherwise sets and gives this one

    table, sweeping = model == "table", default("source", problem.source(model == "table")) == "sweep"
    amounts = problem.interface.actions.width > 0
    kind = KINDS.index("actor" if amounts else "network" if not table else "swept table" if sweeping else "table")
    column = {name: row[kind] for name, row in BY_KIND.items() if row[kind] is not ...}
    if low := run["alpha"] < LOW_LEVEL and run["source"] == "online":
        column |= AT_LOW_LEVELS | (ACTOR_AT_LOW_LEVELS if amounts else NETWORK_AT_LOW_LEVELS)
    run |= AMOUNTS_AT_LOW_LEVELS if low and amounts and run["risk"] == "var" else {"magnify": 1.0, "care": 0.0}
    for name, value in (column | (TABLE_WITH_SGD if table and run["optimizer"] == "sgd" else {})).items():
        default(name, value)
    if "time_index" not in run:
        run["time_index"] = "on" if horizon_matters(problem, use_model=sweeping) else "off"
    if table and sweeping:
        _sweeps(run, problem)
    default("steps", USUAL_STEPS[run["source"]])
    if earlier and "lr" not in given:
        run["fresh_lr"] = run["lr"]
        run["lr"] *= WARM_LR_SHARE * min(1, run["steps"] / USUAL_STEPS[run["source"]] / WARM_FULL_STEPS)
    if earlier:
        default("curiosity", 0.0)
    default("final_lr", run["lr"] * run["last_lr_share"])
    default("eta", DEFAULT_ETA.get(default("distortion", run["risk"])))
    _experience(run, problem, warm=earlier is not None)
    _acting(run, problem, exact=table and sweeping, earlier=earlier)

    weight = (
        1.0 if "time_index" in given else max(0.01, problem.discounting.gamma ** (problem.discounting.horizon or 0))
    )
    run |= {"time_weight": weight, "time_paces": (0.25 * weight, weight), "sparse": table and not sweeping}
    run["early_kappa"] = None if "kappa" in given or sweeping or earlier else run["early_kappa"]
    on_levels = (
        run["risk"] == "var" or run["algo"] == "iqn" or (amounts and run["quantiles"] >= 16)
    )  # a ladder of shortfalls interpolates by itself
    run["interpolate"] = on_levels and not sweeping and run["levels"] != "lower" and run["samples"] is None
    run["proposals"] = amounts * (1 if run["algo"] == "iqn" else PROPOSALS)
    run["countdown"] = COUNTDOWN if amounts else 0
    # A user's own network for discrete actions takes its levels at their word, so it keeps even cells.
    uneven = (
        run["interpolate"] and run["source"] == "online" and run["quantiles"] >= 16 and (amounts or model != "custom")
    )
    run["tail"] = min(FAR_TAIL, run["alpha"]) / 4 if uneven else None
    # A sweep has enough data for each time step, and a pinned start needs each by itself.
    run["pools_time"] = run["time_index"] == "on" and not (
        sweeping or run["levels"] == "lower" or run["initial"] != "zero"
    )
    run["warm_start"] = earlier and str(getattr(settings.warm_start, "directory", settings.warm_start))
    checks.check_recipe(recipe := Recipe.of(run | kept), given, problem)
    return recipe


def is_short(recipe: Recipe) -> bool:
    return recipe.experience.steps < WARM_FULL_STEPS * USUAL_STEPS[recipe.experience.source]


def _sweeps(run: dict[str, Any], problem: Problem) -> None:
    mdp, worth = problem.known_model("sweep"), problem.discounting.worth(problem.discounting.horizon)
    # Adam moves an entry by about one step size a sweep, so returns of many reward ranges need longer strides.
    # Otherwise short strides suit a long view, in which their noise piles up.
    reach = min(abs(solve_mean(mdp, problem.discounting).value) / mdp.reward_unit, worth)
    run.setdefault("lr", lr := max(min(0.3, 3 / worth), 0.03 * round(reach)))
    run.setdefault("last_lr_share", 1e-5 / lr)
    run.setdefault("quantiles", 256 if run["time_index"] == "off" else 64)


def _experience(run: dict[str, Any], problem: Problem, warm: bool) -> None:
    default, online, updates = run.setdefault, run["source"] == "online", run["updates"]
    worth = problem.discounting.worth(problem.discounting.horizon)
    # An actor and its critic follow each other, which takes longer over a long view, and in many dimensions.
    if amounts := problem.interface.actions.width:
        updates = int(updates * min(max(worth / 40, amounts / 6, 1), 2.5))
    steps = run["steps"]
    spaced = steps // int(updates * (WARM_UPDATES if warm else 1))
    every = default("update_every", min(800_000 // updates, max(8, spaced)))
    default("batch", max(run["least_batch"], 256 if run["source"] == "log" else run["replays"] * every))
    default("curiosity", 1.0 * online)
    # Errors pile up over fewer backups. Looking past noise and near-best actions fattens a tail, though.
    rounding = math.floor if amounts or run["alpha"] < LOW_LEVEL else math.ceil
    free = "lookahead" not in run
    default("lookahead", min(8, max(1, rounding(worth / 25))) if online else 1)
    run["focused_lookahead"] = max(
        run["lookahead"], FOCUSED_LOOKAHEAD * (free and amounts > 0 and run["alpha"] >= LOW_LEVEL)
    )
    numbers = problem.interface.width
    # A critic runs out of room where it must tell many amounts apart, or read them with many numbers.
    roomy = amounts > 4 or (amounts and numbers > 16)
    default("hidden", (256 if numbers > 16 else 128, 128, 128) if roomy else HIDDEN)
    default("buffer", min(1_000_000, 4 * 10**9 // (8 * numbers)))  # 4 GB, for two float32 observations a step
    run["envs"] = _envs(run.get("envs"), 2 * every, steps // problem.discounting.steps, problem.copies)


def _envs(given: int | None, usual: int, episodes: int, copies: Copies | None) -> int:
    """How many episodes training plays side by side, out of at least so many `episodes` in all."""
    if copies is None:
        return given or min(128, usual)
    usual, limit = min(copies.room, usual), copies.limit
    if limit is None:
        return given or usual
    if not copies.kind.rows:
        usual = min(usual, max(1, limit - 1))  # one copy is left for the curves' episodes
    elif not resizable(copies.make):  # its rows are stepped anyway, and may differ
        usual = max(usual, episodes // EPISODES_OF_A_ROW)
    return min(given or usual, limit)


def _acting(run: dict[str, Any], problem: Problem, exact: bool, earlier: Recipe | None) -> None:
    default = run.setdefault
    acting = default("acting", "target" if run["levels"] == "lower" or "target" in run else "auto")
    default("target", "reset" if (run["levels"], acting) == ("lower", "target") else "carry")
    offered = TRIED_WITH_AMOUNTS[run["risk"]] if problem.interface.actions.width else TRIED[run["risk"]][not exact]
    if run["alpha"] < LOW_LEVEL and run["source"] == "online" and offered == TRIED["var"][1]:
        offered = TRIED_AT_LOW_LEVELS
    run["ways"] = offered if acting == "auto" else (acting,)

    rarity = max(1.0, 0.05 / run["alpha"])  # a lower level has fewer of its episodes in the tail
    size = run["steps"]  # a policy deserves as much calibration as all of its training
    if earlier:
        size = max(
            size,
            earlier.experience.steps
            if earlier.experience.source == "online" and not earlier.warm_start
            else USUAL_STEPS["online"],
        )
    budget = int(size // 2 * min(rarity, 10))
    run["calibration_steps"] = None if problem.model or problem.record or "calibration" in run else budget
    default(
        "calibration",
        0
        if acting == "markov"
        else int(problem.calibration_episodes() * (1 if run["calibration_steps"] is None else min(rarity, 5))),
    )
    measured = problem.test or problem
    follows = "episodes" not in run and run["source"] == "online" and not measured.model
    run["measuring_steps"] = min(MEASURING_STEPS, 4 * size) if follows else None
    episodes = REAL_EPISODES if follows else measured.measured_episodes()
    default("episodes", episodes and max(episodes, enough_episodes(run["alpha"])))
    default("estimator", problem.estimator())
