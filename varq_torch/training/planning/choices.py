"""The first step of planning lays the user's settings over the preset and the declared defaults."""

import math
from dataclasses import dataclass, fields

from gymnasium.spaces import Discrete

from varq_torch.config import presets
from varq_torch.config.declaration import SettingValues, declared_default, is_custom
from varq_torch.config.recipe import QFunctionConfig, Recipe
from varq_torch.config.rules import learns_shortfalls
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.problem import Problem
from varq_torch.policies.objectives import OBJECTIVES, ValueKind
from varq_torch.support.errors import InputError, suggestion
from varq_torch.training.parts import Parts

_BUILT_IN_MODELS = ("table", "mlp", "implicit")


@dataclass(frozen=True)
class Choices:
    """This holds what is decided before the rules of planning fill in the rest.

    Attributes:
        given: The user's settings, with `model` and `source` decided. A part of the user's own is "custom".
        chosen: The same, on top of the preset and the declared defaults. A setting that is still open has no entry.
        preset: The name of the preset.
    """

    given: SettingValues
    chosen: SettingValues
    preset: str

    @property
    def sweeps(self) -> bool:
        """Return whether the run sweeps over a model."""
        return self.chosen["source"] == "sweep"

    @property
    def online(self) -> bool:
        """Return whether the run learns by playing episodes."""
        return self.chosen["source"] == "online"

    @property
    def warm_start(self) -> bool:
        """Return whether the run begins from an earlier run's weights."""
        return "warm_start" in self.given

    @property
    def learns_quantiles(self) -> bool:
        """Return whether the algorithm and the risk measure call for quantiles, and not for shortfalls."""
        return not learns_shortfalls(self.chosen["algo"], self.chosen["risk"])

    @property
    def gains_from_interpolation(self) -> bool:
        """Return whether anything is gained by reading values between the cells of the grid."""
        return not self.sweeps and self.chosen["levels"] != "lower" and not self.chosen.get("samples")


def make_choices(settings: TrainSettings, problem: Problem, parts: Parts, earlier: Recipe | None) -> Choices:
    """Choose the model, the source and the preset, and merge the layers of defaults with the user's settings."""
    given = settings.given()
    given.update(parts.choices())
    given["model"] = _choose_model(settings.model, problem)
    given["source"] = settings.source or problem.source(given["model"] == "table")
    preset = _choose_preset(given, problem)

    # Each layer overrides those before it.
    chosen = _declared_defaults()
    chosen["steps"] = presets.STEPS[given["source"]]
    chosen.update(presets.ALGORITHMS[given["algo"]])
    chosen.update(presets.PRESETS[preset])
    if OBJECTIVES[settings.risk].value_kind is ValueKind.SHORTFALLS:
        chosen.update(chosen["for_cvar"])
    if given["model"] == "table" and given.get("optimizer", chosen["optimizer"]) == "sgd":
        chosen.update(presets.TABLE_WITH_SGD)
        if given.get("schedule") == "harmonic":
            chosen.update(presets.HARMONIC_TABLE_WITH_SGD)
    chosen.update(given)
    if earlier is not None:
        chosen.update(_inherited_from(earlier))

    if "steps" not in given:
        chosen["steps"] = math.ceil(chosen["steps"] * chosen["effort"])
    return Choices(given, chosen, preset)


def on_or_off(condition: bool) -> str:
    """Return a condition as the value of a switch."""
    return "on" if condition else "off"


def _declared_defaults() -> SettingValues:
    """Return the default of each setting whose declaration has one."""
    defaults = {field.name: declared_default(field) for field in fields(TrainSettings)}
    return {name: value for name, value in defaults.items() if value is not None}


def _choose_model(model: object, problem: Problem) -> str:
    """Return the kind of Q-function: table, mlp, implicit or custom."""
    if model is None:
        discrete_states = isinstance(problem.interface.observation_space, Discrete)
        discrete_actions = not problem.interface.actions.dimension
        return "table" if discrete_states and discrete_actions else "mlp"
    if is_custom(model):
        return "custom"

    name = str(model)
    if name not in _BUILT_IN_MODELS:
        hint = suggestion(name, _BUILT_IN_MODELS)
        raise InputError(f"model must be {', '.join(_BUILT_IN_MODELS)} or FILE.py:Class; got {name!r}.{hint}")
    return name


def _choose_preset(given: SettingValues, problem: Problem) -> str:
    """Return the name of the preset for this kind of run, or that of the user's choice if it fits."""
    if problem.interface.actions.dimension:
        kind = "actor-critic"
    elif given["model"] != "table":
        kind = "network"
    elif given["source"] == "sweep":
        kind = "swept-table"
    else:
        kind = "table"

    if "preset" not in given:
        low_alpha = given["alpha"] < presets.LOW_ALPHA and given["source"] == "online"
        return f"{kind}-low-alpha" if low_alpha else kind

    preset = given["preset"]
    if preset == "paper":
        if given["algo"] != "varq" or kind != "swept-table" or problem.record:
            raise InputError("The paper's protocol is VaR-Q, sweeping a table over a known model.")
    elif preset.removesuffix("-low-alpha") != kind:
        fitting = " or ".join(name for name in presets.PRESETS if name.startswith(kind))
        raise InputError(
            f"--preset {preset} is for another kind of run. With these actions, --model {given['model']} and "
            f"--source {given['source']}, choose {fitting}."
        )
    return preset


def _inherited_from(earlier: Recipe) -> SettingValues:
    """Return the values that a warm start must keep, because they give the earlier run's weights their meaning."""
    saved = earlier.as_settings()
    inherited = {"levels": saved["levels"]}
    for field in fields(QFunctionConfig):
        if field.name not in ("compiled", "sparse"):  # these two only say how updates are computed
            inherited[field.name] = saved[field.name]
    return inherited
