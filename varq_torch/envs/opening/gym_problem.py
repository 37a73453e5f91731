"""This module opens a Gymnasium environment: it reads its spaces, settles its horizon, probes it and makes its pool."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gymnasium.vector import VectorEnv

from varq_torch.config.declaration import is_custom
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.factory import EnvFactory, EnvKwargs, GymEnv, open_env, takes_num_envs
from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.history.calendar import Calendar
from varq_torch.envs.history.env import HistoryEnv
from varq_torch.envs.history.periods import Periods
from varq_torch.envs.history.simulator import PeriodFactory
from varq_torch.envs.instance import Instance
from varq_torch.envs.opening.discounting import default_gamma, make_discounting
from varq_torch.envs.opening.gym_model import NoModel, find_shared_model
from varq_torch.envs.opening.horizon import MIN_STEP_CAP, find_horizon, find_max_steps
from varq_torch.envs.opening.names import declared_names
from varq_torch.envs.opening.sources import check_env, make_factory, resizing_factory
from varq_torch.envs.pool import EnvPool, EnvSource
from varq_torch.envs.problem import EnvProblem, ModelProblem, Problem
from varq_torch.envs.profile import Cause
from varq_torch.envs.tasks.base import SingleTaskEnv
from varq_torch.exceptions import EnvWarning, PerformanceWarning, SettingWarning
from varq_torch.spaces.actions import MAX_CHOICES, count_choices
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.structure import check_space
from varq_torch.support.errors import InputError, warn
from varq_torch.support.returns import Discounting
from varq_torch.support.types import JsonObject
from varq_torch.tabular.model import TabularMDP

# A copy that takes more bytes than this gets a warning.
_HEAVY_BYTES = 4e6


class _FirstCopy(NamedTuple):
    """This is what the first copy of an environment shows without being played."""

    env: GymEnv  # It is closed already.
    unwrapped: GymEnv
    name: str
    interface: Interface
    time_limit: int | None


def open_gym_problem(settings: ProblemSettings, earlier: Problem | None, choices: bool) -> Problem:
    """Open the Gymnasium environment that the settings name. The arguments are those of `make_problem`."""
    source = settings.env
    kwargs = dict(settings.env_kwargs or {})
    factory = make_factory(source, kwargs, settings.max_envs)

    first = _read_first_copy(factory, source, choices)
    first.interface.names = declared_names(first.env, first.interface)
    split = settings.split or (earlier.split if earlier else None)
    periods = None
    if isinstance(first.unwrapped, HistoryEnv):
        periods = _split_history(first, settings, earlier)
        split = periods.split
        factory = PeriodFactory(first.unwrapped, periods.first_days(periods.training))
    elif isinstance(first.env, ArrayEnv) and not takes_num_envs(factory):
        factory = resizing_factory(factory)
    if choices and not earlier:
        _warn_of_many_choices(first.interface)

    discounting = _choose_discounting(settings, first, earlier)
    _lift_time_limit(first, source, kwargs, discounting.steps)
    factory, model = find_shared_model(factory, first.unwrapped, discounting.steps)

    pool = EnvPool(
        factory,
        first.interface,
        discounting.steps,
        max_envs=settings.max_envs,
        source=EnvSource(source, kwargs),
        arguments=_saved_arguments(source, kwargs),
        facts=EnvFacts(independent=settings.independent, time_limit=first.time_limit),
    )

    discounting, horizon_given = _settle_horizon(pool, first, discounting, model, settings, earlier)

    already_warned = earlier and earlier.pool and earlier.pool.facts.carryover
    if not already_warned:
        _warn_of_heavy_copies(first.name, pool)
        _warn_of_carryover(first.name, pool)
    first.interface.offset = pool.profile.observation_offset
    pool.set_workers(settings.workers)

    problem: Problem
    if isinstance(model, NoModel):
        problem = EnvProblem(first.name, discounting, first.interface, pool, why_no_model=model.reason)
    else:
        problem = ModelProblem(first.name, discounting, first.interface, pool, mdp=model)

    if settings.start is not None:  # The environment itself would not start there, so only its model is kept.
        mdp = problem.known_model("choose --start").starting_at(settings.start)
        return ModelProblem.of(first.name, discounting, mdp)
    used_days = (periods.training, periods.calibration) if periods else ()
    return replace(problem, horizon_given=horizon_given, split=split, periods=periods, used_days=used_days)


def _split_history(first: _FirstCopy, settings: ProblemSettings, earlier: Problem | None) -> Periods:
    """Return a history's periods: by the user's split, or else by the earlier problem's, or else the default ones."""
    env = first.env
    if not isinstance(env, HistoryEnv):
        raise InputError(
            f"{first.name} is a HistoryEnv inside a wrapper, so its days cannot be chosen. Pass it without one, and "
            "do the wrapper's work in its own methods."
        )
    calendar = env._history_calendar
    calendar.warn_of_missing_dates(first.name)
    if settings.split or not earlier or not earlier.split or _follows(calendar, earlier):
        return Periods.of(calendar, settings.split, env.horizon, env.lookback)
    periods = Periods.of(calendar, earlier.split, env.horizon, env.lookback)
    return replace(periods, is_given=earlier.periods is None or earlier.periods.is_given)


