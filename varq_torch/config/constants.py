"""The numbers that affect learning and are seldom worth changing. A run saves them, and resumes with its own.

To change one: `train(constants={"online": {"warm_up": 0.05}})`.
"""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Self, get_origin

from varq_torch.support.errors import InputError, check_choice, check_count, check_positive, check_range

Share = Annotated[float, "at most 1"]


@dataclass(frozen=True)
class OnlineConstants:
    """Schedules, as shares of the steps, and which actions an n-step return may span."""

    warm_up: Share = 0.02  # is played at random, and fits the scaling
    least_warm_up: int = 1000  # steps
    exploration_decay: Share = 0.3  # ε has then fallen to its final value
    trained_exploration: Share = 0.25  # the first ε where there is a policy already
    bonus_decay: Share = 0.5  # the count-based bonus has then fallen to 0, which leaves time to forget it
    bonus_patience: Share = 0.75  # while nothing has been paid, the bonus stays whole until then
    highest_aim: Share = 0.65  # the top level aimed at on uneven cells; episodes that fall behind reach the rest
    near_best: float = 500.0  # an action within so many typical rewards/√steps of the best counts as greedy
    near_best_floor: float = 2.0  # the least such margin, for observations that are numbers
    near_best_fade: Share = 0.1  # for discrete ones, the margin fades to this share
    review_growth: float = 1.3  # stored actions are judged again whenever the steps have grown by this factor


@dataclass(frozen=True)
class NoiseConstants:
    """Exploring. Sizes of continuous actions are in half-ranges."""

    hold_divisor: int = 5  # a random action is held for at most the horizon over this
    first: float = 0.4  # the noise at the start
    last: float = 2.0  # and at the end, for each unit of `exploration`
    spread: float = 0.9  # the deviation of its log size, so that the critic sees both small and large changes
    warped: float = 0.35  # its factor once actions are warped
    warped_spread: float = 0.5
    shift: float = 1.3  # of all dimensions of a random action together
    count_axes: int = 4  # visits are counted along up to so many axes of the observations


@dataclass(frozen=True)
class WarpingConstants:
    """Magnifying the part of the continuous actions' range that the policy uses."""

    at: tuple[float, ...] = (0.15, 0.3)  # the shares of the steps after which it is considered
    calmer: float = 1.5  # the rewards' interquartile range must have shrunk by this factor
    samples: int = 2048  # of the policy's actions
    narrow: Share = 0.25  # nine in ten of them must lie within this share of the range
    far_calmer: float = 10.0  # or only half of them, if the rewards' range has shrunk by this factor
    radius: float = 0.15  # of the even part at a limit, in their interquartile ranges
    least_radius: float = 0.01  # at a limit, and three times this elsewhere
    recent: Share = 0.25  # with a longer lookahead, batches then come from the latest so many of the steps
    updates: int = 3  # and there are so many times as many
    least_updates: int = 4000  # likewise in a run of fewer, whose actor could stick at a limit after the restart


@dataclass(frozen=True)
class WarmStartConstants:
    """Testing whether the earlier values fit the task, and what follows if they do not."""

    batches: int = 16  # in one test
    most_rows: int = 8192  # of a batch
    most_columns: int = 6  # of its observations, and of its actions
    margin: float = 0.3  # smaller errors do not count, in the Q-function's units
    standard_errors: float = 4.0
    least_rows: int = 8  # in a group of like transitions
    refuting: Share = 0.02  # so many of all rows refute the values
    tested_until: Share = 0.75  # of the steps
    refit_ratio: float = 10.0  # rewards so many times larger or smaller get new units
    short: Share = 0.1  # a run with fewer of the usual steps is short
    extra_updates: int = 2  # beside each usual one, in a short run whose values are refuted


