"""This module says what an ablation compares. A variant is a name for some settings of `train`."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from varq_torch.config.keywords import PARTS, as_tuple, is_custom
from varq_torch.config.presets import ALGORITHMS
from varq_torch.config.rules import TRAINING_NEEDS, applies
from varq_torch.config.settings import AblateSettings
from varq_torch.support.errors import InputError, check_choice
from varq_torch.training.parts import Parts, name_of

# A variant's settings are keywords of `train`. They may hold the user's own classes and functions.
VariantSettings: TypeAlias = dict[str, Any]

# These are the built-in variants.
VARIANTS: dict[str, VariantSettings] = {
    "varq": {"algo": "varq"},
    "iqn": {"algo": "iqn"},
    "iqn-neutral": {"algo": "iqn", "distortion": "neutral"},
    "iqn-cvar": {"algo": "iqn", "distortion": "cvar"},
    "iqn-wang": {"algo": "iqn", "distortion": "wang"},
    "iqn-cpw": {"algo": "iqn", "distortion": "cpw"},
    "iqn-kappa-1": {"algo": "iqn", "kappa": 1.0},
    "each-level": {"algo": "varq", "acting": "markov", "loss": "huber", "levels": "tau"},
    "soft-loss": {"algo": "varq", "acting": "markov", "loss": "soft", "levels": "tau"},
    "mid-levels": {"algo": "varq", "acting": "markov", "loss": "soft", "levels": "mid"},
    "tracking": {"algo": "varq", "acting": "target"},
    "all-levels": {"algo": "varq", "samples": 0},
    "lower-levels": {"algo": "varq", "levels": "lower", "acting": "auto"},
}

# These variants are run if the user names none. For CVaR, IQN gets the distortion that matches that measure.
_DEFAULT_VARIANTS = ("varq", "iqn", "iqn-neutral")
_DEFAULT_VARIANTS_BY_RISK = {"cvar": ("varq", "iqn-cvar", "iqn-neutral")}

# The setting `ladder` runs this sequence from IQN to VaR-Q, in which each variant changes one thing in the one before.
_LADDER = ("iqn-kappa-1", "iqn", "each-level", "soft-loss", "mid-levels", "tracking", "varq")
# It also runs these variants, each of which changes one thing in varq.
_LADDER_BRANCHES = ("all-levels", "lower-levels")

# The ablation sets these for each trial, so no variant may.
_PER_TRIAL_SETTINGS = ("env", "alpha", "seed", "out", "resume", "threshold", "data", "export_policy", "workers")

# These settings of `train` are settings of `ablate` too, and go to every variant.
_FORWARDED_SETTINGS = ("gamma", "horizon", "model", "steps", "episodes", "mean_weight")

# Variants differ in these choices, so a shared setting that needs one of them goes only to the variants that have it.
_VARYING_CHOICES = ("acting", "levels", "distortion")

# These settings mean nothing to a variant that updates all levels, and samples none.
_SAMPLING_SETTINGS = ("next_samples", "level_draws")


def uncalibrated_name(variant: str) -> str:
    """Return the name of a variant's second policy, whose first target is just the predicted one."""
    return f"{variant}, uncalibrated"


def choose_variants(settings: AblateSettings) -> dict[str, VariantSettings]:
    """Return the variants to run, by name. Each has its own settings on top of those that all share."""
    custom = {} if settings.custom is None else settings.custom
    extra_settings = {} if settings.settings is None else settings.settings
    if settings.ladder and settings.risk != "var":
        raise InputError(f"The ladder walks from IQN to VaR-Q, so it has no meaning with --risk {settings.risk}.")
    for name in as_tuple(settings.variants):
        check_choice("variants", name, [*VARIANTS, *custom])
    for name, variant in custom.items():
        _check_custom_name(name)
        _check_settings(name, variant)
    _check_settings("--settings", extra_settings)

    shared = _forwarded_settings(settings)
    shared.update(_with_keyword_names(extra_settings))

    known = {**VARIANTS, **custom}
    variants = {}
    for name in [*_requested_names(settings), *custom]:
        variant = _with_keyword_names(known[name])
        variants[name] = {**_applicable_settings(shared, variant), **variant}
    return variants


def _check_custom_name(name: object) -> None:
    """Refuse a name that is empty, or that a built-in variant or an uncalibrated policy could have."""
    if not isinstance(name, str) or not name.strip() or name in VARIANTS or name.endswith(uncalibrated_name("")):
        raise InputError(f"A custom variant needs a name of its own; got {name!r}.")


