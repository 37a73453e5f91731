"""From what the user names to a problem."""

import json
import math
import os
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gymnasium.vector import VectorEnv
from gymnasium.wrappers import TimeLimit

from varq_torch.envs.arrays import Batch, Single
from varq_torch.envs.registry import TABULAR_GAMMA, TABULAR_HORIZON
from varq_torch.envs.tabular import TabularEnv
from varq_torch.envs.trading import TradingEnv
from varq_torch.maths.discounting import Discounting
from varq_torch.mdp.csv_file import read_csv
from varq_torch.mdp.domains import DOMAINS, make_domain
from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.npz_file import read_npz
from varq_torch.problems.base import Problem
from varq_torch.problems.environment import EnvProblem
from varq_torch.problems.model import ModelProblem
from varq_torch.settings.commands import ProblemSettings
from varq_torch.simulation import makers
from varq_torch.simulation.batches import Batches, resizable
from varq_torch.simulation.copies import Copies, Lent, opened
from varq_torch.simulation.gym_model import checked_model
from varq_torch.simulation.introspection import layers_of
from varq_torch.simulation.lengths import LEAST_PATIENCE, find_horizon
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import check_space
from varq_torch.support.errors import InputError

GYMNASIUM_GAMMA = 0.99
_HEAVY = 4e6  # bytes
_GAMMAS: dict[type, float] = {TabularEnv: TABULAR_GAMMA, TradingEnv: 1.0, Single: 1.0, Batch: 1.0}


def make_problem(settings: ProblemSettings, usual_horizon: int | None = None) -> Problem:
    """`usual_horizon` serves where neither the settings nor a time limit give one."""
    env: Any = settings.env
    if settings.outcome is not None and not (_is_path(env) and Path(env).suffix.lower() != ".npz"):
        raise InputError("--outcome is for a CSV file of several models.")
    if isinstance(env, TabularMDP):
        name, mdp = "model", env
    elif isinstance(env, str) and env in DOMAINS:
        name, mdp = env, make_domain(env)
    elif _is_path(env):
        path = Path(env).expanduser()
        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        npz = path.suffix.lower() == ".npz"
        name, mdp = path.name, read_npz(path) if npz else read_csv(path, settings.outcome, settings.start)
    else:
        return _gymnasium_problem(settings, usual_horizon)
    if settings.env_kwargs:
        raise InputError("--env-kwargs is for Gymnasium ids.")
    if settings.start is not None:
        mdp = mdp.starting_at(settings.start)
    return ModelProblem.of(name, discounting_of(settings, TABULAR_GAMMA, usual_horizon or TABULAR_HORIZON), mdp)


def _is_path(env: Any) -> bool:
    if not isinstance(env, str) or env in DOMAINS:
        return isinstance(env, os.PathLike)
    return Path(env).is_file() or env.lower().endswith((".csv", ".tsv", ".txt", ".npz", ".gz", ".xz", ".bz2"))


