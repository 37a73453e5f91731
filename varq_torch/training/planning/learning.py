"""These rules fill in the open settings of `recipe.learning`."""

import math
from typing import get_args

from varq_torch.config import presets
from varq_torch.config.constants import Constants
from varq_torch.config.declaration import SettingValues
from varq_torch.envs.problem import Problem
from varq_torch.support.distortions import DEFAULT_ETA, Distortion
from varq_torch.support.errors import InputError
from varq_torch.tabular.baselines import solve_mean
from varq_torch.training.planning.choices import Choices, on_or_off

# A table that sweeps draws one level for every so many cells, so K = J/4.
_CELLS_PER_SAMPLE = 4

# By default its learning rate ends at this, unless the user has given a first one, which moves both in proportion.
_SWEEP_FINAL_LR = 1e-5

# A warm start has only to be adjusted, so it takes at most this share of the usual learning rate.
_WARM_START_LR_RATIO = 0.4


def plan_level_sampling(choices: Choices, quantiles: int) -> SettingValues:
    """Choose between Algorithm 3, which draws its levels, and Algorithm 2, which uses them all.

    A table's sweep with K of the J levels makes J/K updates. Each entry then takes as many steps as it would with all
    levels, whatever K is, and one schedule of learning rates serves them all.
    """
    chosen = choices.chosen
    swept_table = chosen["model"] == "table" and choices.sweeps

    default_samples = quantiles // _CELLS_PER_SAMPLE if swept_table and choices.learns_quantiles else 0
    samples = chosen.get("samples", default_samples)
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


def lengthen_for_sampling(steps: int, quantiles: int, next_samples: int) -> int:
    """Return more sweeps than `steps` if fewer levels τ' are drawn than usual, to average out their extra noise."""
    times_fewer = quantiles // _CELLS_PER_SAMPLE / next_samples
    return math.ceil(steps * math.sqrt(max(times_fewer, 1)))


def plan_learning(choices: Choices, problem: Problem, tail: float) -> SettingValues:
    """Return the settings of the loss and the optimiser that depend on the run. `tail` is the Q-function's."""
    chosen = choices.chosen

    distortion = _plan_distortion(chosen)

    # An actor whose cells are crowded into the tail learns quantiles even for CVaR.
    has_levels = choices.learns_quantiles or bool(tail)

    if choices.sweeps:
        clip = chosen["optimizer"] != "sgd"  # Algorithm 2 clips nothing
    else:
        clip = not choices.warm_start  # its first episodes may show far less than its values rightly hold

    return {
        **_plan_learning_rates(choices, problem),
        "early_kappa": _plan_early_kappa(choices),
        "distortion": distortion,
        "eta": chosen.get("eta", DEFAULT_ETA.get(distortion)),
        "interpolate": chosen.get("interpolate", on_or_off(has_levels and choices.gains_from_interpolation)),
        "clip": chosen.get("clip", on_or_off(clip)),
    }


def _plan_distortion(chosen: SettingValues) -> str:
    """Return the distortion for which a Markov policy is greedy. By default it is the run's risk measure."""
    if "distortion" in chosen:
        return chosen["distortion"]
    if chosen["risk"] in get_args(Distortion):
        return chosen["risk"]
    if chosen.get("acting") == "markov":
        raise InputError(f"A Markov policy needs a distortion, and none is called {chosen['risk']}. Give --distortion.")
    return "var"  # Only a Markov policy reads it.


def _plan_early_kappa(choices: Choices) -> float | None:
    """Return the κ from which training anneals. The preset's serves only a fresh run on a log with the preset's κ."""
    if choices.chosen["source"] == "log" and "kappa" not in choices.given and not choices.warm_start:
        return choices.chosen["early_kappa"]
    return choices.given.get("early_kappa")


def _plan_learning_rates(choices: Choices, problem: Problem) -> SettingValues:
    """Return `lr`, `final_lr` and `fresh_lr`."""
    chosen = choices.chosen
    given = choices.given
    usual_steps = presets.STEPS[chosen["source"]]

    if "final_lr_ratio" in chosen:
        lr = chosen["lr"]
        final_ratio = chosen["final_lr_ratio"]
    else:  # the preset of a table that sweeps leaves both to the model
        sweep_lr = _default_sweep_lr(problem)
        lr = chosen.get("lr", sweep_lr)
        final_ratio = _SWEEP_FINAL_LR / sweep_lr
    if given.get("schedule") == "harmonic":  # a longer run carries the same sequence of learning rates further
        final_ratio = 1 / (1 + presets.HARMONIC_DECAY * chosen["steps"] / usual_steps)

    fresh_lr = None
    if choices.warm_start and "lr" not in given:
        fresh_lr = lr
        short_run = Constants.of(given.get("constants")).warm_start.short
        shortening = min(1, chosen["steps"] / usual_steps / short_run)
        lr = lr * (_WARM_START_LR_RATIO * shortening)

    return {
        "lr": lr,
        "final_lr": chosen.get("final_lr", lr * final_ratio),
        "fresh_lr": chosen.get("fresh_lr", fresh_lr),
    }


def _default_sweep_lr(problem: Problem) -> float:
    """Return the first learning rate of a table that sweeps with Adam, in units of the reward range."""
    mdp = problem.known_model("sweep")
    effective_horizon = problem.discounting.effective_horizon

    # The noise of the steps adds up over the effective horizon, so a long one needs a low rate.
    low_noise_lr = min(0.3, 3 / effective_horizon)

    # Adam moves an entry by about the learning rate in a sweep, so returns of many reward ranges need a high rate.
    best_mean = solve_mean(mdp, problem.discounting).value
    return_size = min(abs(best_mean) / mdp.reward_unit, effective_horizon)
    far_reaching_lr = 0.03 * round(return_size)

    return max(low_noise_lr, far_reaching_lr)
