"""A test environment is one in which policies are measured, and which training and calibration never see."""

from dataclasses import replace

import numpy as np

from varq_torch.envs.factory import EnvKwargs
from varq_torch.envs.make import make_matching_problem
from varq_torch.envs.pool import EnvSource
from varq_torch.envs.problem import Problem
from varq_torch.spaces.structure import layout, space_to_json
from varq_torch.support.errors import InputError


def with_test_env(
    problem: Problem, env: object, kwargs: EnvKwargs | None, max_envs: int | None = None, workers: int | None = None
) -> Problem:
    """Return the problem with a test environment, in which its policies are then measured.

    Without an `env`, the `kwargs` change those of the problem's own environment. With neither, nothing changes.
    """
    if env is None and kwargs is None:
        return problem

    source = _test_source(problem, env, kwargs)
    try:
        test = make_matching_problem(problem, source.env, source.kwargs, max_envs=max_envs, workers=workers)
    except InputError as error:
        raise InputError(f"The test environment: {error}") from None

    if problem.record:  # A policy from a log is translated to the environment's terms, so the spaces may differ.
        return replace(problem, test=test)

    _check_same_spaces(problem, test)
    test.interface.offset = problem.interface.offset
    if test.pool and problem.pool:
        test.pool.expect_length(problem.pool.facts.mean_length)
    return replace(problem, test=test)


def _test_source(problem: Problem, env: object, kwargs: EnvKwargs | None) -> EnvSource:
    """Return the test environment and its arguments, taking from the problem what the user has left out."""
    if env is None:
        training = _training_source(problem)
        return EnvSource(training.env, {**(training.kwargs or {}), **(kwargs or {})})

    saved_test = problem.test
    if kwargs is None and saved_test and saved_test.pool and isinstance(env, str) and env == saved_test.name:
        return EnvSource(env, saved_test.pool.arguments)
    return EnvSource(env, kwargs)


def _training_source(problem: Problem) -> EnvSource:
    """Return the problem's own environment and its arguments, or raise an error if it cannot be opened again."""
    pool = problem.pool
    if pool and pool.available:
        return pool.source
    if pool and pool.arguments is not None:
        return EnvSource(problem.name, pool.arguments)
    raise InputError("test_env_kwargs needs test_env.")


def _check_same_spaces(problem: Problem, test: Problem) -> None:
    """Raise an error unless the problem's policy can read the test's observations and play its actions."""
    observations = problem.interface.observation_space
    test_observations = test.interface.observation_space
    if layout(observations) != layout(test_observations):
        raise InputError(f"The run's observations are {observations}, and the test environment's {test_observations}.")

    actions = problem.interface.action_space
    test_actions = test.interface.action_space
    if space_to_json(actions) != space_to_json(test_actions):
        raise InputError(f"The run's actions are {actions}, and the test environment's {test_actions}.")

    if problem.tabular and not _have_same_ids(problem, test):
        raise InputError("The test environment must have the same ids of states and actions as the run's.")


def _have_same_ids(problem: Problem, test: Problem) -> bool:
    if not np.array_equal(problem.state_names(), test.state_names()):
        return False
    return np.array_equal(problem.action_names(), test.action_names())
