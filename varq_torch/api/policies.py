"""Calibrating and measuring a policy by itself, such as one from a user's own loop."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.config.recipe import Acting
from varq_torch.config.settings import EvaluateSettings, ProblemSettings
from varq_torch.envs.instance import opened
from varq_torch.envs.make import make_alike, make_problem, maker
from varq_torch.envs.problem import MEASURING_STEPS, EnvProblem, Problem
from varq_torch.envs.registry import TASKS
from varq_torch.evaluation import calibration
from varq_torch.evaluation.outsider import Batched, Outsider, playing_as_given
from varq_torch.evaluation.report import Report, measure
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.evaluation.translated import Translated
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.policies.policy import Policy
from varq_torch.policies.saving import restored
from varq_torch.spaces.observations import UNKNOWN, layout, space_to_json
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, check_count, warn
from varq_torch.support.returns import Discounting
from varq_torch.tabular.q_values import QValues

_FOR_A_POLICY = ("env", "env_kwargs", "alpha", "episodes", "seed", "horizon", "gamma", "max_envs", "workers")


def calibrate(
    policy: Policy,
    env: Any,
    *,
    episodes: int | None = None,
    seed: int = 0,
    env_kwargs: dict | None = None,
    horizon: int | None = None,
) -> Policy:
    """A policy like this one, with the first target and the acting rule that do best on simulated episodes.

    Learned values are never exact, and a target that is a little too high can cost much of the VaR.

    Args:
        policy: From `algorithm.policy()` or `run.policy()`. It is left as it is.
        env: Anything that `train` takes as one.
        episodes: The most to play. By default 300,000 on a known model, and otherwise what 400,000 steps allow.
        seed: Seeds them. They are never those that `evaluate` plays.
        env_kwargs: Arguments for `env`.
        horizon: The steps in an episode, if the policy does not know them and the environment has no end.
    Examples:
        >>> import varq_torch
        >>> run = varq_torch.train("riverswim", horizon=3, gamma=1, steps=50, episodes=0, calibration=0)
        >>> policy = varq_torch.calibrate(run.policy(), "riverswim", episodes=2000)
        >>> varq_torch.evaluate(policy, env="riverswim", episodes=100).var
        15.0
    """
    if not isinstance(policy, Policy):
        raise InputError(f"calibrate takes a policy, such as run.policy() or algorithm.policy(); got {policy!r:.100}.")
    check_count("episodes", episodes or 0, 0)
    if not hasattr(policy._player.values, "chooser") or policy._task.origin == "log":
        raise InputError(
            "A solved policy needs no calibration, and a log's gets it from a warm start in the environment."
        )
    problem, policy = _in_environment(
        policy, ProblemSettings.of(env=env, env_kwargs=env_kwargs, horizon=horizon, seed=seed)
    )
    if policy._goal.limit is not None:
        raise InputError("A policy that keeps a limit is calibrated by its run: evaluate(run, limit=..., env=...).")
    if policy.first_target is None:  # a Markov policy has nothing to choose
        return policy
    from varq_torch.policies.rules import name_of  # solving must not import torch

    player, goal, risk = policy._player, policy._goal, _risk_of(policy)
    own: Any = player.values
    names = list(map(name_of, goal.rules))
    values = {name: _values_like(own, rule=rule) for name, rule in zip(names, goal.rules, strict=True)}
    budget = problem.calibration_episodes() if episodes is None else episodes
    steps = None if problem.model or episodes is not None else MEASURING_STEPS
    for each in values.values():
        each.frozen = True
    with problem.playing():
        forecast = risk.forecast(values[names[0]], problem.starts(seed))
        chosen = calibration.Calibrated(calibration.predicted_aims(names, forecast, risk.alpha)[0])
        if calibration.is_enough(budget, risk.alpha, names):
            chosen = calibration.calibrate(
                problem,
                lambda aim: replace(player, values=values[aim.way].priced(aim.price), first_target=aim.target),
                risk,
                forecast,
                Acting("auto", tuple(names), "carry", budget, steps, 0),
                seed,
                mildest=own.grid.tail is not None,
            )
    if not chosen.episodes:
        warn(
            f"Too few episodes fall below α = {risk.alpha:g} to calibrate on, so the predicted target stays. Give more."
        )
    way, target, price = chosen.aim
    values[way].frozen = False
    return Policy(
        policy._task,
        replace(player, values=values[way].priced(price), first_target=target),
        replace(goal, notes=goal.notes | {"measured": None}),
    )


def measure_policy(policy: Any, asked: EvaluateSettings) -> Report:
    """The policy as it stands, on fresh episodes. Another `alpha` changes only the level of the figures."""
    given = asked.given()
    if idle := [name for name in given if name not in _FOR_A_POLICY]:
        raise InputError(f"{idle[0]} is for measuring a run. A policy takes {', '.join(_FOR_A_POLICY)}.")
    if asked.env is None:
        raise InputError("A policy holds no environment. Pass the one to measure it in, as env=.")
    settings = ProblemSettings.of(**{name: value for name, value in given.items() if name != "alpha"})
    problem, player, risk = entered(policy, settings, asked.alpha)
    count = settings.episodes
    if count is None:
        count = max(problem.measured_episodes(), enough_episodes(risk.alpha))
    own: Any = player.values
    predicted = None
    with playing(problem, player):
        if isinstance(policy, Policy) and hasattr(own, "chooser"):
            predicted = risk.forecast(own, problem.starts(settings.seed)).value
        optima = [risk.optimum(problem)] if problem.model else []
        return Report(**measure(problem, player, risk, predicted, count, settings.seed, optima)[0])


def is_hand_rule(policy: Any) -> bool:
    return isinstance(policy, str) and policy == "rule" and not Path(policy).is_dir()


def hand_rule(env: Any, arguments: dict[str, Any] | None) -> Batched:
    """That of a built-in task with these arguments, unaware of any other scenario's stress."""
    name = env.removeprefix("varq_torch/").removesuffix("-v0") if isinstance(env, str) else None
    if name not in (*TASKS, "trading"):
        raise InputError(
            f'"rule" is the hand rule of a built-in task: {", ".join(TASKS)} or trading. For any other, pass a '
            "function of your own, or FILE.py:function."
        )
    with opened(maker(name, arguments or {}, None)) as task:
        return Batched(task.unwrapped.hand_rule)


