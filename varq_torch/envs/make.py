"""From what the user names to a problem: what makes its copies, its horizon and its test environment."""

import copy
import inspect
import json
import math
import os
import sys
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium
import numpy as np
from gymnasium.utils import EzPickle
from gymnasium.vector import VectorEnv

from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.arrays import ArrayEnv, Single, made
from varq_torch.envs.gym_model import checked_model, has_model
from varq_torch.envs.instance import Instance, Lent, Make, layers_of, opened, resizable
from varq_torch.envs.introspection import OPAQUE, contents, differences, is_frame, snapshot, spelled
from varq_torch.envs.pool import EnvPool, lost, trials
from varq_torch.envs.problem import EnvProblem, ModelProblem, Problem
from varq_torch.envs.registry import TABULAR_GAMMA, TABULAR_HORIZON, TASKS, TRADING_ID
from varq_torch.envs.seeding import global_chance_kept
from varq_torch.envs.simulators import Meter
from varq_torch.envs.tabular import TabularEnv
from varq_torch.envs.tasks.trading import TradingEnv
from varq_torch.spaces.actions import MOST_CHOICES, choices_in
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import check_space, layout, space_to_json
from varq_torch.support.errors import InputError, suggestion, warn
from varq_torch.support.returns import Discounting
from varq_torch.tabular.domains import DOMAINS, make_domain
from varq_torch.tabular.files import read_csv, read_npz
from varq_torch.tabular.model import TabularMDP

GYMNASIUM_GAMMA = 0.99
_HEAVY = 4e6  # bytes
_GAMMAS: dict[type, float] = {TabularEnv: TABULAR_GAMMA, TradingEnv: 1.0, Single: 1.0}
_ENDLESS_STEPS = 30_000
_ENDLESS_SECONDS = 10.0
_ENOUGH_STEPS = 2000
_ENOUGH_EPISODES = 64
LEAST_PATIENCE, _GROWTH = 1000, 10  # a good policy may last far longer than a random one


def make_problem(settings: ProblemSettings, earlier: Problem | None = None, choices: bool = True) -> Problem:
    """The `earlier` problem's horizon serves where neither the settings nor a time limit give one.

    `choices` is as for `actions_of`, unless the earlier problem settles it.
    """
    env: Any = settings.env
    if settings.outcome is not None and not (_is_path(env) and Path(env).suffix.lower() != ".npz"):
        raise InputError("--outcome is for a CSV file of several models.")
    if isinstance(env, TabularMDP):
        name = "model"
        mdp = env
    elif isinstance(env, str) and env in DOMAINS:
        name = env
        mdp = make_domain(env)
    elif _is_path(env):
        path = Path(env).expanduser()
        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        npz = path.suffix.lower() == ".npz"
        name = path.name
        mdp = read_npz(path) if npz else read_csv(path, settings.outcome, settings.start)
    else:
        return _gymnasium_problem(settings, earlier, earlier.interface.choices if earlier else choices)
    if settings.env_kwargs:
        raise InputError("--env-kwargs is for Gymnasium ids.")
    if settings.start is not None:
        mdp = mdp.starting_at(settings.start)
    horizon = (earlier and earlier.discounting.horizon) or TABULAR_HORIZON
    return ModelProblem.of(name, discounting_of(settings, TABULAR_GAMMA, horizon), mdp)


def make_alike(problem: Problem, env: Any, arguments: dict | None, **choices: Any) -> Problem:
    """An environment for the `problem`'s own policy, which plans for its horizon.

    Unless the user gave that horizon, or it is a log's, episodes are played to their end all the same.
    """
    discounting = problem.discounting
    pool = problem.pool
    ends_them = problem.horizon_given or bool(problem.record) or discounting.horizon is None
    choices |= {"gamma": discounting.gamma, "independent": bool(pool and pool.independent)}
    horizon = (discounting.horizon or math.inf) if ends_them else None
    alike = make_problem(ProblemSettings(env, arguments, horizon=horizon, **choices), problem)
    if alike.discounting == discounting or not alike.pool:
        return alike
    alike.pool.patience = max(alike.discounting.steps, discounting.steps)
    why = "its time limit is not the run's horizon"
    return EnvProblem(alike.name, discounting, alike.interface, alike.pool, why, horizon_given=False)