def _gymnasium_problem(settings: ProblemSettings, usual_horizon: int | None) -> Problem:
    source: Any = settings.env
    arguments = dict(settings.env_kwargs or {})
    make = makers.maker(source, arguments, settings.max_envs)
    with opened(partial(make, num_envs=2) if resizable(make) else make) as env:  # type: ignore[call-arg]
        makers.check_env(env)
        if isinstance(env, VectorEnv):
            return _vector_problem(settings, make, env, usual_horizon)
        name = source if isinstance(source, str) else env.spec.id if env.spec else type(env.unwrapped).__name__
        interface = Interface.of(env.observation_space, env.action_space)
        check_space(env.observation_space)
        limits = [layer._max_episode_steps for layer in layers_of(env) if isinstance(layer, TimeLimit)]
        limit = min(limits, default=env.unwrapped.task.horizon if isinstance(env.unwrapped, Single) else None)
        first = env.unwrapped
    discounting = _as_stated(settings, first, limit or usual_horizon)
    if limits and discounting.steps > min(limits):
        if isinstance(source, str):
            arguments["max_episode_steps"] = discounting.steps
        fate = f"is lifted to {discounting.steps:,}" if isinstance(source, str) else "still ends its episodes"
        warnings.warn(
            f"The horizon is longer than the time limit of {name}, {limit:,} steps, which {fate}.", stacklevel=2
        )

    with opened(make) as env:
        if env.unwrapped is first and not isinstance(make, Lent):  # the function hands out one object
            make = Lent(env)
        same_again = makers.frozen(env) if hasattr(env.unwrapped, "P") else None
        model = checked_model(env, discounting.steps)
    if not (isinstance(model, str) or makers.has_model(make, model)):  # each call draws another map
        if same_again and makers.has_model(same_again, model):
            make = same_again
        else:
            model = "each copy has another unwrapped.P"
    copies = Copies(make, interface, discounting.steps, settings.max_envs)
    copies.independent = settings.independent
    if settings.horizon is None and not (limit or usual_horizon) and (isinstance(model, str) or discounting.gamma == 1):
        discounting = _as_found(discounting, copies, name)
    if copies.habits.weight > _HEAVY and not (copies.limit or isinstance(make, Lent)):
        warnings.warn(
            f"A copy of {name} takes {copies.habits.weight / 1e6:,.0f} MB, so only {2 * copies.room} are held at once: "
            f"{2 * copies.room * copies.habits.weight / 1e9:.1f} GB. More would be faster: let them share their data, "
            "or set --max-envs.",
            stacklevel=2,
        )
    if (copies.habits.memory or "").startswith("makes each new copy"):
        warnings.warn(
            f"{name} {copies.habits.memory}, so one copy plays all episodes in turn, and the figures hold for that "
            "copy alone. To learn for all of them, draw it in reset, from self.np_random. For one, pass an object.",
            stacklevel=2,
        )
    elif copies.habits.memory and not isinstance(make, Lent) and settings.max_envs != 1:
        which = "the measured" if copies.habits.varied else "all"
        warnings.warn(
            f"{name} {copies.habits.memory}, so one copy plays {which} episodes in turn, which is slower. A confidence "
            "bound covers only the kind of episodes that those reach. --max-envs 1 asks for this, with no warning. If "
            "no episode depends on it, declare that with --independent.",
            stacklevel=2,
        )
    interface.offset, copies.workers = copies.habits.offset, settings.workers or 1
    copies.arguments = _as_json(source, arguments)
    parts = name, discounting, interface, copies
    problem = EnvProblem(*parts, model) if isinstance(model, str) else ModelProblem(*parts, model)
    if settings.start is not None:  # the environment itself would not start there, so only its model is kept
        return ModelProblem.of(name, discounting, problem.known_model("choose --start").starting_at(settings.start))
    return problem


def _vector_problem(settings: ProblemSettings, make: Any, env: Any, usual_horizon: int | None) -> Problem:
    source, inner = settings.env, env.unwrapped
    name = source if isinstance(source, str) else getattr(env.spec, "id", type(inner).__name__)
    interface = Interface.of(env.single_observation_space, env.single_action_space)
    check_space(env.single_observation_space)
    specs = (env.spec, inner, *(each.spec for each in getattr(inner, "envs", ())[:1]))
    limit = next(filter(None, (getattr(each, "max_episode_steps", None) for each in specs)), None)
    discounting = _as_stated(settings, inner, limit or usual_horizon)
    copies = Batches(make, interface, discounting.steps, settings.max_envs, _as_json(source, settings.env_kwargs or {}))
    copies.independent = settings.independent
    if settings.horizon is None and not (limit or usual_horizon):
        discounting = _as_found(discounting, copies, name)
    problem = EnvProblem(name, discounting, interface, copies, "it is a vector environment")
    if settings.start is not None:
        problem.known_model("choose --start")
    with problem.playing():
        interface.offset = copies.habits.offset
    return problem


def _as_stated(settings: ProblemSettings, env: Any, limit: int | None) -> Discounting:
    """With γ = 1 and no limit, the horizon is a stand-in until one is found."""
    gamma = _GAMMAS.get(type(env), GYMNASIUM_GAMMA)
    return discounting_of(settings, gamma, limit or (LEAST_PATIENCE if settings.gamma == 1 else None))


def _as_found(discounting: Discounting, copies: Copies, name: str) -> Discounting:
    copies.horizon = find_horizon(copies, name)
    return Discounting(discounting.gamma, copies.horizon)


def _as_json(source: Any, arguments: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments with which a saved run can make its environment again, if it can."""
    with suppress(TypeError, ValueError):
        return json.loads(json.dumps(arguments, allow_nan=False)) if isinstance(source, str) else None
    return None


def discounting_of(settings: ProblemSettings, gamma: float, horizon: int | None) -> Discounting:
    if settings.horizon is not None:
        horizon = None if settings.horizon == math.inf else int(settings.horizon)
    return Discounting(gamma if settings.gamma is None else float(settings.gamma), horizon)
