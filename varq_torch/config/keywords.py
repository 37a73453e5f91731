"""How a dataclass of settings checks its values, and becomes the typed keywords of a verb."""

import ast
import inspect
import math
import os
import re
import sys
import textwrap
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, ParamSpec, Self, TypeVar, get_args, get_origin

import numpy as np

from varq_torch.support.errors import (
    InputError,
    check_alpha,
    check_choice,
    check_count,
    check_positive,
    check_range,
    suggestion,
    warn_of_upper_tail,
)
from varq_torch.support.files import check_new_file

P = ParamSpec("P")
T = TypeVar("T")

PARTS = ("model", "algo", "acting", "optimizer", "distortion")  # the settings that may be the user's own code
_LEAST = {
    0: "episodes seed calibration calibration_steps countdown octaves samples",
    1: "next_samples steps threads workers envs batch buffer update_every hidden seeds lookahead warped_lookahead "
    "max_envs proposals measuring_steps",
    2: "quantiles max_quantiles",
}
_MOST = {"lookahead": 10**6, "warped_lookahead": 10**6, "seeds": 10**5, "octaves": 16, "countdown": 1000}
_POSITIVE = ("lr", "final_lr", "fresh_lr", "tolerance", "target_rate", "return_scale", "time_weight")
_RANGES = {
    (0, 1): "gamma kappa early_kappa target_rate exploration mean_weight holdout time_weight",
    (0, 0.25): "tail",
    (0.001, 1000): "effort",
    (0, 1e9): "checkpoint_every curiosity tail_weight return_scale",
    (-1e30, 1e30): "least_reward threshold limit limits",
}
_OF_A_COST = re.compile(r"cost_\w+|\w+_costs?|(safety|constraint)_(budget|limit|threshold|bound)")  # in safe RL
# Our word, and those of Stable-Baselines3, CleanRL and others.
_USUAL_WORDS = {
    "lr": "learning_rate step_size q_lr policy_lr",
    "lookahead": "n_step n_steps nstep multi_step",
    "batch": "batch_size minibatch_size",
    "steps": "total_timesteps timesteps total_steps num_steps max_steps",
    "buffer": "buffer_size replay_size replay_buffer_size",
    "update_every": "train_freq train_frequency gradient_steps",
    "target_rate": "tau polyak target_update_interval target_network_frequency",
    "exploration": "exploration_final_eps end_e epsilon exploration_noise action_noise",
    "quantiles": "n_quantiles num_quantiles n_atoms",
    "samples": "num_tau_samples",
    "next_samples": "num_tau_prime_samples",
    "hidden": "net_arch policy_kwargs hidden_sizes hidden_size",
    "model": "policy network",
    "optimizer": "optimizer_class optimizer_kwargs",
    "envs": "n_envs num_envs",
    "env": "env_id",
    "gamma": "discount discount_factor",
    "horizon": "max_episode_steps",
    "episodes": "n_eval_episodes eval_episodes",
    "out": "tensorboard_log log_dir exp_name",
    "device": "cuda",
    "constants": "learning_starts exploration_fraction betas",
}


@dataclass(frozen=True)
class Settings:
    """Checks every value by its name and type, before any work starts."""

    @classmethod
    def of(cls, **values: Any) -> Self:
        known = [field.name for field in fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"There is no setting {name!r}.{our_word(name, known) or suggestion(name, known)}")
        settings = cls(**values)
        if values.get("alpha") is not None:
            warn_of_upper_tail(max(as_tuple(settings.given()["alpha"])))
        return settings

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __post_init__(self) -> None:
        for field in fields(self):
            name = field.name
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            many = any(get_origin(kind) is tuple for kind in (field.type, *get_args(field.type)))
            items = [_checked(name, field.type, item) for item in (as_tuple(value) if many else [value])]
            if not items and field.default != () and name != "limits":
                raise InputError(f"{name} needs at least one value.")
            object.__setattr__(self, name, tuple(items) if many else items[0])


def as_tuple(value: object) -> tuple[Any, ...]:
    """A setting that takes one value or many, as a tuple."""
    return tuple(value) if isinstance(value, list | tuple | range) else (value,)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def is_custom(part: object) -> bool:
    """Whether a setting among `PARTS` is the user's code, and not the name of ours."""
    return ".py:" in part if isinstance(part, str) else part is not None