def _is_path(env: Any) -> bool:
    if not isinstance(env, str) or env in DOMAINS:
        return isinstance(env, os.PathLike)
    return Path(env).is_file() or env.lower().endswith((".csv", ".tsv", ".txt", ".npz", ".gz", ".xz", ".bz2"))


def _gymnasium_problem(settings: ProblemSettings, earlier: Problem | None, choices: bool) -> Problem:
    source: Any = settings.env
    arguments = dict(settings.env_kwargs or {})
    make = maker(source, arguments, settings.max_envs)
    with opened(make) as env:
        check_env(env)
        name = source if isinstance(source, str) else env.spec.id if env.spec else type(env.unwrapped).__name__
        interface = Interface.of(getattr(env, space_names(env)[0]), getattr(env, space_names(env)[1]), choices)
        check_space(interface.observation_space)
        limit = Instance(env).time_limit
        first = env.unwrapped
    if isinstance(env, ArrayEnv) and not resizable(make):
        make = partial(_resized, make)
    if choices and not earlier and (count := choices_in(interface.action_space)) > MOST_CHOICES:
        warn(
            f"The discrete parts of the actions have {count:,} combinations, more than {MOST_CHOICES}, so each is "
            "learned as a range of ordered numbers. Make a part that does have an order a Box of integers."
        )
    inherited = earlier and earlier.discounting.horizon
    # With γ = 1 and no limit, the horizon is a stand-in until one is found.
    usual = limit or inherited or (LEAST_PATIENCE if settings.gamma == 1 else None)
    discounting = discounting_of(
        settings, 1.0 if isinstance(first, ArrayEnv) else _GAMMAS.get(type(first), GYMNASIUM_GAMMA), usual
    )
    if limit and discounting.steps > limit and not isinstance(first, Single | ArrayEnv):
        fate = "still ends its episodes"
        if isinstance(source, str):
            arguments["max_episode_steps"] = discounting.steps
            fate = f"is lifted to {discounting.steps:,}"
        warn(f"The horizon is longer than the time limit of {name}, {limit:,} steps, which {fate}.")
    make, model = _with_model(make, first, discounting.steps)
    pool = EnvPool(make, interface, discounting.steps, settings.max_envs, _as_json(source, arguments))
    pool.independent = settings.independent
    pool.time_limit = limit
    pool.given = source, arguments
    given = settings.horizon is not None
    if earlier and inherited and not (given or limit):
        given = earlier.horizon_given
        pool.patience = None if given else (earlier.pool and earlier.pool.patience) or find_patience(pool)
    elif not (given or limit) and (isinstance(model, str) or discounting.gamma == 1):
        pool.horizon = find_horizon(pool, name)
        discounting = Discounting(discounting.gamma, pool.horizon)
    pool.carries = pool.habits.carries
    if not (earlier and earlier.pool and earlier.pool.carries):  # otherwise the user has been told
        _warn_of_habits(name, pool)
    interface.offset = pool.habits.offset
    pool.workers = settings.workers or 1
    pool.mark = pool.digest if pool.habits.memory else None
    parts = name, discounting, interface, pool
    problem = EnvProblem(*parts, model) if isinstance(model, str) else ModelProblem(*parts, model)
    if settings.start is not None:  # the environment itself would not start there, so only its model is kept
        return ModelProblem.of(name, discounting, problem.known_model("choose --start").starting_at(settings.start))
    return replace(problem, horizon_given=given)


