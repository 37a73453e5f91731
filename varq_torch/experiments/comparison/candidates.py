"""This module turns what the user passes to `compare` into policies and scenarios."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from varq_torch.api.hand_rules import is_hand_rule, make_hand_rule
from varq_torch.api.load import load
from varq_torch.api.run import Run, agent_of
from varq_torch.api.scenario import Scenario
from varq_torch.config.keywords import as_tuple, is_custom
from varq_torch.config.settings import CompareSettings, Env
from varq_torch.evaluation.rivals.base import UserPolicy
from varq_torch.evaluation.rivals.kinds import EXTERNAL_KINDS, is_external
from varq_torch.experiments.display import unique
from varq_torch.policies.policy import Policy
from varq_torch.support.errors import InputError
from varq_torch.support.importing import import_object
from varq_torch.support.numbers import format_exact
from varq_torch.support.types import JsonObject
from varq_torch.training.parts import Parts, name_of
from varq_torch.training.storage.runs import read_plan

# If the user gives no scenarios, the only one has this name.
DEFAULT_SCENARIO = "base"


@dataclass(frozen=True)
class Candidate:
    """A candidate is one of the policies that are compared.

    Attributes:
        name: What the results call it.
        policy: A `Policy` or an external one. It is None for the hand rule, until `with_hand_rules` has made that.
        run: The run, if the user passed one or its folder.
    """

    name: str
    policy: Policy | UserPolicy | None
    run: Run | None = None


def make_candidates(policies: object, settings: CompareSettings) -> list[Candidate]:
    """Return a candidate for each policy that was passed, and then one for each of the settings' limits."""
    named = _with_names(policies)
    names = [name for name, _ in named]
    if not names or len(set(names)) < len(names):
        raise InputError(f"compare needs one or more policies, each with a name of its own; got {names}.")
    candidates = [_make_candidate(name, policy, settings) for name, policy in named]

    first = first_with_a_run(candidates)
    limits = as_tuple(settings.limit) if settings.limit else ()
    for limit in unique(limits):
        if first is None or first.run is None:
            raise InputError("--limit is for a run, and none is among the policies.")
        name = f"{first.name} within {format_exact(limit)}"
        if name in names:
            raise InputError(
                f"The policy for --limit {format_exact(limit)} is called {name}. Give the other another name."
            )
        candidates.append(Candidate(name, first.run.policy(settings.alpha, limit=limit)))
    return candidates


def _with_names(policies: object) -> list[tuple[str, object]]:
    """Pair each policy with its name. The user may pass a dictionary of them, a list, or just one."""
    if isinstance(policies, Mapping):
        return [(str(name), policy) for name, policy in policies.items()]
    if isinstance(policies, Sequence) and not isinstance(policies, str):
        return [(_default_name(policy), policy) for policy in policies]
    return [(_default_name(policies), policies)]


def _default_name(policy: object) -> str:
    """Name a run after its folder, and any other policy after its function or class."""
    if isinstance(policy, str | os.PathLike):
        if is_custom(str(policy)):  # It is FILE.py:function.
            return str(policy).rpartition(":")[2]
        return Path(policy).name
    if isinstance(policy, Run):
        return policy.directory.name
    return function_name(policy)


def function_name(policy: object) -> str:
    """Return the name of a policy's function or class. A `batched` one goes by the function that it wraps."""
    return name_of(getattr(policy, "function", policy))


def _make_candidate(name: str, given: object, settings: CompareSettings) -> Candidate:
    """Return the candidate for one policy, which may have to be imported from a file or loaded from a folder."""
    if is_hand_rule(given):
        return Candidate(name, policy=None)

    if isinstance(given, str) and is_custom(given):
        given = import_object("the policy", given)
    elif isinstance(given, str | os.PathLike):
        given = _load_run(given, settings)

    if isinstance(given, Run):
        return Candidate(name, _policy_at_level(given, settings.alpha), run=given)
    if isinstance(given, Policy) or is_external(given):
        return Candidate(name, given)
    raise InputError(f"{name} must be a run or its folder, one of our policies, {EXTERNAL_KINDS}; got {given!r:.100}.")


def _load_run(folder: str | os.PathLike[str], settings: CompareSettings) -> Run:
    """Load a run with the user's parts. It gets the settings' environment only if it cannot make its own."""
    problem, recipe = read_plan(Path(folder))
    keywords = Parts.of(settings).used_by(recipe).given()
    if not problem.playable:
        keywords["env"] = settings.env
        keywords["env_kwargs"] = settings.env_kwargs
    return load(folder, **keywords)


def _policy_at_level(run: Run, alpha: float | None) -> Policy:
    """Return the run's policy for the level `alpha`, or its own policy if that cannot be moved to another level."""
    recipe = agent_of(run).recipe
    has_fixed_objective = recipe.for_one_alpha or recipe.threshold is not None or recipe.limit is not None
    if has_fixed_objective or recipe.evaluation.acting == "markov" or alpha == recipe.alpha:
        return run.policy()
    return run.policy(alpha)


def first_with_a_run(candidates: Sequence[Candidate]) -> Candidate | None:
    """Return the first candidate that was passed as a run, if there is one."""
    for candidate in candidates:
        if candidate.run is not None:
            return candidate
    return None


def reference_policy(candidates: Sequence[Candidate]) -> Policy | None:
    """Return the policy that gives the defaults, such as α and γ: the first run's, or else the first `Policy`."""
    policies = _library_policies(candidates)
    return policies[0] if policies else None


def _library_policies(candidates: Sequence[Candidate]) -> list[Policy]:
    """List the runs' policies, and then any others that are a `Policy`."""
    runs_first = sorted(candidates, key=lambda candidate: candidate.run is None)
    return [candidate.policy for candidate in runs_first if isinstance(candidate.policy, Policy)]


def base_scenario(candidates: Sequence[Candidate], settings: CompareSettings) -> Scenario | None:
    """Return the environment that the settings give, or else that of the first run or policy that holds its own."""
    if settings.env is not None:
        return Scenario(settings.env, settings.env_kwargs)
    for policy in _library_policies(candidates):
        scenario = Scenario.from_policy(policy)
        if scenario is not None:
            return scenario.with_arguments(settings.env_kwargs)
    return None


def make_scenarios(base: Scenario | None, given: Mapping[str, Env | JsonObject] | None) -> dict[str, Scenario]:
    """Return the scenarios by name. Each is given as an environment, or as changes to the arguments of the `base`."""
    if not given:
        given = {DEFAULT_SCENARIO: {}}

    scenarios = {}
    for name, env_or_changes in given.items():
        if not isinstance(env_or_changes, Mapping):
            scenarios[str(name)] = Scenario(env_or_changes)
        elif base is None:
            raise InputError("Say where to play: --env, or env= or scenarios= in Python. No run here holds its own.")
        else:
            scenarios[str(name)] = base.with_arguments(env_or_changes)
    return scenarios


def with_hand_rules(candidates: Sequence[Candidate], scenario: Scenario) -> list[Candidate]:
    """Return the candidates, with the hand rule of this scenario's task for each that was given as "rule"."""
    if scenario.training_task is None:
        env = scenario.env
        arguments = scenario.arguments
    else:
        env, arguments = scenario.training_task

    completed = []
    for candidate in candidates:
        if candidate.policy is None:
            candidate = replace(candidate, policy=make_hand_rule(env, arguments))
        completed.append(candidate)
    return completed