def our_word(name: str, known: Collection[str], spell: Callable[[str], str] = repr) -> str:
    """A sentence that translates another library's name for a setting, or nothing."""
    if _OF_A_COST.fullmatch(name):
        return (
            f' A separate cost, such as info["cost"], cannot be limited: {spell("limit")} is a floor on the VaR or '
            "CVaR of the return. To heed a cost, take it off the reward at a price."
        )
    for ours, theirs in _USUAL_WORDS.items():
        if name in theirs.split():
            return f" Here it is {spell(ours)}." if ours in known else f" Here it is {spell(ours)}, a setting of train."
    return ""


def _choices(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for kind in get_args(annotation) for choice in _choices(kind))


def _checked(name: str, annotation: Any, value: Any) -> Any:
    choices = _choices(annotation)
    kinds = (annotation, *get_args(annotation))
    if isinstance(value, np.generic):  # JSON cannot hold it
        value = value.item()
    if choices == ("on", "off") and isinstance(value, bool):
        value = "on" if value else "off"
    if name in PARTS and is_custom(value):
        return value
    if name in PARTS and value == "custom":
        raise InputError(f"That run had your own {name}, which its folder only names. Pass it again, as {name}=.")
    if choices:
        check_choice(name, value, choices)
    if name == "alpha":
        check_alpha(value)
    if name == "horizon" and value != math.inf:
        check_count(name, int(value) if isinstance(value, float) and value.is_integer() else value, 1)
    if name in ("out", "resume", "export_policy", "export_log") and not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path; got {value!r}.")
    if name in ("export_policy", "export_log"):
        check_new_file(Path(value))
    if dict in kinds and not isinstance(value, dict):
        raise InputError(f"{name} must be a dictionary; got {value!r}.")
    if annotation is bool and not isinstance(value, bool):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    for least, names in _LEAST.items():
        if name in names.split():
            check_count(name, value, least)
    if name in _MOST and value > _MOST[name]:
        raise InputError(f"{name} must be at most {_MOST[name]:,}; got {value:,}.")
    if name in _POSITIVE:
        check_positive(name, value)
    for (low, high), names in _RANGES.items():
        if name in names.split():
            check_range(name, value, low, high)
    return value


def described(settings: type) -> dict[str, tuple[str, str]]:
    """Each field's annotation as it is written, and the string after it."""
    texts = {}
    for kind in reversed(settings.__mro__[:-1]):
        for field, following in pairwise(_classes(kind.__module__).get(kind.__name__, [])):
            if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr):
                text = " ".join(ast.literal_eval(following.value).split())
                texts[ast.unparse(field.target)] = ast.unparse(field.annotation), text
    return texts


@cache
def _classes(module: str) -> dict[str, list[ast.stmt]]:
    with suppress(OSError):  # a frozen program has no source
        tree = ast.parse(inspect.getsource(sys.modules[module]))
        return {node.name: node.body for node in tree.body if isinstance(node, ast.ClassDef)}
    return {}


def keywords_of(settings: Callable[P, Settings]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a verb that takes `**settings` the signature of their constructor, for type checkers and for `help`."""
    return lambda verb: show_keywords(verb, settings)


def show_keywords(verb: Any, settings: Any) -> Any:
    """List the fields of `settings` in the verb's signature and docstring."""
    signature = inspect.signature(verb)
    texts = described(settings)
    parameters = {name: each for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD}
    lines = [inspect.getdoc(verb) or "", "", "Args:"]
    for field in fields(settings):
        annotation, text = texts.get(field.name, (field.type, ""))
        keyword = inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        parameters[field.name] = parameters.get(field.name, keyword).replace(annotation=annotation)
        lines += textwrap.wrap(f"{field.name}: {text}", 110, initial_indent=" " * 4, subsequent_indent=" " * 8)
    verb.__signature__, verb.__doc__ = signature.replace(parameters=list(parameters.values())), "\n".join(lines)
    return verb


several = as_tuple  # TEMP-ALIAS
is_own = is_custom  # TEMP-ALIAS