def _with_model(make: Make, first: Any, steps: int) -> tuple[Make, TabularMDP | str]:
    """The model that all copies share, or why there is none, and what makes such copies. `first` was made before."""
    with opened(make) as env:
        if env.unwrapped is first and not isinstance(make, Lent):  # the function hands out one object
            make = Lent(env)
        same_again = None  # makes copies of `env` as it is now, even after it is closed
        if hasattr(env.unwrapped, "P"):
            with suppress(Exception):  # pickling fails in many ways
                same_again = partial(cloudpickle.loads, cloudpickle.dumps(env))
        model = checked_model(env, steps)
    if isinstance(model, str) or has_model(make, model):
        return make, model
    if same_again and has_model(same_again, model):  # each call draws another map
        return same_again, model
    return make, "each copy has another unwrapped.P"


def _warn_of_habits(name: str, pool: EnvPool) -> None:
    habits = pool.habits
    if habits.weight > _HEAVY and not pool.limit:
        warn(
            f"A copy of {name} takes {habits.weight / 1e6:,.0f} MB, so only {2 * pool.room} are held at once: "
            f"{2 * pool.room * habits.weight / 1e9:.1f} GB. More would be faster: let them share their data, or set "
            "--max-envs."
        )
    if (habits.carries or "").startswith("makes each new copy"):
        warn(
            f"{name} {habits.carries}, so one copy plays the measured episodes in turn, and the figures hold for that "
            "copy alone. To learn for all of them, draw it in reset, from self.np_random. For one, pass an object. If "
            "no episode depends on it, declare that with --independent."
        )
    elif habits.carries and pool.most != 1 and not habits.drifts:
        which = "all" if habits.memory else "the measured"
        warn(
            f"{name} {habits.carries}, so one copy plays {which} episodes in turn, which is slower. A confidence bound "
            "covers only the kind of episodes that those reach. If no episode depends on it, declare that with "
            "--independent."
        )


