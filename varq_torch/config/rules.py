"""These checks refuse settings that do not go together. Those that need the problem are in `training/planning/`."""

from collections.abc import Collection, Mapping
from dataclasses import fields

from varq_torch.config.declaration import Need, Settings, SettingValues, declaration_of
from varq_torch.config.keywords import flag
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings.solve import SolveSettings
from varq_torch.config.settings.train import TrainSettings
from varq_torch.policies.objectives import OBJECTIVES, ValueKind
from varq_torch.support.errors import InputError


def _declared_needs(settings_class: type[Settings]) -> dict[str, Need]:
    """Return the `needs` of each setting that declares any."""
    needs = {}
    for field in fields(settings_class):
        need = declaration_of(field).needs
        if need is not None:
            needs[field.name] = need
    return needs


TRAINING_NEEDS = _declared_needs(TrainSettings)
SOLVING_NEEDS = _declared_needs(SolveSettings)

# A declaration holds one need, and `threshold` and `limit` are declared for `train` too. `solve` adds these.
_FURTHER_SOLVING_NEEDS = {
    "threshold": Need("method", ("var", "exact", "bmax", "soft")),
    "limit": Need("method", ("var",)),
    "bound": Need("risk", ("var",)),
}

_LOG_SETTINGS = ("columns", "holdout", "estimator")
_ENV_SETTINGS = ("env_kwargs", "start", "outcome", "max_envs", "workers", "independent")


def learns_shortfalls(algo: str, risk: str) -> bool:
    """Return whether a run learns expected shortfalls below targets. Any other run learns quantiles at levels."""
    return algo == "varq" and OBJECTIVES[risk].value_kind is ValueKind.SHORTFALLS


def applies(needs: Mapping[str, Need], name: str, chosen: Mapping[str, object]) -> bool:
    """Return whether the setting `name` has a meaning, given the `chosen` values of the others."""
    if name not in needs:
        return True
    other, values = needs[name]
    return chosen[other] in values


def unmet_needs(needs: Mapping[str, Need], chosen: Mapping[str, object]) -> dict[str, str]:
    """Return the settings whose need the `chosen` values do not meet, each with a reason such as "with --algo iqn"."""
    reasons = {}
    for name, need in needs.items():
        if not applies(needs, name, chosen):
            reasons[name] = f"with {flag(need.other)} {chosen[need.other]}"
    return reasons


def refuse_inapplicable(given: Collection[str], reasons: Mapping[str, str]) -> None:
    """Refuse the first of the `given` settings for which `reasons` says why it has no meaning."""
    for name in given:
        if name in reasons:
            raise InputError(f"{flag(name)} has no meaning {reasons[name]}.")


def check_solving(given: SettingValues) -> None:
    """Refuse settings of `solve` that have no meaning for its method or its objective."""
    if given["risk"] != "var" and given["method"] != "var":
        raise InputError(f"--risk {given['risk']} has one method, the default. Leave out --method {given['method']}.")

    refuse_inapplicable(given, unmet_needs(SOLVING_NEEDS, given))
    refuse_inapplicable(given, unmet_needs(_FURTHER_SOLVING_NEEDS, given))
    if "limit" in given:
        refuse_inapplicable(given, dict.fromkeys(("threshold", "mean_weight", "bound"), "with --limit"))
    if "max_quantiles" in given and "tolerance" not in given:
        raise InputError("--max-quantiles has no meaning without --tolerance.")


def check_alpha_or_threshold(alpha: float | None, threshold: float | None) -> None:
    """Refuse a request for a policy that gives both a level and a threshold."""
    if alpha is not None and threshold is not None:
        raise InputError("A policy aims at a level or at a threshold. Give alpha or threshold, not both.")


def check_threshold(recipe: Recipe) -> None:
    """Refuse a threshold for a run whose policy cannot maximise the chance of reaching one."""
    measure = OBJECTIVES[recipe.risk]
    if not measure.is_quantile:
        kind = measure.label
    elif recipe.evaluation.acting in ("markov", "mean"):
        kind = "Markov"
    else:
        return
    raise InputError(f"A threshold needs VaR-Q's values and a policy that tracks its target. This is a {kind} run.")


def check_limit(recipe: Recipe, logged: bool, threshold: float | None) -> None:
    """Refuse a limit for a run that cannot keep one. `logged` says that the run learned from a log."""
    if threshold is not None:
        raise InputError("A policy aims at a threshold or keeps a limit. Give one of them.")
    measure = OBJECTIVES[recipe.risk]
    if not measure.has_bound:
        raise InputError(f"A limit needs a confidence bound, and {measure.label} has none. Use --risk var or cvar.")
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
    """Refuse a log's settings without a log, and an environment's with one. The user gave the `named` settings."""
    if "data" not in named:
        refuse_inapplicable(named, dict.fromkeys(_LOG_SETTINGS, "without --data"))
        return

    if "env" in named:
        raise InputError(
            "--env has no meaning with --data. To measure the policy for real: varq evaluate RUN --env ..."
        )
    refuse_inapplicable(named, dict.fromkeys(_ENV_SETTINGS, "with --data"))
