"""These functions make a `Problem` from whatever the user names: a model, a file, an id, an object or a function."""

import math
import os
from dataclasses import replace
from pathlib import Path

import gymnasium

from varq_torch.config.settings import Id, ProblemSettings
from varq_torch.envs.factory import EnvKwargs, missing_env
from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.opening.discounting import GYMNASIUM_GAMMA, make_discounting
from varq_torch.envs.opening.gym_problem import open_gym_problem
from varq_torch.envs.opening.sources import make_factory
from varq_torch.envs.pool import EnvPool, EnvSource
from varq_torch.envs.problem import EnvProblem, ModelProblem, Problem
from varq_torch.envs.registry import TABULAR_GAMMA, TABULAR_HORIZON, TASKS
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.types import JsonObject
from varq_torch.tabular.domains import DOMAINS, make_domain
from varq_torch.tabular.files import read_csv, read_npz
from varq_torch.tabular.model import TabularMDP

__all__ = ["GYMNASIUM_GAMMA", "make_discounting", "make_matching_problem", "make_problem", "restore_pool"]

# A name with one of these endings is taken for a model's file, even if there is no such file.
_MODEL_SUFFIXES = (".csv", ".tsv", ".txt", ".npz", ".gz", ".xz", ".bz2")


def make_problem(settings: ProblemSettings, earlier: Problem | None = None, choices: bool = True) -> Problem:
    """Open the environment or the model that the settings name.

    Args:
        settings: They name it, and may give its arguments, its discount and its horizon.
        earlier: A problem whose horizon serves where neither the settings nor a time limit give one.
        choices: True if the discrete parts of a Dict or Tuple action have no order, and False if they are ranges of
            whole numbers. An `earlier` problem decides this itself.
    """
    env = settings.env
    path = _model_path(env)
    if settings.outcome is not None and (path is None or _is_npz(path)):
        raise InputError("--outcome is for a CSV file of several models.")

    if isinstance(env, TabularMDP):
        return _model_problem("model", env, settings, earlier)
    if isinstance(env, str) and env in DOMAINS:
        return _model_problem(env, make_domain(env), settings, earlier)
    if path is not None:
        return _model_problem(path.name, _read_model(path, settings), settings, earlier)

    if earlier:
        choices = earlier.interface.choices
    return open_gym_problem(settings, earlier, choices)


def make_matching_problem(
    problem: Problem,
    env: object,
    kwargs: EnvKwargs | None,
    *,
    max_envs: int | None = None,
    workers: int | None = None,
    start: Id | None = None,
    outcome: Id | None = None,
) -> Problem:
    """Open an environment for the policy of another `problem`, with that problem's discount and horizon.

    The policy plans for that horizon. Unless the user gave it, or it is a log's, episodes are played to their own end
    all the same. The keyword arguments are the settings of those names.
    """
    discounting = problem.discounting
    horizon: float | None = None
    if discounting.horizon is None:
        horizon = math.inf
    elif problem.horizon_given or problem.record:
        horizon = discounting.horizon

    settings = ProblemSettings(
        env=env,
        env_kwargs=kwargs,
        gamma=discounting.gamma,
        horizon=horizon,
        independent=bool(problem.pool and problem.pool.facts.independent),
        max_envs=max_envs,
        workers=workers,
        start=start,
        outcome=outcome,
    )
    opened = make_problem(settings, problem)
    if opened.discounting == discounting or not opened.pool:
        return opened

    pool = opened.pool
    pool.allow_steps(max(opened.discounting.steps, discounting.steps))
    why_no_model = "its time limit is not the run's horizon"
    problem = EnvProblem(opened.name, discounting, opened.interface, pool, why_no_model, horizon_given=False)
    return replace(problem, split=opened.split, periods=opened.periods)


def restore_pool(
    name: str,
    interface: Interface,
    horizon: int,
    *,
    max_envs: int | None,
    arguments: JsonObject | None,
    facts: EnvFacts,
    episodes_played: int,
) -> EnvPool:
    """Return the pool of a saved run, which is `available` only if its id is registered already.

    A `module:Id` never is. Making it would import the module, and opening a run runs no code that it merely names.
    """
    is_registered = name in TASKS or name == "trading" or name in gymnasium.registry
    if is_registered and arguments is not None:
        factory = make_factory(name, arguments, max_envs)
        source = EnvSource(name, arguments)
    else:
        factory = missing_env
        source = None
    return EnvPool(
        factory,
        interface,
        horizon,
        max_envs=max_envs,
        source=source,
        arguments=arguments,
        facts=facts,
        episodes_played=episodes_played,
    )


def _model_path(env: object) -> Path | None:
    """Return the path of a model's file, if that is what the user has named."""
    if isinstance(env, os.PathLike):
        return Path(env)
    if not isinstance(env, str) or env in DOMAINS:
        return None
    if Path(env).is_file() or env.lower().endswith(_MODEL_SUFFIXES):
        return Path(env)
    return None


def _is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def _read_model(path: Path, settings: ProblemSettings) -> TabularMDP:
    """Read a tabular model from a .npz file, or from any other as CSV."""
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if _is_npz(path):
        return read_npz(path)
    return read_csv(path, settings.outcome, settings.start)


def _model_problem(name: str, mdp: TabularMDP, settings: ProblemSettings, earlier: Problem | None) -> ModelProblem:
    """Return the problem of a tabular model that comes without an environment."""
    if settings.env_kwargs:
        raise InputError("--env-kwargs is for Gymnasium ids.")
    if settings.start is not None:
        mdp = mdp.starting_at(settings.start)

    horizon = TABULAR_HORIZON
    if earlier and earlier.discounting.horizon:
        horizon = earlier.discounting.horizon
    return ModelProblem.of(name, make_discounting(settings, TABULAR_GAMMA, horizon), mdp)