@dataclass(frozen=True)
class OptimizerConstants:
    betas: tuple[float, ...] = (0.9, 0.99)  # Adam's
    eps: float = 1e-8
    table_eps: float = 1e-15  # the loss is a mean over transitions and levels, so an entry's gradient is tiny
    kappa_decay: Share = 0.6  # of the steps; κ has then narrowed to its final value


@dataclass(frozen=True)
class AlgorithmConstants:
    actor_limit: float = 2.0  # an actor's output is pulled back beyond this, where tanh has almost no gradient
    actor_pull: float = 0.002  # the weight of that pull
    actor_share: int = 4  # the actor learns from one observation in so many
    rarest_weight: float = 80.0  # no level weighs more than one at so many widths of the lowest cell
    steadying: float = 0.02  # in typical returns: the CVaR loss weighs no shortfall as if it were smaller than this


@dataclass(frozen=True)
class BehaviourConstants:
    """The classifier of a log's actions, which says what actions the log supports."""

    width: int = 64
    lr: float = 1e-2
    updates: int = 1500  # at most
    batch: int = 256
    least_share: Share = 0.1  # of the chance that a uniformly random policy would give an action


@dataclass(frozen=True)
class CalibrationConstants:
    """Shifts of the first target are in spreads of the return, the likeliest first."""

    shifts: tuple[float, ...] = (0.0, -0.1, -0.03, 0.03, -0.3)  # for each way to act
    fine_shifts: tuple[float, ...] = (-0.3, -0.1, -0.03, -0.01, -1e-3, -1e-4, 0.01, 0.1)  # for the sharpest
    tail_episodes: int = 5  # with fewer beyond α, a try's VaR says nothing
    ample: int = 4  # with so many times as many, it tells near neighbours apart
    most_given_up: Share = 0.005  # in levels, for a better mean
    tail_worth: float = 0.15  # of a unit of CVaR, in units of VaR, when the search places a target
    mean_worth: float = 0.1  # and at most so much of it for a unit of the mean plus CVaR, between ways to act
    price: float = 70.0  # of a sure thing, in spreads, for the weighted way to act


@dataclass(frozen=True)
class Constants:
    online: OnlineConstants = OnlineConstants()
    noise: NoiseConstants = NoiseConstants()
    warping: WarpingConstants = WarpingConstants()
    warm_start: WarmStartConstants = WarmStartConstants()
    optimizer: OptimizerConstants = OptimizerConstants()
    algorithm: AlgorithmConstants = AlgorithmConstants()
    behaviour: BehaviourConstants = BehaviourConstants()
    calibration: CalibrationConstants = CalibrationConstants()

    @classmethod
    def of(cls, changes: dict[str, Any] | None) -> Self:
        """The defaults, with `changes` by group and name."""
        kinds: dict[str, Any] = {field.name: field.type for field in fields(cls)}
        groups = {}
        for group, values in (changes or {}).items():
            check_choice("A group of constants", group, kinds)
            if not isinstance(values, dict):
                raise InputError(f"The constants of {group} must be a dictionary; got {values!r}.")
            types = {field.name: field.type for field in fields(kinds[group])}
            for name in values:
                check_choice(f"A constant of {group}", name, types)
            groups[group] = kinds[group](**{name: _checked(name, types[name], each) for name, each in values.items()})
        return cls(**groups)


def _checked(name: str, kind: Any, value: Any) -> Any:
    setting = f"The constant {name}"
    if get_origin(kind) is tuple:
        if not isinstance(value, list | tuple) or not value:
            raise InputError(f"{setting} must be a list of numbers; got {value!r}.")
        for each in value:
            check_range(setting, each, -1e9, 1e9)
        if name == "betas" and (len(value) != 2 or min(value) < 0 or max(value) >= 1):
            raise InputError(f"{setting} must be two numbers in [0, 1); got {value!r}.")
        return tuple(map(float, value))
    if kind is int:
        check_count(setting, value, 1)
        return int(value)
    check_positive(setting, value)
    if kind is Share:
        check_range(setting, value, 0, 1)
    return float(value)