def _follows(calendar: Calendar, earlier: Problem) -> bool:
    """Return whether a history begins only after an earlier one's training period, and so cannot share its split."""
    periods = earlier.periods
    if periods is None or not (calendar.has_dates and periods.calibration.has_dates and len(calendar)):
        return False
    return bool(calendar.keys[0] >= periods.calibration.keys[0])


def _read_first_copy(factory: EnvFactory, source: object, choices: bool) -> _FirstCopy:
    """Make one copy, check that it is an environment whose spaces can be used, and close it."""
    with open_env(factory) as env:
        check_env(env)
        if isinstance(env, VectorEnv):
            interface = Interface.of(env.single_observation_space, env.single_action_space, choices)
        else:
            interface = Interface.of(env.observation_space, env.action_space, choices)
        check_space(interface.observation_space)
        return _FirstCopy(env, env.unwrapped, _name_of(source, env), interface, Instance(env).time_limit())


def _name_of(source: object, env: GymEnv) -> str:
    """Return the environment's name in reports: the one that the user gave, or its id, or its class's."""
    if isinstance(source, str):
        return Path(source).name if is_custom(source) else source
    if env.spec:
        return env.spec.id
    return type(env.unwrapped).__name__


def _choose_discounting(settings: ProblemSettings, first: _FirstCopy, earlier: Problem | None) -> Discounting:
    """Return the discount and the horizon. Unless the settings give that, it is the time limit or the earlier one."""
    horizon = None
    if first.time_limit:
        horizon = first.time_limit
    elif earlier and earlier.discounting.horizon:
        horizon = earlier.discounting.horizon
    elif settings.gamma == 1:
        horizon = MIN_STEP_CAP  # It stands in until random play has found a horizon.
    return make_discounting(settings, default_gamma(first.unwrapped), horizon)


def _lift_time_limit(first: _FirstCopy, source: object, kwargs: EnvKwargs, steps: int) -> None:
    """Warn if the horizon is longer than the time limit. For an id, lift that limit in the factory's `kwargs`."""
    if not first.time_limit or steps <= first.time_limit:
        return
    if isinstance(first.unwrapped, SingleTaskEnv | ArrayEnv):  # Their episodes terminate at that step.
        return

    if isinstance(source, str) and not is_custom(source):
        kwargs["max_episode_steps"] = steps
        outcome = f"is lifted to {steps:,}"
    else:
        outcome = "still ends its episodes"
    warn(
        f"The horizon is longer than the time limit of {first.name}, {first.time_limit:,} steps, which {outcome}.",
        SettingWarning,
    )


