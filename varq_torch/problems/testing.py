"""The environment in which a policy is measured, where that is not the one it learned in."""

from dataclasses import replace
from typing import Any

import numpy as np

from varq_torch.problems.base import Problem
from varq_torch.problems.make import make_alike
from varq_torch.spaces.observations import layout, space_to_json
from varq_torch.support.errors import InputError


def with_test(
    problem: Problem, env: Any, arguments: dict | None, max_envs: int | None = None, workers: int | None = None
) -> Problem:
    """Without an `env`, the `arguments` change those of the problem's own. With neither, nothing changes."""
    if env is None and arguments is None:
        return problem
    if env is None:
        if not (problem.copies and problem.copies.arguments is not None):
            raise InputError("test_env_kwargs needs test_env.")
        env, arguments = problem.name, problem.copies.arguments | (arguments or {})
    elif (
        arguments is None and problem.test and problem.test.copies and isinstance(env, str) and env == problem.test.name
    ):
        arguments = problem.test.copies.arguments
    try:
        test = make_alike(problem, env, arguments, max_envs=max_envs, workers=workers)
    except InputError as error:
        raise InputError(f"The test environment: {error}") from None
    if problem.record:  # its policy is translated to the environment's terms
        return replace(problem, test=test)
    own, other = problem.interface, test.interface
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
    if test.copies and problem.copies:
        test.copies.known_loss, test.copies.length = problem.copies.known_loss, problem.copies.length
    return replace(problem, test=test)
