"""These hyperparameters affect learning, but are too seldom worth changing to have a flag.

A run saves them all, and resumes with its own. To change one: `train(constants={"online": {"warm_up": 0.05}})`. Their
names are public, so each comment gives the meaning in the usual words.
"""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Self, get_origin

from varq_torch.support.errors import InputError, check_choice, check_count, check_positive, check_range
from varq_torch.support.types import Json, JsonObject

# A constant's type is also its check. An int is at least 1, a float is positive, and a share is at most 1 too.
Share = Annotated[float, "at most 1"]


@dataclass(frozen=True)
class OnlineConstants:
    """These set the schedules of online training, as shares of its steps, and what an n-step return may span."""

    # The warm-up is played at random, and fits the scaling. It takes this share of the steps, and at least so many.
    warm_up: Share = 0.02
    least_warm_up: int = 1000
    # By this time ε has fallen to its final value.
    exploration_decay: Share = 0.3
    # ε starts at this if the run has a policy already.
    trained_exploration: Share = 0.25
    # By this time the count-based bonus has fallen to 0, which leaves time to forget it.
    bonus_decay: Share = 0.5
    # While no reward has been paid, the bonus stays whole until this time.
    bonus_patience: Share = 0.75
    # On uneven cells, episodes start with a target at no higher level than this. Those that fall behind reach the rest.
    highest_aim: Share = 0.65
    # An action counts as greedy if it is within this many typical rewards, divided by √steps, of the best one.
    near_best: float = 500.0
    # That margin is never less than this for observations that are numbers.
    near_best_floor: float = 2.0
    # For discrete observations, the margin fades to this share of itself.
    near_best_fade: Share = 0.1
    # Stored actions are judged again whenever the steps have grown by this factor.
    review_growth: float = 1.3


@dataclass(frozen=True)
class NoiseConstants:
    """These shape exploration. Sizes of continuous actions are in halves of their range."""

    # A random action is repeated for at most the horizon divided by this.
    hold_divisor: int = 5
    # The action noise starts at `first`, and ends at `last` times the setting `exploration`.
    first: float = 0.4
    last: float = 2.0
    # The noise's log size has this standard deviation, so that the critic sees both small and large changes.
    spread: float = 0.9
    # Once actions are warped, the noise is multiplied by `warped`, and its log size has the deviation `warped_spread`.
    warped: float = 0.25
    warped_spread: float = 0.5
    # This is the size of a shift that all the dimensions of a random action share.
    shift: float = 1.3
    # The count-based bonus counts visits along at most this many axes of the observations.
    count_axes: int = 4


@dataclass(frozen=True)
class BaselineConstants:
    """These say when the baseline is fitted, and how many terms it may have."""

    # It is fitted after the warm-up, and again after these shares of the steps, once the policy is better.
    refit_at: tuple[float, ...] = (0.12, 0.3)
    # After this share of the steps, only a baseline that reads observations is fitted again. To start one would cost
    # much of what the run has learned.
    latest_start: Share = 0.2
    # A fit reads at most this many transitions. Online they are the latest ones.
    transitions: int = 40_000
    # A baseline is used if it makes the units of return at least this many times finer.
    least_gain: float = 1.25
    # A term is added if its correlation with the TD errors is this many standard errors away from 0.
    significance: float = 4.5
    # No more terms are added once there are this many.
    most_terms: int = 48
    # With more numbers in an observation than this, the baseline depends on the steps left alone.
    most_columns: int = 64


@dataclass(frozen=True)
class WarpingConstants:
    """These decide when and how action warping magnifies the part of the action range that the policy uses."""

    # Warping is considered after these shares of the steps. A young policy wavers, so one look may just miss it.
    at: tuple[float, ...] = (0.15, 0.2, 0.25, 0.3, 0.35, 0.4)
    # It needs the rewards' interquartile range to have shrunk by this factor.
    calmer: float = 1.5
    # It looks at this many of the policy's actions.
    samples: int = 2048
    # Nine in ten of those actions must lie within this share of the range.
    narrow: Share = 0.25
    # Half of them are enough if the rewards' interquartile range has shrunk by this factor.
    far_calmer: float = 10.0
    # At a limit of the range, the warp is linear within this many interquartile ranges of those actions.
    radius: float = 0.15
    # That radius is at least this at a limit, and three times this elsewhere.
    least_radius: float = 0.01
    # If n-step returns get longer, once warped or for a lead time, batches come from this latest share of the steps.
    recent: Share = 0.15
    # If they get longer once warped, updates become this many times as frequent.
    long_updates: int = 1
    # They become up to `updates` times as frequent in a run of fewer than `least_updates`, whose actor could stick at a
    # limit after the restart.
    updates: int = 3
    least_updates: int = 4000


@dataclass(frozen=True)
class WarmStartConstants:
    """These set the test of whether the earlier run's values fit the task, and what follows if they do not."""

    # One test takes this many batches.
    batches: int = 16
    # It reads at most this many transitions of a batch.
    most_rows: int = 8192
    # It reads at most this many columns of their observations, and as many of their actions.
    most_columns: int = 6
    # An error counts if it exceeds this margin, in the Q-function's units, and this many standard errors.
    margin: float = 0.3
    standard_errors: float = 4.0
    # A group of similar transitions needs at least this many to be judged.
    least_rows: int = 8
    # The values are rejected if they are wrong for this share of all the transitions.
    refuting: Share = 0.02
    # The test is repeated until this share of the steps is done.
    tested_until: Share = 0.75
    # The scaling is fitted again if rewards have become this many times larger or smaller.
    refit_ratio: float = 10.0
    # A run counts as short if it has less than this share of the usual steps.
    short: Share = 0.1
    # A short run whose values are rejected makes this many more updates beside each usual one.
    extra_updates: int = 2


