"""Calibrating and measuring a policy by itself, such as one from a user's own loop."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from varq_torch.api.evaluator import Evaluator, Scenario, values_like
from varq_torch.config.constants import Constants
from varq_torch.config.settings import EvaluateSettings, ProblemSettings
from varq_torch.envs.instance import opened
from varq_torch.envs.make import maker
from varq_torch.envs.problem import MEASURING_STEPS
from varq_torch.envs.registry import TASKS, task_named
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.evaluation.report import Report
from varq_torch.evaluation.rivals.batches import Batched
from varq_torch.policies.player import SolvedValues
from varq_torch.policies.policy import Policy
from varq_torch.policies.saving import restored
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, check_count, warn
from varq_torch.support.numbers import in_full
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
        policy: From `algorithm.policy()` or `run.policy()`. It is left as it is. A run's policy is calibrated
            with that run's constants, and one that keeps a limit is calibrated to it again.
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
    from varq_torch.evaluation.calibration.calibrator import Calibrator  # solving must not import torch
    from varq_torch.policies.rules import name_of, rule_of

    settings = ProblemSettings.of(env=env, env_kwargs=env_kwargs, horizon=horizon, seed=seed)
    entry = Evaluator.of(policy, Scenario(env, env_kwargs), settings)
    policy = entry.policy
    if policy.first_target is None:  # a Markov policy has nothing to choose
        return policy
    problem = entry.problem
    risk = entry.risk(None)
    own: Any = policy._player.values
    rules = {name_of(rule): rule for rule in policy._goal.rules}

    def values(way: str) -> Any:
        rule = rules.get(way, way)  # a limit tries rules of its own
        return type(own)(own.chooser.changed(rule=rule_of(rule)), frozen=True)

    budget = Budget(episodes or 0)
    if episodes is None:
        budget = Budget(problem.calibration_episodes(), None if problem.model else MEASURING_STEPS)
    known = entry.provenance
    constants = Constants.of({"calibration": known.calibration_constants}).calibration
    with entry.playing():
        starts = problem.starts(seed)
        reset = policy._player.reset
        calibrator = Calibrator(problem, starts, values, tuple(rules), budget, known.searches, reset, seed, constants)
        chosen = calibrator.calibrated(risk)
    if not chosen.episodes:
        warn(
            f"Too few episodes fall below α = {risk.alpha:g} to calibrate on, so the predicted target stays. Give more."
        )
    if risk.limit is not None and not chosen.within_limit:
        warn(
            f"No policy that was tried keeps the limit of {in_full(risk.limit)} with 95% confidence. This is the one "
            f"with the best {risk.label}."
        )
    player = calibrator.player(chosen.aim)
    player.values.frozen = False  # type: ignore[attr-defined]
    return Policy(policy._task, player, replace(policy._goal, notes=policy._goal.notes | {"measured": None}))


def measure_policy(policy: Any, asked: EvaluateSettings) -> Report:
    """The policy as it stands, on fresh episodes. Another `alpha` changes only the level of the figures."""
    given = asked.given()
    if idle := [name for name in given if name not in _FOR_A_POLICY]:
        raise InputError(f"{idle[0]} is for measuring a run. A policy takes {', '.join(_FOR_A_POLICY)}.")
    if asked.env is not None:
        place = Scenario(asked.env, asked.env_kwargs)
    elif home := Scenario.home_of(policy):
        place = home.changed(asked.env_kwargs)
    else:
        raise InputError("This policy holds no environment. Pass the one to measure it in, as env=.")
    settings = ProblemSettings.of(**{name: value for name, value in given.items() if name != "alpha"})
    entry = Evaluator.of(policy, place, settings)
    problem = entry.problem
    risk = entry.risk(asked.alpha)
    count = settings.episodes
    if count is None:
        count = max(problem.measured_episodes(), enough_episodes(risk.alpha))
    player = entry.player()
    values: Any = player.values
    predicted = None
    if hasattr(values, "chooser"):
        apart = replace(entry, problem=problem.twin())  # so that the measured episodes are the first that it plays
        with apart.playing():
            predicted = risk.forecast(values, apart.problem.starts(settings.seed)).value
    optimum = risk.optimum(problem) if problem.model else None
    return Report(**entry.measure(player, risk, count, settings.seed, predicted, optimum).figures)


def is_hand_rule(policy: Any) -> bool:
    return isinstance(policy, str) and policy == "rule" and not Path(policy).is_dir()


def hand_rule(env: Any, arguments: dict[str, Any] | None) -> Batched:
    """That of a built-in task with these arguments, unaware of any other scenario's stress."""
    name = task_named(env)
    if name is None or name not in (*TASKS, "trading"):
        raise InputError(
            f'"rule" is the hand rule of a built-in task: {", ".join(TASKS)} or trading. For any other, pass a '
            "function of your own, or FILE.py:function."
        )
    with opened(maker(name, arguments or {}, None)) as task:
        return Batched(task.unwrapped.hand_rule)


def unpickled(data: dict[str, Any]) -> Policy:
    policy = restored(data)
    if q_values := data["player"]["values"].get("q_values"):
        solved = policy._player.values
        assert isinstance(solved, SolvedValues)
        solved = replace(solved, q_values=QValues.restored(q_values, solved.layers))
        policy._player = replace(policy._player, values=solved)
    if data["player"]["values"].get("compiled"):
        policy._player = replace(policy._player, values=values_like(policy._player.values, compiled=True))
    return policy
