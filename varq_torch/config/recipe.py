"""How a run trains and acts, with every choice made. A run saves its recipe, so later defaults never change it.

`TrainSettings` explains each field that is a setting.
"""

from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any, Literal, Self

from varq_torch.config.constants import Constants
from varq_torch.support.levels import SET_BY_ALPHA, Distortion, Levels

CHANGEABLE_ON_RESUME = ("device", "threads", "checkpoint_every")  # when a run is resumed
_SWITCHES = ("interpolate", "clip", "action_warping", "pool_time")  # "on" or "off" as settings, and booleans here
_OFF_AT_ZERO = ("tail", "early_kappa")  # and None here


@dataclass(frozen=True)
class QFunctionConfig:
    """The Q-function."""

    model: str  # table, mlp, implicit or custom
    hidden: tuple[int, ...]
    quantiles: int
    time_index: str
    time_weight: float
    time_knots: int  # an online table's most layers
    time_paces: tuple[float, ...]  # of its corrections for the steps left
    initial: str
    compiled: str
    octaves: int
    sparse: bool  # whether a table's update touches only the batch's rows
    pool_time: bool
    proposals: int  # of an actor, for continuous actions; otherwise 0
    countdown: int
    tail: float | None

    @property  # TEMP-ALIAS
    def pools_time(self) -> bool:
        return self.pool_time


@dataclass(frozen=True)
class LearningConfig:
    """The loss, and the steps that follow it."""

    algo: str  # the family, varq or iqn
    distortion: Distortion | Literal["custom"]
    eta: float | None
    levels: Levels
    loss: Literal["soft", "huber"]
    kappa: float
    early_kappa: float | None
    samples: int | None
    interpolate: bool
    tail_weight: float
    target_rate: float
    clip: bool
    optimizer: str  # adam, sgd or custom
    lr: float
    final_lr: float
    schedule: str
    fresh_lr: float | None
    # The defaults of the rest are what runs of format version 7 and earlier did.
    next_samples: int | None = None
    level_draws: str = "stratified"
    updates_per_sweep: int = 1  # J/K for a table with sampled levels, so that a sweep reaches every cell
    lazy: bool = False  # whether Adam leaves an entry and its moments alone when its level was not drawn
    trains_algorithm: bool = False  # whether the parameters of an algorithm's subclass learn too
    distortion_marks: tuple[float, ...] = ()  # a few values of the user's own distortion, by which it is known again

    def learning_rate(self, progress: float) -> float:
        if self.schedule == "harmonic":  # its sum diverges and that of its squares does not
            return self.lr / (1 + progress * (self.lr / self.final_lr - 1))
        if self.schedule == "linear":
            return self.lr + progress * (self.final_lr - self.lr)
        return self.lr * (self.final_lr / self.lr) ** progress

    @property  # TEMP-ALIAS
    def care(self) -> float:
        return self.tail_weight

    step_size = learning_rate  # TEMP-ALIAS

    def kappa_at(self, progress: float, decay: float) -> float:
        """κ, which has narrowed when the share `decay` of training is done."""
        if self.early_kappa is None:
            return self.kappa
        return self.early_kappa * (self.kappa / self.early_kappa) ** min(1.0, progress / decay)

    band = kappa_at  # TEMP-ALIAS


@dataclass(frozen=True)
class ExperienceConfig:
    """The source of transitions."""

    source: str
    steps: int
    least_reward: float | None
    draws: str
    envs: int
    batch: int
    buffer: int
    update_every: int
    exploration: float
    curiosity: float
    lookahead: int
    warped_lookahead: int
    units: str  # whether units and clips follow the "returns" that episodes earned, or just the "rewards"
    return_scale: float
    action_warping: bool

    @property  # TEMP-ALIAS
    def magnify(self) -> float:
        return self.return_scale

    @property  # TEMP-ALIAS
    def focused_lookahead(self) -> int:
        return self.warped_lookahead


@dataclass(frozen=True)
class EvaluationConfig:
    acting: str
    ways: tuple[str, ...]  # that calibration chooses from; the first also explores, and serves uncalibrated
    target: str
    calibration: int
    calibration_steps: int | None
    episodes: int
    estimator: str | None = None  # for a log
    measuring_steps: int | None = None
    searches: bool = True  # whether calibration looks for the target beyond the prediction's neighbourhood


@dataclass(frozen=True)
class Recipe:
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
    warm_start: str | None  # the folder of the run that it began from
    own: dict[str, str]  # the names of the user's own algo, acting, optimizer and distortion
    task: dict[str, Any]  # the settings that made the problem, such as `env_kwargs`, as far as JSON holds them
    constants: Constants

    def to_dict(self) -> dict[str, Any]:
        """As a run's folder holds it."""
        flat: dict[str, Any] = {}
        for name, value in asdict(self).items():
            flat |= value if name in ("q_function", "learning", "experience", "evaluation") else {name: value}
        return flat

    @property  # TEMP-ALIAS
    def shape(self) -> QFunctionConfig:
        return self.q_function

    @property  # TEMP-ALIAS
    def play(self) -> EvaluationConfig:
        return self.evaluation

    flat = to_dict  # TEMP-ALIAS

    @classmethod
    def from_dict(cls, flat: dict[str, Any]) -> Self:
        def value(name: str, kind: Any) -> Any:
            if kind is Constants:
                return Constants.of(flat[name])
            if isinstance(kind, type) and is_dataclass(kind):
                return kind(**{field.name: value(field.name, field.type) for field in fields(kind)})
            return tuple(flat[name]) if isinstance(flat[name], list) else flat[name]

        return value("", cls)

    def as_settings(self) -> dict[str, Any]:
        """`flat`, in the names and forms of the settings."""
        flat = self.to_dict()
        flat |= {name: "on" if flat[name] else "off" for name in _SWITCHES}
        flat["next_samples"] = flat["next_samples"] or flat["samples"]
        flat["samples"] = flat["samples"] or 0
        return flat | {name: flat[name] or 0.0 for name in _OFF_AT_ZERO}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        flat = settings | {name: settings[name] == "on" for name in _SWITCHES}
        flat |= {name: flat[name] or None for name in (*_OFF_AT_ZERO, "samples")}
        return cls.from_dict(flat)

    @property
    def for_one_alpha(self) -> bool:
        """Whether α has a part in training: in the loss, in choosing the next action, or in playing episodes."""
        markov = self.learning.algo == "iqn" or (self.evaluation.acting, self.experience.source) == ("markov", "online")
        return (markov and self.learning.distortion in SET_BY_ALPHA) or (self.mean_weight > 0 and not markov)


Learning = LearningConfig  # TEMP-ALIAS
MAY_CHANGE = CHANGEABLE_ON_RESUME  # TEMP-ALIAS
_init = Recipe.__init__  # TEMP-ALIAS


def _init_with_play(self: Recipe, play: Any = None, **values: Any) -> None:  # TEMP-ALIAS for replace(recipe, play=...)
    _init(self, **(values | {"evaluation": play} if play else values))


Recipe.__init__ = _init_with_play  # type: ignore  # TEMP-ALIAS