def _check_settings(name: str, settings: object) -> None:
    """Refuse a variant's settings unless they are a dictionary with none of those that each trial gets."""
    if not isinstance(settings, dict):
        raise InputError(
            f'The variant {name} must be an object of settings, such as {{"lr": 0.01}} or '
            f'{{"algo": YourClass}}; got {settings!r}.'
        )
    for setting in settings:
        if setting in _PER_TRIAL_SETTINGS:
            raise InputError(f"{name} cannot set {setting}: the ablation sets it for each trial.")


def _requested_names(settings: AblateSettings) -> list[str]:
    """Return the names of the ladder's variants and of those that the user names, or else the default ones."""
    names: list[str] = []
    if settings.ladder:
        names += [*_LADDER, *_LADDER_BRANCHES]
    names += as_tuple(settings.variants)
    if names:
        return names
    return list(_DEFAULT_VARIANTS_BY_RISK.get(settings.risk, _DEFAULT_VARIANTS))


def _forwarded_settings(settings: AblateSettings) -> VariantSettings:
    """Return those of the ablation's own settings that every variant trains with."""
    forwarded = {}
    for name in _FORWARDED_SETTINGS:
        value = getattr(settings, name)
        if value is not None:
            forwarded[name] = value
    if settings.risk != "var":
        forwarded["risk"] = settings.risk
    return forwarded


def _with_keyword_names(settings: Mapping[str, object]) -> VariantSettings:
    """Spell the settings as keywords, since a user may write them as flags, with hyphens."""
    return {str(name).replace("-", "_"): value for name, value in settings.items()}


def _applicable_settings(shared: VariantSettings, variant: VariantSettings) -> VariantSettings:
    """Return the shared settings that mean something to this variant, such as `calibration` unless it is Markov."""
    choices = _effective_choices({**shared, **variant})
    needs = {name: need for name, need in TRAINING_NEEDS.items() if need[0] in _VARYING_CHOICES}
    samples_levels = variant.get("samples") != 0

    applicable = {}
    for name, value in shared.items():
        if applies(needs, name, choices) and (samples_levels or name not in _SAMPLING_SETTINGS):
            applicable[name] = value
    return applicable


def _effective_choices(settings: VariantSettings) -> VariantSettings:
    """Return the settings with the acting rule, the form of levels and the distortion that training would choose."""
    given = dict(settings)
    custom_parts = {name: given[name] for name in ("algo", "acting") if is_custom(given.get(name))}
    given.update(Parts(**custom_parts).resolve().choices())

    choices: VariantSettings = {"acting": "target" if "target" in given else "auto", "levels": None, "distortion": None}
    choices.update(ALGORITHMS.get(given.get("algo", "varq"), {}))
    choices.update(given)
    if choices["acting"] != "markov":
        choices["distortion"] = None
    return choices


def describe_settings(settings: VariantSettings) -> str:
    """List a variant's settings as "name = value" for the report. The user's own parts go by their names."""
    entries = []
    for name, value in settings.items():
        if name in PARTS and not isinstance(value, str | None):
            value = name_of(value)
        entries.append(f"{name} = {value}")
    return ", ".join(entries)


def pairs_to_compare(variants: Sequence[str], ladder: bool) -> list[tuple[str, str]]:
    """Return the pairs of policies to compare, each as the one that is judged and the one that it is set against.

    The main variant, which is varq or else the first, meets the others, both with and without calibration. A user's
    own variant also meets the other built-in ones. On the ladder, each variant meets the one before it, and each branch
    meets varq. Of those, only IQN also meets the main variant.
    """
    main = "varq" if "varq" in variants else variants[0]
    others = [name for name in variants if name != main]
    if ladder:  # IQN is on the ladder, and is the usual baseline too.
        others = [name for name in others if name == "iqn" or name not in (*_LADDER, *_LADDER_BRANCHES)]

    pairs = []
    for other in others:
        pairs.append((main, other))
        pairs.append((uncalibrated_name(main), other))

    built_in = [name for name in others if name in VARIANTS]
    for other in others:
        if other not in VARIANTS:
            pairs += [(other, baseline) for baseline in built_in]

    if ladder:
        pairs += _ladder_pairs()
    return pairs


def _ladder_pairs() -> list[tuple[str, str]]:
    """Return each step of the ladder, and each branch from varq, as the changed policy and the unchanged one."""
    steps = list(_LADDER)
    # Tracking a target and calibrating it are two changes, so the uncalibrated policy is a step between.
    steps.insert(steps.index("tracking"), uncalibrated_name("tracking"))

    pairs = [(after, before) for before, after in pairwise(steps)]
    pairs += [(branch, "varq") for branch in _LADDER_BRANCHES]
    return pairs
