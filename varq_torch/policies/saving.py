"""A policy as plain data, which is how it is pickled. It names no class of ours, so moving code cannot break it.

docs/reference/run-format.md describes it. Only the user's own objects are left to pickle itself.
"""

import copy
from dataclasses import fields
from typing import Any

from varq_torch.policies.player import Player, SolvedValues, StepFunctions
from varq_torch.policies.policy import Goal, Policy
from varq_torch.policies.provenance import Provenance
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import space_from_json, space_to_json
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Grid

VERSION = 3
_EPISODE = ("_episodes", "_steps_left", "_target", "_action", "_expects_mask", "_seen")


def described(policy: Policy) -> dict[str, Any]:
    task = policy._task
    player = policy._player
    goal = policy._goal
    own = {
        "interface": task.interface.to_json(),
        "origin": str(task.origin),
        "support": task.support and _module_data(task.support),
    }
    provenance = goal.provenance.described()
    return {
        "version": VERSION,
        "task": {field.name: getattr(task, field.name) for field in fields(task)} | own,
        "player": vars(player) | {"values": _values_data(player.values)},
        "goal": vars(goal) | {"rules": [rule.described() for rule in goal.rules], "provenance": provenance},
        "episode": {name.lstrip("_"): getattr(policy, name) for name in _EPISODE},
    }


def restored(data: dict[str, Any]) -> Policy:
    if data["version"] > VERSION:
        raise InputError(
            f"This policy has version {data['version']}, and this release reads up to {VERSION}. Upgrade it."
        )
    support = data["task"]["support"]
    own = {"interface": Interface.from_json(data["task"]["interface"]), "support": support and _module(support)}
    task = TaskInfo(**data["task"] | own)
    player = Player(**data["player"] | {"values": _values(data["player"]["values"], task)})
    goal = data["goal"] | {"rules": tuple(map(_rule, data["goal"]["rules"]))}
    goal["provenance"] = Provenance(**goal.get("provenance", {}))
    notes = goal.get("notes", {})
    if data["version"] < 3 and notes.get("measured") and not isinstance(player.values, SolvedValues):
        from varq_torch.nn.base import state_digest

        learned: Any = player.values
        goal["notes"] = notes | {"measured_weights": state_digest(learned.chooser.q)}
    policy = Policy(task, player, Goal(**goal))
    vars(policy).update({name: data["episode"].get(name.lstrip("_")) for name in _EPISODE})
    return policy


def _values_data(values: Any) -> dict[str, Any]:
    if isinstance(values, SolvedValues):
        q_values = values.q_values and values.q_values.described()
        return {"layers": [vars(layer) for layer in values.layers], "q_values": q_values}
    chooser = values.chooser
    grid = {"cells": chooser.grid.cells, "form": chooser.grid.form, "tail": chooser.grid.tail}
    own = {"q": _module_data(chooser.q), "grid": grid, "rule": chooser.rule.described()}
    return own | {"first_costs": chooser.first_costs, "ladder": chooser.ladder, "compiled": values.compiled}


def _values(data: dict[str, Any], task: TaskInfo) -> Any:
    if "layers" in data:
        return SolvedValues([StepFunctions(**layer) for layer in data["layers"]])
    from varq_torch.policies.learned import Chooser, LearnedValues, ProposingChooser

    kind = ProposingChooser if task.interface.actions.width else Chooser
    parts = _module(data["q"]), Grid(**data["grid"]), task, _rule(data["rule"]), data["first_costs"], data["ladder"]
    return LearnedValues(kind(*parts))


def _rule(data: Any) -> Any:
    from varq_torch.policies.rules import rule_of

    return rule_of(data)


def _module_data(module: Any) -> Any:
    """A built-in module as its kind, its arguments and its state. A user's own or changed one stays as it is."""
    from varq_torch.nn import BUILT_IN
    from varq_torch.nn.base import built_from

    kind = next((name for name, each in BUILT_IN.items() if type(module) is each), None)
    arguments = built_from(module)
    if kind is None or arguments is None:
        return _on_cpu(module)
    if "observation_space" in arguments:
        arguments = arguments | {"observation_space": space_to_json(arguments["observation_space"])}
    if kind in ("custom", "proposing"):
        arguments = arguments | {"module": _module_data(module.module)}
    state = {name: each.cpu() for name, each in module.state_dict().items() if not name.startswith("module.")}
    return {"kind": kind, "arguments": arguments, "state": state, "device": "cpu"}


def _on_cpu(module: Any) -> Any:
    """Return the module, or if it is on a GPU a copy on the CPU, which any machine can load."""
    if all(each.is_cpu for each in (*module.parameters(), *module.buffers())):
        return module
    return copy.deepcopy(module).cpu()


def _module(data: Any) -> Any:
    import torch

    from varq_torch.nn import BUILT_IN

    if not isinstance(data, dict):
        return data
    arguments = dict(data["arguments"])
    if "observation_space" in arguments:
        arguments["observation_space"] = space_from_json(arguments["observation_space"])
    if "module" in arguments:
        arguments["module"] = _module(arguments["module"])
    with torch.random.fork_rng(devices=[]):  # drawing first weights must not move the caller's generator
        module = BUILT_IN[data["kind"]](**arguments)
    if "module" not in arguments:
        module.to(next(each.dtype for each in data["state"].values() if each.is_floating_point() and each.ndim > 1))
    module.load_state_dict(data["state"], strict=False)
    return module.to(data["device"]).eval()
