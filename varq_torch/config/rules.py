"""Which settings go together."""

from collections.abc import Collection, Mapping
from typing import Any, get_args

from varq_torch.config.keywords import flag
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import ActingRuleName
from varq_torch.support.errors import InputError
from varq_torch.support.levels import DEFAULT_ETA

# A setting means something only when another has one of these values.
Needs = dict[str, tuple[str, tuple[str, ...]]]
TRAINING_NEEDS: Needs = {
    "hidden": ("model", ("mlp", "implicit")),
    "octaves": ("model", ("mlp", "implicit")),
    "countdown": ("model", ("mlp",)),
    "pool_time": ("model", ("table",)),
    "time_weight": ("time_index", ("on",)),
    "tail_weight": ("risk", ("var",)),
    "proposals": ("algo", ("varq",)),
    "ways": ("acting", ("auto",)),
    "initial": ("model", ("table",)),
    "draws": ("source", ("sweep",)),
    "least_reward": ("levels", ("lower",)),
    "distortion": ("acting", ("markov",)),
    "eta": ("distortion", tuple(DEFAULT_ETA)),
    "target": ("acting", ("target",)),
    "calibration": ("acting", ("auto", "custom", *get_args(ActingRuleName))),
    "mean_weight": ("risk", ("cvar",)),
    "threshold": ("risk", ("var",)),
    **dict.fromkeys(("envs", "buffer", "update_every", "tail", "measuring_steps"), ("source", ("online",))),
    "batch": ("source", ("online", "log")),
    **dict.fromkeys(("exploration", "curiosity", "lookahead", "return_scale"), ("source", ("online",))),
}
SOLVING: Needs = {
    "quantiles": ("method", ("var", "soft", "markov-var", "cvar")),
    "mean_weight": ("risk", ("cvar",)),
    "threshold": ("method", ("var", "exact", "bmax", "soft")),
    **dict.fromkeys(("bound", "tolerance", "limit"), ("method", ("var",))),
    **dict.fromkeys(("levels", "kappa"), ("method", ("soft",))),
}


def applies(needs: Needs, name: str, chosen: Mapping[str, Any]) -> bool:
    return name not in needs or chosen[needs[name][0]] in needs[name][1]


def unmet(needs: Needs, chosen: Mapping[str, Any]) -> dict[str, str]:
    """The settings that have no meaning, each with the reason."""
    return {
        name: f"with {flag(other)} {chosen[other]}"
        for name, (other, _) in needs.items()
        if not applies(needs, name, chosen)
    }


def refuse_idle(given: Collection[str], idle: Mapping[str, str]) -> None:
    for name in given:
        if name in idle:
            raise InputError(f"{flag(name)} has no meaning {idle[name]}.")


def check_solving(given: Mapping[str, Any]) -> None:
    if given["risk"] == "cvar" and given["method"] != "var":
        raise InputError(f"--risk cvar has one method, the default. Leave out --method {given['method']}.")
    refuse_idle(given, unmet(SOLVING, given))
    refuse_idle(given, unmet(dict.fromkeys(("bound", "threshold"), ("risk", ("var",))), given))
    if "limit" in given:
        refuse_idle(given, dict.fromkeys(("threshold", "mean_weight", "bound"), "with --limit"))
    if "max_quantiles" in given and "tolerance" not in given:
        raise InputError("--max-quantiles has no meaning without --tolerance.")


def check_alpha_or_threshold(alpha: float | None, threshold: float | None) -> None:
    if alpha is not None and threshold is not None:
        raise InputError("A policy aims at a level or at a threshold. Give alpha or threshold, not both.")


def check_threshold(recipe: Recipe) -> None:
    if recipe.risk != "var" or recipe.evaluation.acting in ("markov", "mean"):
        kind = "CVaR" if recipe.risk == "cvar" else "Markov"
        raise InputError(f"A threshold needs VaR-Q's values and a policy that tracks its target. This is a {kind} run.")


def check_limit(recipe: Recipe, logged: bool, threshold: float | None) -> None:
    if threshold is not None:
        raise InputError("A policy aims at a threshold or keeps a limit. Give one of them.")
    if logged:
        raise InputError(
            "A limit is kept by trying policies on new episodes, and a log cannot play any. Carry the run on in a "
            "simulator, with --warm-start, and set the limit there."
        )
    if recipe.evaluation.acting == "markov" or recipe.q_function.proposals == 1:
        raise InputError("A limit needs VaR-Q's values, with an action for each level. This is a Markov run.")
    if recipe.mean_weight:
        raise InputError("A limit chooses the weight on the mean by itself. Train without --mean-weight.")


def check_data_source(named: Collection[str]) -> None:
    """`named` are the settings that the user gave."""
    if "data" not in named:
        return refuse_idle(named, dict.fromkeys(("columns", "holdout", "estimator"), "without --data"))
    if "env" in named:
        raise InputError(
            "--env has no meaning with --data. To measure the policy for real: varq evaluate RUN --env ..."
        )
    of_an_env = "env_kwargs", "start", "outcome", "max_envs", "workers", "independent"
    refuse_idle(named, dict.fromkeys(of_an_env, "with --data"))


check_aim = check_alpha_or_threshold  # TEMP-ALIAS
TRAINING = TRAINING_NEEDS  # TEMP-ALIAS
check_origin = check_data_source  # TEMP-ALIAS