def _settle_horizon(
    pool: EnvPool,
    first: _FirstCopy,
    discounting: Discounting,
    model: TabularMDP | NoModel,
    settings: ProblemSettings,
    earlier: Problem | None,
) -> tuple[Discounting, bool]:
    """Tell the pool how long its episodes last. Return the final discounting, and whether the user gave its horizon.

    Where neither the settings nor a time limit say how long they last, the earlier problem does, or else random play.
    A discounted model needs no horizon.
    """
    horizon_given = settings.horizon is not None
    max_steps = None
    if not (horizon_given or first.time_limit):
        if earlier and earlier.discounting.horizon:
            horizon_given = earlier.horizon_given
            max_steps = _inherit_max_steps(earlier, pool)
        elif isinstance(model, NoModel) or discounting.gamma == 1:
            horizon, max_steps = find_horizon(pool, first.name)
            discounting = Discounting(discounting.gamma, horizon)

    pool.settle(horizon=discounting.steps, max_steps=max_steps)
    return discounting, horizon_given


def _inherit_max_steps(earlier: Problem, pool: EnvPool) -> int | None:
    """Return the most steps that an episode may last in all, or None if it stops at the earlier problem's horizon."""
    if earlier.horizon_given:
        return None
    if earlier.pool and earlier.pool.facts.max_steps:
        return earlier.pool.facts.max_steps
    return find_max_steps(pool)


def _saved_arguments(source: object, kwargs: EnvKwargs) -> JsonObject | None:
    """Return the arguments with which a saved run can make its environment again, or None if it cannot."""
    if not isinstance(source, str) or is_custom(source):
        return None
    try:
        return json.loads(json.dumps(kwargs, allow_nan=False))
    except (TypeError, ValueError):
        return None


def _warn_of_many_choices(interface: Interface) -> None:
    """Warn if the discrete parts of an action have too many combinations to be learned as choices."""
    count = count_choices(interface.action_space)
    if count > MAX_CHOICES:
        warn(
            f"The discrete parts of the actions have {count:,} combinations, more than {MAX_CHOICES}, so each is "
            "learned as a range of ordered numbers. Make a part that does have an order a Box of integers.",
            EnvWarning,
        )


def _warn_of_heavy_copies(name: str, pool: EnvPool) -> None:
    """Warn if memory, and no cap, keeps down the number of copies."""
    size = pool.profile.bytes_per_copy
    if size <= _HEAVY_BYTES or pool.max_parallel:
        return
    copies = 2 * pool.default_parallel  # Training has as many as the other episodes.
    warn(
        f"A copy of {name} takes {size / 1e6:,.0f} MB, so only {copies} are held at once: "
        f"{copies * size / 1e9:.1f} GB. More would be faster: let them share their data, or set --max-envs.",
        PerformanceWarning,
    )


def _warn_of_carryover(name: str, pool: EnvPool) -> None:
    """Warn that episodes are played in turn. With one copy they are anyway, and a normaliser has its own warning."""
    profile = pool.profile
    carryover = profile.carryover
    if carryover is None:
        return

    if carryover.cause is Cause.COPIES_DIFFER:
        warn(
            f"{name} {carryover.describe()}, so one copy plays the measured episodes in turn, and the metrics hold for "
            "that copy alone. To learn for all of them, draw it in reset, from self.np_random. For one, pass an "
            "object. If no episode depends on it, declare that with --independent.",
            EnvWarning,
        )
    elif pool.max_envs != 1 and not profile.normalizes:
        which = "all" if profile.stateful else "the measured"
        warn(
            f"{name} {carryover.describe()}, so one copy plays {which} episodes in turn, which is slower. A confidence "
            "bound covers only the kind of episodes that those reach. If no episode depends on it, declare that with "
            "--independent.",
            EnvWarning,
        )
