"""Which settings go together."""

from collections.abc import Collection, Mapping
from typing import Any, get_args

from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import WayName
from varq_torch.support.errors import InputError
from varq_torch.support.levels import DEFAULT_ETA

# A setting means something only when another has one of these values.
Needs = dict[str, tuple[str, tuple[str, ...]]]
TRAINING: Needs = {
    "hidden": ("model", ("mlp", "implicit")),
    "initial": ("model", ("table",)),
    "draws": ("source", ("sweep",)),
    "least_reward": ("levels", ("lower",)),
    "distortion": ("acting", ("markov",)),
    "eta": ("distortion", tuple(DEFAULT_ETA)),
    "target": ("acting", ("target",)),
    "calibration": ("acting", ("auto", *get_args(WayName))),
    "mean_weight": ("risk", ("cvar",)),
    "threshold": ("risk", ("var",)),
    **dict.fromkeys(("envs", "buffer", "update_every"), ("source", ("online",))),
    "batch": ("source", ("online", "log")),
    **dict.fromkeys(("exploration", "curiosity", "lookahead"), ("source", ("online",))),
}
SOLVING: Needs = {
    "quantiles": ("method", ("var", "soft", "markov-var", "cvar")),
    "mean_weight": ("risk", ("cvar",)),
    "threshold": ("method", ("var", "exact", "bmax", "soft")),
    **dict.fromkeys(("bound", "tolerance"), ("method", ("var",))),
    **dict.fromkeys(("levels", "kappa"), ("method", ("soft",))),
}


def applies(needs: Needs, name: str, chosen: Mapping[str, Any]) -> bool:
    return name not in needs or chosen[needs[name][0]] in needs[name][1]


def check_needs(needs: Needs, given: Mapping[str, Any], chosen: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if not applies(needs, name, chosen) and (name, value) != ("calibration", 0):
            other = needs[name][0]
            raise InputError(f"--{name.replace('_', '-')} has no meaning with --{other} {chosen[other]}.")


def check_solving(given: Mapping[str, Any]) -> None:
    if given["risk"] == "cvar" and given["method"] != "var":
        raise InputError(f"--risk cvar has one method, the default. Leave out --method {given['method']}.")
    check_needs(SOLVING, given, given)
    check_needs(dict.fromkeys(("bound", "threshold"), ("risk", ("var",))), given, given)
    if "max_quantiles" in given and "tolerance" not in given:
        raise InputError("--max-quantiles has no meaning without --tolerance.")


def check_aim(alpha: float | None, threshold: float | None) -> None:
    if alpha is not None and threshold is not None:
        raise InputError("A policy aims at a level or at a threshold. Give alpha or threshold, not both.")


def check_threshold(recipe: Recipe) -> None:
    if recipe.risk != "var" or recipe.play.acting in ("markov", "mean"):
        kind = "CVaR" if recipe.risk == "cvar" else "Markov"
        raise InputError(f"A threshold needs VaR-Q's values and a policy that tracks its target. This is a {kind} run.")


def check_origin(named: Collection[str]) -> None:
    """`named` are the settings that the user gave."""
    idle = (
        ("env", "env_kwargs", "start", "outcome", "max_envs", "workers", "preset", "independent")
        if "data" in named
        else ("columns", "holdout", "estimator")
    )
    if wrong := [name.replace("_", "-") for name in idle if name in named]:
        hint = " To measure the policy for real: varq evaluate RUN --env ..." * ("env" in wrong)
        raise InputError(f"--{wrong[0]} has no meaning {'with' if 'data' in named else 'without'} --data.{hint}")
