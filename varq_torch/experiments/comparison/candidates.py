"""What is compared, and where: from what the user names to policies and environments."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from varq_torch.api.evaluator import Scenario
from varq_torch.api.load import load
from varq_torch.api.policies import is_hand_rule
from varq_torch.api.run import Run, agent_of
from varq_torch.config.keywords import is_own, several
from varq_torch.config.settings import CompareSettings
from varq_torch.evaluation.rivals.kinds import EXTERNAL_KINDS, is_external
from varq_torch.policies.policy import Policy
from varq_torch.support.errors import InputError
from varq_torch.support.numbers import in_full
from varq_torch.training.parts import Parts, imported, name_of
from varq_torch.training.storage.runs import read_plan

BASE = "base"


@dataclass(frozen=True)
class Candidate:
    name: str
    policy: Any  # a `Policy`, or one that is not ours; None for the hand rule, until the task is known
    run: Run | None = None


def entrants_of(given: Any, settings: CompareSettings) -> list[Candidate]:
    """Runs are opened, and give their policies at the level that is asked for."""
    if isinstance(given, Mapping):
        named = [(str(name), each) for name, each in given.items()]
    else:
        listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        named = [(_name(each), each) for each in listed]
    names = [name for name, _ in named]
    if not names or len(set(names)) < len(names):
        raise InputError(f"compare needs one or more policies, each with a name of its own; got {names}.")
    candidates = [_entrant(name, each, settings) for name, each in named]
    first = next((each for each in candidates if each.run), None)
    for limit in dict.fromkeys(several(settings.limit or ())):
        if not (first and first.run):
            raise InputError("--limit is for a run, and none is among the policies.")
        name = f"{first.name} within {in_full(limit)}"
        if name in names:
            raise InputError(f"The policy for --limit {in_full(limit)} is called {name}. Give the other another name.")
        candidates.append(Candidate(name, first.run.policy(settings.alpha, limit=limit)))
    return candidates


def _name(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return str(policy).rpartition(":")[2] if is_own(str(policy)) else Path(policy).name
    return policy.directory.name if isinstance(policy, Run) else name_of(getattr(policy, "function", policy))


def _entrant(name: str, given: Any, settings: CompareSettings) -> Candidate:
    if is_hand_rule(given):
        return Candidate(name, None)
    if isinstance(given, str) and is_own(given):
        given = imported("the policy", given)
    elif isinstance(given, str | os.PathLike):
        problem, recipe = read_plan(Path(given))
        env: dict[str, Any] = {"env": settings.env, "env_kwargs": settings.env_kwargs} if not problem.playable else {}
        given = load(given, **Parts.of(settings).used_by(recipe).given(), **env)
    if isinstance(given, Run):
        recipe = agent_of(given).recipe
        fixed = recipe.for_one_alpha or recipe.threshold is not None or recipe.limit is not None
        alpha = None if fixed or recipe.play.acting == "markov" or settings.alpha == recipe.alpha else settings.alpha
        return Candidate(name, given.policy(alpha), given)
    if not (isinstance(given, Policy) or is_external(given)):
        raise InputError(f"{name} must be a run or its folder, one of our policies, {EXTERNAL_KINDS}; got {given!r:.100}.")
    return Candidate(name, given)


def leader_of(candidates: list[Candidate]) -> Policy | None:
    """Return the policy that gives the defaults: the first run's, or else the first of ours."""
    return next(iter(_our_policies(candidates)), None)


def _our_policies(candidates: list[Candidate]) -> list[Policy]:
    """List the runs' policies, and then any others of ours."""
    runs_first = sorted(candidates, key=lambda each: not each.run)
    return [each.policy for each in runs_first if isinstance(each.policy, Policy)]


def home_of(candidates: list[Candidate], settings: CompareSettings) -> Scenario | None:
    """Return the environment that is given, or else that of the first run or policy that holds its own."""
    if settings.env is not None:
        return Scenario(settings.env, settings.env_kwargs)
    home = next(filter(None, map(Scenario.home_of, _our_policies(candidates))), None)
    return home and home.changed(settings.env_kwargs)


def places_of(home: Scenario | None, scenarios: Mapping[Any, Any] | None) -> dict[str, Scenario]:
    """A scenario that is a dictionary changes the arguments of the `home` environment."""
    places = {}
    for name, given in (scenarios or {BASE: {}}).items():
        if not isinstance(given, Mapping):
            places[str(name)] = Scenario(given)
        elif home is None:
            raise InputError("Say where to play: --env, or env= or scenarios= in Python. No run here holds its own.")
        else:
            places[str(name)] = home.changed(given)
    return places