def entered(
    policy: Any, settings: ProblemSettings, alpha: float | None, like: Problem | None = None
) -> tuple[Problem, Player, Risk]:
    """Any policy in an environment: the problem, what plays it, and what it is judged by.

    One that is not ours is played with the discount and the horizon of the problem that it is to be `like`, if any.
    """
    if not isinstance(policy, Policy):
        own = replace(settings, workers=None)  # it is shown the observations themselves
        problem = make_alike(like, own.env, own.env_kwargs, max_envs=own.max_envs) if like else make_problem(own)
        return problem, Outsider(policy, problem.interface), make_risk("var", alpha or settings.alpha)
    problem, policy = _in_environment(policy, settings)
    player = policy._player
    if hasattr(player.values, "chooser"):
        player = replace(player, values=_values_like(player.values))
        player.values.frozen = True
    if policy._task.origin == "log":
        player = replace(player, values=Translated(player.values, policy._task, problem))
    return problem, player, _risk_of(policy, alpha)


@contextmanager
def playing(problem: Problem, player: Player) -> Iterator[None]:
    with problem.playing(), playing_as_given(problem.interface) if isinstance(player, Outsider) else nullcontext():
        yield


def unpickled(data: dict[str, Any]) -> Policy:
    policy = restored(data)
    if q_values := data["player"]["values"].get("q_values"):
        solved = policy._player.values
        assert isinstance(solved, SolvedValues)
        solved = replace(solved, q_values=QValues.restored(q_values, solved.layers))
        policy._player = replace(policy._player, values=solved)
    if data["player"]["values"].get("compiled"):
        policy._player = replace(policy._player, values=_values_like(policy._player.values, compiled=True))
    return policy


def _risk_of(policy: Policy, alpha: float | None = None) -> Risk:
    goal = policy._goal
    return make_risk(goal.risk, alpha or goal.alpha, goal.mean_weight, goal.threshold, goal.limit)


def _values_like(values: Any, compiled: bool = False, **changes: Any) -> Any:
    from varq_torch.training.learner import load_kernels  # a solved policy must not import torch

    kernels = load_kernels() if compiled else None
    return (kernels.FastValues if kernels else type(values))(values.chooser.changed(**changes))


def _in_environment(policy: Policy, settings: ProblemSettings) -> tuple[Problem, Policy]:
    """The problem in which a policy is played, and the policy. One from a user's loop now learns what its task is."""
    task, player = policy._task, policy._player
    if settings.gamma not in (None, task.gamma):
        raise InputError(f"The policy is for gamma {task.gamma:g}, and cannot be measured with {settings.gamma:g}.")
    if settings.horizon not in (None, task.horizon) and (task.horizon or task.origin != "loop"):
        raise InputError(f"The policy plans for a horizon of {task.horizon}, and not for {settings.horizon:g}.")
    if task.origin == "loop" and task.horizon is None:
        problem = make_problem(replace(settings, gamma=task.gamma), choices=task.interface.choices)
    else:
        given = settings.horizon is not None or (task.horizon_given and task.origin != "loop")
        planned = EnvProblem("", Discounting(task.gamma, task.horizon), task.interface, None, horizon_given=given)  # type: ignore[arg-type]
        choices = {"max_envs": settings.max_envs, "workers": settings.workers}
        problem = make_alike(planned, settings.env, settings.env_kwargs, **choices)
    own, real = task.interface, problem.interface
    if task.origin == "log":
        return problem, policy
    real.offset = own.offset
    values: Any = player.values
    seen = values.chooser.q.spaces_expected()[0] if task.origin == "loop" else own.observation_space
    if seen != UNKNOWN and layout(seen) != layout(real.observation_space):
        raise InputError(f"The policy's observations are {seen}, and env has {real.observation_space}.")
    if task.origin != "loop":
        if space_to_json(own.action_space) != space_to_json(real.action_space):
            raise InputError(f"The policy's actions are {own.action_space}, and env has {real.action_space}.")
        if task.valid is not None and not np.array_equal(task.state_names, problem.state_names()):  # type: ignore[arg-type]
            raise InputError("env must have the same ids of states as the policy's model.")
        return problem, policy
    from varq_torch.policies.learned import check_fits

    check_fits(values.chooser.q, real)
    info = problem.info
    return problem, Policy(info, replace(player, values=_values_like(values, True, task=info)), policy._goal)