@dataclass(frozen=True)
class OptimizerConstants:
    """These are Adam's hyperparameters, and the schedule of κ."""

    betas: tuple[float, ...] = (0.9, 0.99)
    eps: float = 1e-8
    # A table takes this `eps`. The loss is a mean over transitions and levels, so one entry's gradient is tiny.
    table_eps: float = 1e-15
    # After this share of the steps, κ has been annealed to its final value.
    kappa_decay: Share = 0.6


@dataclass(frozen=True)
class AlgorithmConstants:
    """These shape the losses of the actor and the critic."""

    # A penalty pulls an actor's output back beyond this size, where tanh has almost no gradient.
    actor_limit: float = 2.0
    # This is the weight of that penalty.
    actor_pull: float = 0.002
    # The actor learns from one observation in this many.
    actor_share: int = 4
    # No level weighs more in the loss than one that lies at this many widths of the lowest cell.
    rarest_weight: float = 80.0
    # The CVaR loss weighs no shortfall as if it were smaller than this many typical returns.
    steadying: float = 0.02


@dataclass(frozen=True)
class BehaviourConstants:
    """These train the model of a log's behaviour policy, a classifier that says which actions the log supports."""

    # The classifier's hidden layers have this width.
    width: int = 64
    # It is trained at this learning rate, for at most this many updates, with this batch size.
    lr: float = 1e-2
    updates: int = 1500
    batch: int = 256
    # An action is supported if it has this share of the probability that a uniformly random policy would give it.
    least_share: Share = 0.1


@dataclass(frozen=True)
class CalibrationConstants:
    """These say which first targets calibration tries, and how it chooses among them."""

    # Every acting rule tries these shifts of the predicted target, in spreads of the return, the likeliest first.
    shifts: tuple[float, ...] = (0.0, -0.1, -0.03, 0.03, -0.3)
    # The first rule with a hard threshold also tries these, since its VaR is discontinuous in the target.
    fine_shifts: tuple[float, ...] = (-0.3, -0.1, -0.03, -0.01, -1e-3, -1e-4, 0.01, 0.1)
    # A trial with fewer episodes beyond α than this says nothing about VaR.
    tail_episodes: int = 5
    # A trial with this many times as many can tell neighbouring targets apart.
    ample: int = 4
    # Calibration gives up at most this much of the level α for a better mean.
    most_given_up: Share = 0.005
    # When the search places a target, a unit of CVaR counts as this many units of VaR.
    tail_worth: float = 0.15
    # Between acting rules, it gives up at most this much of that score for a unit of the mean plus CVaR.
    mean_worth: float = 0.1
    # The `weighted` rule values reaching its target for certain at this many spreads of the return.
    price: float = 70.0


@dataclass(frozen=True)
class Constants:
    """This holds all the constants, by group."""

    online: OnlineConstants = OnlineConstants()
    noise: NoiseConstants = NoiseConstants()
    warping: WarpingConstants = WarpingConstants()
    warm_start: WarmStartConstants = WarmStartConstants()
    optimizer: OptimizerConstants = OptimizerConstants()
    algorithm: AlgorithmConstants = AlgorithmConstants()
    behaviour: BehaviourConstants = BehaviourConstants()
    calibration: CalibrationConstants = CalibrationConstants()
    baseline: BaselineConstants = BaselineConstants()

    @classmethod
    def of(cls, changes: JsonObject | None) -> Self:
        """Return the defaults with `changes`, which are given by group and name. Each change is checked."""
        group_classes: dict[str, Any] = {field.name: field.type for field in fields(cls)}
        groups = {}
        for group, values in (changes or {}).items():
            check_choice("A group of constants", group, group_classes)
            group_class = group_classes[group]
            groups[group] = group_class(**_check_group(group, group_class, values))
        return cls(**groups)


def _check_group(group: str, group_class: type, values: Json) -> JsonObject:
    """Check the changes to one group of constants, and return them with their declared types."""
    if not isinstance(values, dict):
        raise InputError(f"The constants of {group} must be a dictionary; got {values!r}.")

    types = {field.name: field.type for field in fields(group_class)}
    for name in values:
        check_choice(f"A constant of {group}", name, types)
    return {name: _check_constant(name, types[name], value) for name, value in values.items()}


def _check_constant(name: str, declared_type: object, value: Json) -> int | float | tuple[float, ...]:
    """Check one value against its constant's type, and return it converted to that type."""
    subject = f"The constant {name}"
    if get_origin(declared_type) is tuple:
        if not isinstance(value, list | tuple) or not value:
            raise InputError(f"{subject} must be a list of numbers; got {value!r}.")
        for each in value:
            check_range(subject, each, -1e9, 1e9)
        if name == "betas" and (len(value) != 2 or min(value) < 0 or max(value) >= 1):
            raise InputError(f"{subject} must be two numbers in [0, 1); got {value!r}.")
        return tuple(float(each) for each in value)

    if declared_type is int:
        check_count(subject, value, 1)
        return int(value)

    check_positive(subject, value)
    if declared_type is Share:
        check_range(subject, value, 0, 1)
    return float(value)
