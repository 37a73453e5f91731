"""A recipe holds how a run trains and acts, with every default filled in.

A run saves its recipe, so that later changes to the defaults never change the run. Each of its four sections inherits
its settings from a class in `settings/train.py`, which explains them, so a new setting needs no line here. The classes
below only narrow the types of settings whose None is filled in by planning, and add the values that planning derives.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Literal, Self

from varq_torch.config.constants import Constants
from varq_torch.config.declaration import SettingValues, declared_default, is_switch
from varq_torch.config.settings.train import (
    EvaluationSettings,
    ExperienceSettings,
    LearningSettings,
    QFunctionSettings,
    TrainSettings,
)
from varq_torch.config.settings.types import LevelDraws, LossName, OnOff, Schedule, SourceName
from varq_torch.support.distortions import SET_BY_ALPHA, Distortion
from varq_torch.support.levels import Levels
from varq_torch.support.types import JsonObject

CHANGEABLE_ON_RESUME = ("device", "threads", "checkpoint_every")

# These settings give the weights their meaning, so a warm start refuses to change them.
FIXED_BY_WARM_START = (
    "algo",
    "risk",
    "mean_weight",
    "levels",
    *(each.name for each in fields(QFunctionSettings) if each.name not in ("initial", "compiled")),
)

# A recipe holds a switch as a bool, apart from two that it keeps as "on" or "off".
_BOOLEAN_SWITCHES = tuple(
    each.name for each in fields(TrainSettings) if is_switch(each) and each.name not in ("time_index", "compiled")
)

# The user turns these settings off with a zero, and a recipe then holds None.
_NONE_WHEN_OFF = {"tail": 0.0, "early_kappa": 0.0, "samples": 0}


@dataclass(frozen=True, kw_only=True)
class QFunctionConfig(QFunctionSettings):
    """This section of a recipe defines the Q-function."""

    model: str  # table, mlp, implicit or custom
    hidden: tuple[int, ...]
    octaves: int
    quantiles: int
    time_index: OnOff
    time_weight: float
    pool_time: bool
    baseline: bool
    proposals: int  # 0 for discrete actions, which have no actor
    countdown: int
    compiled: OnOff

    # These are derived, and are not settings.
    time_knots: int  # a table with `pool_time` keeps at most this many layers for the steps left
    time_paces: tuple[float, ...]  # the weights of that table's per-entry and shared corrections for the steps left
    sparse: bool  # whether a table's update touches only the batch's rows


@dataclass(frozen=True, kw_only=True)
class LearningConfig(LearningSettings):
    """This section of a recipe defines the algorithm, its loss and its optimiser."""

    algo: str  # varq or iqn, even for a user's subclass
    lr: float
    final_lr: float
    schedule: Schedule
    optimizer: str  # adam, sgd or custom
    target_rate: float
    levels: Levels
    loss: LossName
    kappa: float
    level_draws: LevelDraws
    distortion: Distortion | Literal["custom"]
    interpolate: bool
    clip: bool
    tail_weight: float

    # These are derived, and are not settings.
    updates_per_sweep: int  # J/K for a table with sampled levels, so that a sweep reaches every cell
    lazy: bool  # whether Adam leaves an entry and its moments alone when its level was not drawn
    trains_algorithm: bool  # whether the parameters of an algorithm's subclass learn too
    distortion_marks: tuple[float, ...]  # a few values of the user's distortion, by which it is recognised later

    def learning_rate(self, progress: float) -> float:
        """Return the scheduled learning rate once the share `progress` of training is done."""
        if self.schedule == "harmonic":  # its sum diverges, and that of its squares does not
            return self.lr / (1 + progress * (self.lr / self.final_lr - 1))
        if self.schedule == "linear":
            return self.lr + progress * (self.final_lr - self.lr)
        return self.lr * (self.final_lr / self.lr) ** progress

    def kappa_at(self, progress: float, decay: float) -> float:
        """Return κ once the share `progress` of training is done. It reaches its final value at the share `decay`."""
        if self.early_kappa is None:
            return self.kappa
        annealed = min(1.0, progress / decay)
        return self.early_kappa * (self.kappa / self.early_kappa) ** annealed


@dataclass(frozen=True, kw_only=True)
class ExperienceConfig(ExperienceSettings):
    """This section of a recipe says where the transitions come from, and how many."""

    source: SourceName
    steps: int
    batch: int
    envs: int
    buffer: int
    update_every: int
    exploration: float
    curiosity: float
    lookahead: int
    return_scale: float
    action_warping: bool
    warped_lookahead: int
    span_lead_time: bool

    # This is derived, and is not a setting.
    units: str  # whether scaling and clipping follow the "returns" that episodes earned, or only the "rewards"


@dataclass(frozen=True, kw_only=True)
class EvaluationConfig(EvaluationSettings):
    """This section of a recipe says how the policy acts, and how it is calibrated and measured."""

    acting: str
    # Unlike the setting, this may hold "markov" or "custom". The first rule also serves before calibration.
    ways: tuple[str, ...]  # type: ignore[assignment]
    calibration: int
    episodes: int

    # This is derived, and is not a setting.
    searches: bool  # whether calibration searches for the target, or only tries those near the prediction


_SECTIONS = {
    "q_function": QFunctionConfig,
    "learning": LearningConfig,
    "experience": ExperienceConfig,
    "evaluation": EvaluationConfig,
}


@dataclass(frozen=True)
class Recipe:
    """A recipe holds every choice of one run: four sections, the objective, and the settings of the run as a whole."""

    q_function: QFunctionConfig
    learning: LearningConfig
    experience: ExperienceConfig
    evaluation: EvaluationConfig

    risk: str
    mean_weight: float
    threshold: float | None
    limit: float | None
    alpha: float

    effort: float
    seed: int
    preset: str | None
    device: str
    threads: int
    checkpoint_every: float | None
    warm_start: str | None  # the folder of the run that this one began from
    own: dict[str, str]  # the names of the user's own algo, acting, optimizer and distortion
    task: JsonObject  # the settings that made the problem, such as `env_kwargs`, as far as JSON holds them
    constants: Constants

    def to_dict(self) -> JsonObject:
        """Return the recipe as run.json holds it, with the fields of all the sections side by side."""
        flat: JsonObject = {}
        for name, value in asdict(self).items():
            if name in _SECTIONS:
                flat.update(value)
            else:
                flat[name] = value
        return flat

    @classmethod
    def from_dict(cls, flat: JsonObject) -> Self:
        """Build a recipe from the result of `to_dict`. Keys that name no field are ignored."""
        values: SettingValues = {}
        for each in fields(cls):
            if each.name in _SECTIONS:
                values[each.name] = _read_section(_SECTIONS[each.name], flat)
            elif each.name == "constants":
                values[each.name] = Constants.of(flat[each.name])
            else:
                values[each.name] = flat[each.name]
        return cls(**values)

    def as_settings(self) -> SettingValues:
        """Return the result of `to_dict`, with each setting in the form in which a user would give it."""
        settings = self.to_dict()
        settings["next_samples"] = self.learning.next_samples or self.learning.samples
        for name in _BOOLEAN_SWITCHES:
            if name in settings:
                settings[name] = "on" if settings[name] else "off"
        for name, zero in _NONE_WHEN_OFF.items():
            settings[name] = settings[name] or zero
        return settings

    @classmethod
    def from_settings(cls, settings: SettingValues) -> Self:
        """Build a recipe from values in the form of `as_settings`."""
        return cls.from_dict(_to_saved_form(settings))

    @property
    def for_one_alpha(self) -> bool:
        """Return whether α has a part in training: in the loss, in choosing the next action, or in playing episodes."""
        plays_markov = self.evaluation.acting == "markov" and self.experience.source == "online"
        if self.learning.algo == "iqn" or plays_markov:
            return self.learning.distortion in SET_BY_ALPHA
        return self.mean_weight > 0


def saved_defaults() -> JsonObject:
    """Return the declared default of each setting of the four sections, in the form in which run.json holds it."""
    defaults = {}
    for settings_class in (QFunctionSettings, LearningSettings, ExperienceSettings, EvaluationSettings):
        for each in fields(settings_class):
            defaults[each.name] = declared_default(each)
    return _to_saved_form(defaults)


def _to_saved_form(settings: Mapping[str, object]) -> JsonObject:
    """Convert settings from the form in which a user gives them to that of a recipe and of run.json."""
    saved = {}
    for name, value in settings.items():
        if name in _BOOLEAN_SWITCHES:
            value = value in ("on", True)
        elif name in _NONE_WHEN_OFF and not value:
            value = None
        saved[name] = value
    return saved


def _read_section(section: type, flat: JsonObject) -> object:
    """Build one section of a recipe from the entries of `flat` that are its fields."""
    values = {}
    for each in fields(section):
        value = flat[each.name]
        if isinstance(value, list):  # JSON has no tuples
            value = tuple(value)
        values[each.name] = value
    return section(**values)