def _as_json(source: Any, arguments: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments with which a saved run can make its environment again, if it can."""
    with suppress(TypeError, ValueError):
        return json.loads(json.dumps(arguments, allow_nan=False)) if isinstance(source, str) else None
    return None


def discounting_of(settings: ProblemSettings, gamma: float, horizon: int | None) -> Discounting:
    if settings.horizon is not None:
        horizon = None if settings.horizon == math.inf else int(settings.horizon)
    return Discounting(gamma if settings.gamma is None else float(settings.gamma), horizon)


def with_test(
    problem: Problem, env: Any, arguments: dict | None, max_envs: int | None = None, workers: int | None = None
) -> Problem:
    """Without an `env`, the `arguments` change those of the problem's own. With neither, nothing changes."""
    if env is None and arguments is None:
        return problem
    if env is None:
        if not (problem.pool and (problem.pool.available or problem.pool.arguments is not None)):
            raise InputError("test_env_kwargs needs test_env.")
        env, given = problem.pool.source if problem.pool.available else (problem.name, problem.pool.arguments)
        arguments = (given or {}) | (arguments or {})
    elif arguments is None and isinstance(env, str) and problem.test and env == problem.test.name:
        arguments = problem.test.pool.arguments if problem.test.pool else None
    try:
        test = make_alike(problem, env, arguments, max_envs=max_envs, workers=workers)
    except InputError as error:
        raise InputError(f"The test environment: {error}") from None
    if problem.record:  # its policy is translated to the environment's terms
        return replace(problem, test=test)
    own = problem.interface
    other = test.interface
    if layout(own.observation_space) != layout(other.observation_space):
        raise InputError(
            f"The run's observations are {own.observation_space}, and the test environment's {other.observation_space}."
        )
    if space_to_json(own.action_space) != space_to_json(other.action_space):
        raise InputError(f"The run's actions are {own.action_space}, and the test environment's {other.action_space}.")
    if problem.tabular and not all(
        np.array_equal(getattr(problem, ids)(), getattr(test, ids)()) for ids in ("state_names", "action_names")
    ):
        raise InputError("The test environment must have the same ids of states and actions as the run's.")
    other.offset = own.offset
    if test.pool and problem.pool:
        test.pool.length = problem.pool.length
    return replace(problem, test=test)


def find_horizon(pool: EnvPool, name: str) -> int:
    """The length that many random episodes share and none passes, or else a generous one. Sets `copies.patience`."""
    lengths, unfinished = _random_lengths(pool, _ENDLESS_STEPS)
    if unfinished:
        raise InputError(
            f"{name} has no time limit, and an episode did not end in {unfinished:,} steps. Give --horizon the number "
            "of steps in an episode."
        )
    least = min(lengths)
    most = max(lengths)
    pool.patience = _generous(most)
    horizon = most if lengths.count(most) >= max(2, len(lengths) / 2) else pool.patience
    lasted = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    warn(
        f"{name} has no time limit. Its first {len(lengths)} episodes lasted {lasted} steps, so the horizon is "
        f"{horizon:,}. --horizon sets another, with no warning."
    )
    return horizon


def find_patience(pool: EnvPool) -> int | None:
    """For how long to play episodes, whatever the horizon; None if they show no end of their own."""
    lengths, _ = _random_lengths(pool, _generous(pool.horizon))
    return _generous(max(pool.horizon, *lengths)) if lengths else None


def _generous(length: int) -> int:
    return max(LEAST_PATIENCE, _GROWTH * length)


def _random_lengths(pool: EnvPool, most_steps: int) -> tuple[list[int], int]:
    """Those of some random episodes; and if they stop at one that does not end, the steps for which it was played."""
    lengths: list[int] = []
    meter, pool.meter = pool.meter, Meter()  # they are no part of the run
    with global_chance_kept(0):
        try:
            simulator = pool.simulator()
            rng = np.random.default_rng(0)
            while len(lengths) < 2 or (sum(lengths) < _ENOUGH_STEPS and len(lengths) < _ENOUGH_EPISODES):
                simulator.start(1, rng)
                steps = 0
                deadline = time.monotonic() + _ENDLESS_SECONDS
                while not simulator.over[0]:
                    if steps >= most_steps or time.monotonic() > deadline:
                        return lengths, max(steps, 1)
                    simulator.play_at_random(rng)
                    steps += 1
                lengths.append(steps)
        finally:
            pool.close()
            pool.meter = meter
    return lengths, 0


def maker(source: Any, arguments: dict[str, Any], most: int | None) -> Make:
    if isinstance(source, str):
        return partial(batch_of if source in TASKS else by_id, source, arguments)
    if isinstance(source, VectorEnv) and not arguments:
        return Lent(source)
    if callable(source) and arguments:
        _check_arguments(source, arguments)
    if callable(source) and resizable(make := partial(source, **arguments)):
        return make
    if isinstance(source, gymnasium.Env) and not arguments:
        return Lent(source) if most == 1 else _copier(source)
    if callable(source):
        held = {id(each) for _, each in contents(source, code=True) if isinstance(each, gymnasium.Env | VectorEnv)}
        if held:
            with global_chance_kept():
                env = source(**arguments)
            if id(env) in held:
                return maker(env, {}, most)  # it just hands out an object, which is not ours to close
            if isinstance(env, gymnasium.Env | VectorEnv):
                env.close()
        return partial(source, **arguments)
    check_env(source)
    raise InputError("env_kwargs is for an id or a function, and env is an environment that is already made.")


def _check_arguments(make: Make, arguments: dict[str, Any]) -> None:
    try:
        inspect.signature(make).bind_partial(**arguments)
    except TypeError as error:
        raise InputError(f"The environment cannot be made with {arguments}: {error}.") from None
    except ValueError:  # it has no signature to check
        pass


def _resized(make: Make, num_envs: int = 1) -> ArrayEnv:
    return make().resized(num_envs)


def check_env(env: Any) -> None:
    if not isinstance(env, gymnasium.Env | VectorEnv) and hasattr(env, "num_envs"):
        raise InputError(
            f"{type(env).__name__} is a vector environment, but not Gymnasium's. Derive it from "
            "gymnasium.vector.VectorEnv, or pass one environment, or a function that makes one."
        )
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(
            "env must be a name, a path, a TabularMDP, a gymnasium.Env or a function that makes one; "
            f"got {env!r:.200}.{' Derive its class from gymnasium.Env.' if hasattr(env, 'step') else ''}"
        )
    for name in space_names(env):
        if not isinstance(getattr(env, name, None), gymnasium.Space):
            raise InputError(f"The environment's {name} must be one of gymnasium.spaces.")


def space_names(env: Any) -> tuple[str, str]:
    """The attributes that hold the spaces of one episode."""
    prefix = "single_" if isinstance(env, VectorEnv) else ""
    return f"{prefix}observation_space", f"{prefix}action_space"


def by_id(name: str, arguments: dict[str, Any]) -> gymnasium.Env:
    try:
        return gymnasium.make(TRADING_ID if name == "trading" else name, **arguments)
    except gymnasium.error.UnregisteredEnv as error:
        hint = suggestion(name, (*DOMAINS, *TASKS, "trading")) or f" Gymnasium says: {error}"
        if ":" in name:
            hint += " After the colon goes an id that the module passes to gymnasium.register."
        raise InputError(f"{name!r} is no built-in name, no file, and no Gymnasium id.{hint}") from None
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {error!r}") from None


def batch_of(name: str, arguments: dict[str, Any], num_envs: int = 1) -> Any:
    try:
        return made(TASKS[name], num_envs, **arguments)
    except TypeError as error:
        takes = ", ".join([*inspect.signature(TASKS[name]).parameters, "grid"])
        raise InputError(f"{name} takes {takes}: {error}.") from None


def copies_by_name(name: str, interface: Interface, horizon: int, most: int | None, arguments: dict | None) -> EnvPool:
    """For a saved run: only an id that is registered already. A `module:Id` never is, since it would import."""
    if arguments is None or not (name in (*TASKS, "trading") or name in gymnasium.registry):
        return EnvPool(lost, interface, horizon, most, arguments)
    pool = EnvPool(maker(name, arguments, most), interface, horizon, most, arguments)
    pool.given = name, arguments
    return pool


def _copier(env: gymnasium.Env) -> Make:
    make = partial(_copy_of, env, [each for _, each in contents(env) if is_frame(each)])
    if fault := _copying_fault(env, make):
        warn(
            f"{fault} So your own object is played, one episode at a time. A function that makes the environment "
            "would be faster."
        )
        return Lent(env)
    return make


def _copy_of(env: gymnasium.Env, frames: list[Any]) -> gymnasium.Env:
    """From version 3, pandas copies a frame's data only when they are written to, so copies can share them."""
    lazy = frames and int(sys.modules["pandas"].__version__.split(".")[0]) >= 3
    return copy.deepcopy(env, {id(frame): frame.copy(deep=False) for frame in frames} if lazy else {})


def _copying_fault(env: gymnasium.Env, make: Make) -> str | None:
    """`EzPickle`, and any other rule of a class's own, may copy less than the whole object."""
    check_env(env)
    _ = env.unwrapped.np_random  # it is made on first use
    try:
        with opened(make) as other:
            original = snapshot(env)
            missing = [path for path in differences(original, snapshot(other)) if "_np_random" not in str(path)]
            if missing:
                return f"A copy of the environment loses its `{spelled(missing[0])}`."
            if OPAQUE not in original.values() or not any(isinstance(layer, EzPickle) for layer in layers_of(env)):
                return None
            interface = Interface.of(env.observation_space, env.action_space)
            first, second = (trials(interface, 100, (Instance(each), 0)) for each in (env, other))
            return None if first == second else "A copy of the environment behaves otherwise."
    except InputError:
        raise
    except Exception as error:  # copying fails in many ways
        return f"The environment cannot be copied ({error})."
