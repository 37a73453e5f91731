"""How a run trains and acts, with every choice made. A run saves its recipe, so later defaults never change it.

`TrainSettings` explains each field that is a setting.
"""

from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any, Literal, Self

from varq_torch.support.levels import SET_BY_ALPHA, Distortion, Levels

MAY_CHANGE = ("device", "threads", "checkpoint_every")  # when a run is resumed


@dataclass(frozen=True)
class Shape:
    """The Q-function."""

    model: str  # table, mlp, implicit or custom
    hidden: tuple[int, ...]
    quantiles: int
    time_index: str
    time_weight: float  # how much the time limit matters at the start, and so how loud a built-in model's clock is
    time_knots: int  # an online table's most layers
    time_paces: tuple[float, ...]  # of its corrections for the steps left
    initial: str
    compiled: str
    octaves: int  # of a built-in network's `Encoder`
    sparse: bool  # whether a table's update touches only the batch's rows
    pools_time: bool  # whether a table's time steps share their data
    proposals: int  # of an actor, for continuous actions; otherwise 0
    countdown: int  # the last steps that the built-in actor and critic have a flag for
    tail: float | None  # as for `Grid`


@dataclass(frozen=True)
class Learning:
    """The loss, and the steps that follow it."""

    algo: str
    distortion: Distortion
    eta: float | None
    levels: Levels
    loss: Literal["soft", "huber"]
    kappa: float
    early_kappa: float | None  # κ narrows from this to `kappa`
    samples: int | None
    interpolate: bool  # between the cells of next values
    care: float  # as for `bands`
    target_rate: float
    optimizer: str
    lr: float
    final_lr: float
    schedule: str
    fresh_lr: float | None = None  # what a warm start takes for `lr` if its first batches refute its values

    def step_size(self, progress: float) -> float:
        if self.schedule == "harmonic":  # its sum diverges and that of its squares does not
            return self.lr / (1 + progress * (self.lr / self.final_lr - 1))
        if self.schedule == "linear":
            return self.lr + progress * (self.final_lr - self.lr)
        return self.lr * (self.final_lr / self.lr) ** progress

    def band(self, progress: float) -> float:
        """κ, which has narrowed when 60% of training is done."""
        if self.early_kappa is None:
            return self.kappa
        return self.early_kappa * (self.kappa / self.early_kappa) ** min(1.0, progress / 0.6)


@dataclass(frozen=True)
class Experience:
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
    focused_lookahead: int  # the same or more, once amounts are magnified
    units: str  # whether units and clips follow the "returns" that episodes earned, or just the "rewards"
    magnify: float  # online, units are so many times finer than random play suggests


@dataclass(frozen=True)
class Acting:
    acting: str
    ways: tuple[str, ...]  # that calibration chooses from; the first also explores, and serves uncalibrated
    target: str
    calibration: int
    calibration_steps: int | None  # the most that calibration may take in the user's environment
    episodes: int
    estimator: str | None = None  # for a log
    measuring_steps: int | None = None  # what they may take in the user's environment, once their length is known

    @property
    def pools(self) -> bool:
        """Whether calibration judges its tries on every round that all played. Algorithm 1 alone keeps it plain."""
        return list(self.ways) != ["target"]


@dataclass(frozen=True)
class Recipe:
    shape: Shape
    learning: Learning
    experience: Experience
    play: Acting
    risk: str
    mean_weight: float
    threshold: float | None
    alpha: float
    seed: int
    preset: str | None
    device: str
    threads: int
    checkpoint_every: float | None
    warm_start: str | None  # the name of the run that it began from

    def flat(self) -> dict[str, Any]:
        """By the settings' names, as a run's folder holds it."""
        flat: dict[str, Any] = {}
        for name, value in vars(self).items():
            flat |= vars(value) if is_dataclass(value) else {name: value}
        return flat

    @classmethod
    def of(cls, flat: dict[str, Any]) -> Self:
        def value(name: str, kind: Any) -> Any:
            if isinstance(kind, type) and is_dataclass(kind):
                saved = [field for field in fields(kind) if field.name in flat or field.default is MISSING]
                return kind(**{field.name: value(field.name, field.type) for field in saved})
            return tuple(flat[name]) if isinstance(flat[name], list) else flat[name]

        return value("", cls)

    @property
    def for_one_alpha(self) -> bool:
        """Whether α has a part in training: in the loss, in choosing the next action, or in playing episodes."""
        markov = self.learning.algo == "iqn" or (self.play.acting, self.experience.source) == ("markov", "online")
        return (markov and self.learning.distortion in SET_BY_ALPHA) or (self.mean_weight > 0 and not markov)
