"""These functions rebuild the parts that an old pickled `Run` and `Solution` share. They import no torch.

An argument called `old` has the attributes of release 0.4, whatever its class.
"""

from dataclasses import fields, replace
from typing import Any

from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.pool import EnvPool, EnvSource
from varq_torch.envs.problem import EnvProblem, ModelProblem, Problem
from varq_torch.policies.objectives import Objective, make_objective
from varq_torch.spaces.interface import Interface


def same_fields(old: Any, cls: type) -> dict[str, Any]:
    """Return those attributes of an old object that are fields of the dataclass `cls` too."""
    return {field.name: vars(old)[field.name] for field in fields(cls) if field.name in vars(old)}


def upgrade_objective(old: Any) -> Objective:
    """Return the objective for an old `VaR`, `CVaR` or `Chance`."""
    risk = "cvar" if type(old).__name__ == "CVaR" else "var"
    return make_objective(risk, old.alpha, old.mean_weight, getattr(old, "threshold", None), old.limit)


def upgrade_env_problem(old: Any) -> Problem:
    """Return the problem for an old `EnvProblem` or `ModelProblem`."""
    cls = ModelProblem if isinstance(old, ModelProblem) else EnvProblem
    return cls(**upgrade_problem_fields(old, cls))


def upgrade_problem_fields(old: Any, cls: type) -> dict[str, Any]:
    """Return the arguments for the problem class `cls`, with the fields that all problems have brought up to date."""
    values = same_fields(old, cls)
    interface = _upgrade_interface(old.interface)
    values["interface"] = interface
    values["pool"] = _upgrade_pool(old.copies, interface, old.name) if old.copies else None
    values["test"] = upgrade_env_problem(old.test) if old.test else None
    return values


def _upgrade_interface(old: Any) -> Interface:
    """Return the interface without what it had cached."""
    interface = Interface(**same_fields(old, Interface), needs_coercion=old.untidy)
    if interface.features:
        interface.features = replace(interface.features)
    return interface


def _upgrade_pool(old: Any, interface: Interface, name: str) -> EnvPool:
    """Return the pool for an old `Copies`, whose attributes had the names that the facts have in run.json."""
    source = None if old.arguments is None else EnvSource(name, old.arguments)
    return EnvPool(
        old.make,
        interface,
        old.horizon,
        old.most,
        source=source,
        arguments=old.arguments,
        facts=EnvFacts.from_dict(vars(old)),
        episodes_played=old.meter.episodes,
    )
