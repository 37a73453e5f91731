"""These functions work on a policy that has no run around it: they calibrate one, and restore one from a pickle.

A solved policy must not import torch, so the modules that need it are imported inside the functions.
"""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from varq_torch.api.evaluator import Evaluator, are_learned, compiled_values
from varq_torch.api.scenario import Scenario
from varq_torch.config.constants import Constants
from varq_torch.config.settings import Env, ProblemSettings
from varq_torch.envs.problem import MEASURING_STEPS, Problem
from varq_torch.evaluation.calibration.choice import CalibrationResult
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.exceptions import LimitWarning, SettingWarning
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import SolvedValues
from varq_torch.policies.policy import Policy
from varq_torch.policies.task import Origin
from varq_torch.support.errors import InputError, check_count, warn
from varq_torch.support.numbers import format_exact
from varq_torch.support.types import JsonObject
from varq_torch.tabular.q_values import QValues

if TYPE_CHECKING:
    from varq_torch.evaluation.calibration.calibrator import Calibrator
    from varq_torch.policies.learned import LearnedValues


def calibrate(
    policy: Policy,
    env: Env,
    *,
    episodes: int | None = None,
    seed: int = 0,
    env_kwargs: dict | None = None,
    horizon: int | None = None,
) -> Policy:
    """Return a copy of a policy with the first target and the acting rule that do best on simulated episodes.

    Learned values are never exact, and a target that is a little too high can cost much of the VaR.

    Args:
        policy: From `algorithm.policy()` or `run.policy()`. It is left as it is. A run's policy is calibrated
            with that run's constants, and one that keeps a limit is calibrated to it again.
        env: Anything that `train` takes as one.
        episodes: The most to play. By default 300,000 on a known model, and otherwise what 400,000 steps allow.
        seed: Seeds the episodes. They are never those that `evaluate` plays.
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
    if episodes:
        check_count("episodes", episodes, 0)
    if not are_learned(policy._player.values) or policy._task.origin == Origin.LOG:
        raise InputError(
            "A solved policy needs no calibration, and a log's gets it from a warm start in the environment."
        )

    settings = ProblemSettings.of(env=env, env_kwargs=env_kwargs, horizon=horizon, seed=seed)
    evaluator = Evaluator.of(policy, Scenario(env, env_kwargs), settings)
    policy = evaluator.policy
    if policy.first_target is None:  # A Markov policy has nothing to choose.
        return policy

    objective = evaluator.objective()
    budget = _calibration_budget(evaluator.problem, episodes)
    with evaluator.playing():
        calibrator = _make_calibrator(policy, evaluator.problem, budget, seed)
        result = calibrator.calibrate(objective)
    _warn_if_calibration_failed(result, objective)

    player = calibrator.player(result.choice)
    assert are_learned(player.values)
    player.values.frozen = False  # The user may go on training the Q-function.
    notes = policy._notes.copy()
    notes["measured"] = None  # Any earlier measurement was of another policy.
    provenance = policy._provenance
    periods = evaluator.problem.periods
    if periods:
        used_days = (*provenance.used_days, asdict(periods.calibration))
        provenance = replace(provenance, split=periods.split, used_days=used_days)
    return policy._replace(player=player, notes=notes, provenance=provenance)


def _calibration_budget(problem: Problem, episodes: int | None) -> Budget:
    """Return a budget of so many episodes, or else the default one, which in an environment also caps the steps."""
    if episodes is not None:
        return Budget(episodes)
    max_steps = MEASURING_STEPS if problem.model is None else None
    return Budget(problem.calibration_episodes(), max_steps)


def _make_calibrator(policy: Policy, problem: Problem, budget: Budget, seed: int) -> Calibrator:
    """Return a calibrator that chooses among the policy's candidate acting rules, with its run's constants."""
    from varq_torch.evaluation.calibration.calibrator import Calibrator
    from varq_torch.policies.builtin_rules import make_rule, rule_name

    values = policy._player.values
    assert are_learned(values)
    rules = {rule_name(rule): rule for rule in policy._candidate_rules}

    def values_under(name: str) -> LearnedValues:
        rule = make_rule(rules.get(name, name))  # The search for a limit also tries built-in rules of its own.
        return type(values)(values.chooser.replace(rule=rule), frozen=True)

    provenance = policy._provenance
    return Calibrator(
        problem=problem,
        starts=problem.starts(seed),
        values=values_under,
        rule_names=tuple(rules),
        budget=budget,
        searches=provenance.searches,
        reset=policy._player.reset,
        seed=seed,
        constants=Constants.of({"calibration": provenance.calibration_constants}).calibration,
    )


def _warn_if_calibration_failed(result: CalibrationResult, objective: Objective) -> None:
    """Warn if the budget was too small to calibrate on, or if no policy was shown to keep the objective's limit."""
    if not result.episodes:
        warn(
            f"Too few episodes fall below α = {objective.alpha:g} to calibrate on, so the predicted target stays. "
            "Give more.",
            SettingWarning,
        )
    if objective.limit is not None and not result.within_limit:
        warn(
            f"No policy that was tried keeps the limit of {format_exact(objective.limit)} with 95% confidence. This is "
            f"the one with the best {objective.label}.",
            LimitWarning,
        )


def unpickled(data: JsonObject) -> Policy:
    """Restore a pickled policy, with what the package `policies` cannot import: a solver's Q-values, and kernels."""
    policy = Policy._from_saved(data)
    saved_values = data["player"]["values"]
    values = policy._player.values

    if saved_values.get("q_values"):
        assert isinstance(values, SolvedValues)
        q_values = QValues.from_dict(saved_values["q_values"], values.layers)
        policy._player = replace(policy._player, values=replace(values, q_values=q_values))
    elif saved_values.get("compiled"):
        assert are_learned(values)
        policy._player = replace(policy._player, values=compiled_values(values, values.chooser.task))
    return policy
