"""What is compared. A variant is a name for some settings of `train`."""

from itertools import pairwise
from typing import Any

from varq_torch.config.keywords import PARTS, is_own, several
from varq_torch.config.presets import ALGORITHMS
from varq_torch.config.rules import TRAINING, applies
from varq_torch.config.settings import AblateSettings
from varq_torch.support.errors import InputError, check_choice
from varq_torch.training.parts import Parts, name_of

_MARKOV_VARQ = {"algo": "varq", "acting": "markov"}
VARIANTS: dict[str, dict[str, Any]] = {
    "varq": {"algo": "varq"},
    "iqn": {"algo": "iqn"},
    **{f"iqn-{name}": {"algo": "iqn", "distortion": name} for name in ("neutral", "cvar", "wang", "cpw")},
    "iqn-kappa-1": {"algo": "iqn", "kappa": 1.0},
    "each-level": _MARKOV_VARQ | {"loss": "huber", "levels": "tau"},
    "soft-loss": _MARKOV_VARQ | {"loss": "soft", "levels": "tau"},
    "mid-levels": _MARKOV_VARQ | {"loss": "soft", "levels": "mid"},
    "tracking": {"algo": "varq", "acting": "target"},
    "all-levels": {"algo": "varq", "samples": 0},
    "lower-levels": {"algo": "varq", "levels": "lower", "acting": "auto"},
}
_DEFAULT = {"var": ("varq", "iqn", "iqn-neutral"), "cvar": ("varq", "iqn-cvar", "iqn-neutral")}
_LADDER = ("iqn-kappa-1", "iqn", "each-level", "soft-loss", "mid-levels", "tracking", "varq")
_BESIDE_VARQ = ("all-levels", "lower-levels")  # the last rungs: each is one change away from varq
_PER_TRIAL = ("env", "alpha", "seed", "out", "resume", "threshold", "data", "export_policy", "workers")


def uncalibrated(variant: str) -> str:
    """The name of a variant's second policy, whose first target is just the prediction."""
    return f"{variant}, uncalibrated"


def choose_variants(settings: AblateSettings) -> dict[str, dict[str, Any]]:
    """Each variant's settings, on top of those that all share."""
    custom = settings.custom or {}
    if settings.ladder and settings.risk != "var":
        raise InputError("The ladder walks from IQN to VaR-Q, so it has no meaning with --risk cvar.")
    for name in several(settings.variants):
        check_choice("variants", name, [*VARIANTS, *custom])
    for name, own in [*custom.items(), ("--settings", settings.settings or {})]:
        if not isinstance(name, str) or not name.strip() or name in VARIANTS or name.endswith(uncalibrated("")):
            raise InputError(f"A custom variant needs a name of its own; got {name!r}.")
        if not isinstance(own, dict):
            raise InputError(
                f'The variant {name} must be an object of settings, such as {{"lr": 0.01}} or '
                f'{{"algo": YourClass}}; got {own!r}.'
            )
        if fixed := [key for key in own if key in _PER_TRIAL]:
            raise InputError(f"{name} cannot set {fixed[0]}: the ablation sets it for each trial.")
    names = [*(_LADDER + _BESIDE_VARQ if settings.ladder else ()), *several(settings.variants)] or _DEFAULT[
        settings.risk
    ]
    shared = {
        name: getattr(settings, name) for name in ("gamma", "horizon", "model", "steps", "episodes", "mean_weight")
    }
    shared |= {} if settings.risk == "var" else {"risk": settings.risk}
    shared = {name: value for name, value in shared.items() if value is not None} | _named(settings.settings or {})
    chosen = {name: _named((VARIANTS | custom)[name]) for name in (*names, *custom)}
    return {name: _applicable(shared, own) | own for name, own in chosen.items()}


def _named(settings: dict[str, Any]) -> dict[str, Any]:
    return {str(name).replace("-", "_"): value for name, value in settings.items()}


def _applicable(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A shared setting for one way of acting, or one form of levels, passes over the other variants."""
    both = shared | own
    both |= Parts(**{name: both[name] for name in ("algo", "acting") if is_own(both.get(name))}).loaded().choices()
    usual = {"acting": "target" if "target" in both else "auto", "levels": None}
    chosen = usual | ALGORITHMS.get(both.get("algo", "varq"), {}) | both
    chosen["distortion"] = chosen.get("distortion") if chosen["acting"] == "markov" else None
    needs = {name: need for name, need in TRAINING.items() if need[0] in ("acting", "levels", "distortion")}
    passed_over = ("next_samples", "level_draws") if own.get("samples") == 0 else ()
    return {name: value for name, value in shared.items() if applies(needs, name, chosen) and name not in passed_over}


def in_words(settings: dict[str, Any]) -> dict[str, Any]:
    """A variant's settings for the report, with the user's own parts by name."""
    objects = [name for name in PARTS if not isinstance(settings.get(name), str | None)]
    return settings | {name: name_of(settings[name]) for name in objects}


def contests(variants: list[str], ladder: bool) -> list[tuple[str, str]]:
    """The pairs of policies to compare: the lead against the rest, a user's own against the other built-in ones, and
    each rung against the one below.
    """
    lead = "varq" if "varq" in variants else variants[0]
    rungs = [*_LADDER[:-2], uncalibrated("tracking"), *_LADDER[-2:]] if ladder else []
    beside = _BESIDE_VARQ if ladder else ()
    rivals = [name for name in variants if name != lead and (name == "iqn" or name not in (*rungs, *beside))]
    pairs = [(own, rival) for rival in rivals for own in (lead, uncalibrated(lead))]
    pairs += [(own, rival) for own in rivals if own not in VARIANTS for rival in rivals if rival in VARIANTS]
    pairs += [(upper, lower) for lower, upper in pairwise(rungs)]
    return pairs + [(name, "varq") for name in beside]
