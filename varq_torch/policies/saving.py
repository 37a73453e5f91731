"""A policy is pickled as plain data that names no class of ours, so that moving code cannot break old pickles.

docs/reference/run-format.md describes the format, and every key in this file is part of it. Only the user's own
objects are left to pickle itself. The parts that need torch are in `saving_learned`, which a solved policy never loads.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from varq_torch.policies.episodes import EpisodeState
from varq_torch.policies.objectives import Objective, make_objective
from varq_torch.policies.player import Player, SolvedValues, StepFunctions, Values
from varq_torch.policies.provenance import Provenance, RunNotes
from varq_torch.policies.task import Origin, TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError

if TYPE_CHECKING:
    from varq_torch.policies.learned import LearnedValues
    from varq_torch.policies.rules import ActingRule

VERSION = 3

# A part of the pickled form holds what JSON can, and also arrays, tensors and the user's own objects.
Saved: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class PolicyParts:
    """These are the constructor arguments of a `Policy`, and the state of its open episodes."""

    task: TaskInfo
    player: Player
    objective: Objective
    candidate_rules: tuple["ActingRule", ...]
    provenance: Provenance
    notes: RunNotes
    episodes: EpisodeState


def save(parts: PolicyParts) -> Saved:
    """Convert a policy's parts to the plain data that is pickled."""
    return {
        "version": VERSION,
        "task": _save_task(parts.task),
        "player": _save_player(parts.player),
        "goal": {
            **parts.objective.to_dict(),
            "rules": _save_rules(parts.candidate_rules),
            "notes": parts.notes,
            "provenance": parts.provenance.to_dict(),
        },
        "episode": _save_episodes(parts.episodes),
    }


def load(data: Saved) -> PolicyParts:
    """Rebuild a policy's parts from pickled data of this version or an earlier one, which may lack some keys.

    A solver's Q-values and the compiled kernels belong to higher packages, so `api.policies` puts those back.
    """
    if data["version"] > VERSION:
        raise InputError(
            f"This policy has version {data['version']}, and this release reads up to {VERSION}. Upgrade it."
        )

    task = _load_task(data["task"])
    player = _load_player(data["player"], task)
    goal = data["goal"]
    objective = make_objective(
        risk=goal["risk"],
        alpha=goal["alpha"],
        mean_weight=goal["mean_weight"],
        threshold=goal.get("threshold"),
        limit=goal.get("limit"),
    )
    return PolicyParts(
        task=task,
        player=player,
        objective=objective,
        candidate_rules=_load_rules(goal["rules"]),
        provenance=Provenance(**goal.get("provenance", {})),
        notes=_load_notes(goal.get("notes", {}), data["version"], player.values),
        episodes=_load_episodes(data["episode"]),
    )


def _save_task(task: TaskInfo) -> Saved:
    """Return a policy's task as plain data."""
    support = None
    if task.support is not None:
        from varq_torch.policies.saving_learned import save_module

        support = save_module(task.support)

    return {
        "interface": task.interface.to_json(),
        "gamma": task.gamma,
        "horizon": task.horizon,
        "steps": task.steps,
        "horizon_given": task.horizon_given,
        "origin": str(task.origin),
        "state_names": task.state_names,
        "action_names": task.action_names,
        "valid": task.valid,
        "terminal": task.terminal,
        "support": support,
        "no_model": task.no_model,
    }


def _load_task(data: Saved) -> TaskInfo:
    """Rebuild the task that `_save_task` described."""
    support = None
    if data["support"] is not None:
        from varq_torch.policies.saving_learned import load_module

        support = load_module(data["support"])

    return TaskInfo(
        interface=Interface.from_json(data["interface"]),
        gamma=data["gamma"],
        horizon=data["horizon"],
        steps=data["steps"],
        horizon_given=data["horizon_given"],
        origin=Origin(data["origin"]),
        state_names=data["state_names"],
        action_names=data["action_names"],
        valid=data["valid"],
        terminal=data["terminal"],
        support=support,
        no_model=data["no_model"],
    )


def _save_player(player: Player) -> Saved:
    """Return a player, with its values, as plain data."""
    return {
        "values": _save_values(player.values),
        "gamma": player.gamma,
        "first_target": player.first_target,
        "reset": player.reset,
        "slack": player.slack,
    }


def _load_player(data: Saved, task: TaskInfo) -> Player:
    """Rebuild the player that `_save_player` described."""
    return Player(
        values=_load_values(data["values"], task),
        gamma=data["gamma"],
        first_target=data["first_target"],
        reset=data["reset"],
        slack=data["slack"],
    )


def _save_values(values: Values) -> Saved:
    """Return solved or learned values as plain data."""
    if not isinstance(values, SolvedValues):
        from varq_torch.policies.saving_learned import save_values

        return save_values(cast("LearnedValues", values))

    layers = [{"first": layer.first, "values": layer.values, "actions": layer.actions} for layer in values.layers]
    q_values = None if values.q_values is None else values.q_values.to_dict()
    return {"layers": layers, "q_values": q_values}


def _load_values(data: Saved, task: TaskInfo) -> Values:
    """Rebuild the values that `_save_values` described."""
    if "layers" not in data:
        from varq_torch.policies.saving_learned import load_values

        return load_values(data, task)

    return SolvedValues([StepFunctions(layer["first"], layer["values"], layer["actions"]) for layer in data["layers"]])


def _save_rules(rules: tuple["ActingRule", ...]) -> list[object]:
    """Return the acting rules from which calibration may choose, in the form that a pickle holds."""
    if not rules:
        return []
    from varq_torch.policies.builtin_rules import describe_rule

    return [describe_rule(rule) for rule in rules]


def _load_rules(descriptions: list[object]) -> tuple["ActingRule", ...]:
    """Rebuild the acting rules that `_save_rules` described."""
    if not descriptions:
        return ()
    from varq_torch.policies.builtin_rules import make_rule

    return tuple(make_rule(description) for description in descriptions)


def _load_notes(notes: RunNotes, version: int, values: Values) -> RunNotes:
    """Return the notes. Before version 3 they lack the digest of the measured weights, so it is taken from `values`."""
    if version >= 3 or not notes.get("measured") or isinstance(values, SolvedValues):
        return notes
    from varq_torch.nn.base import state_digest

    completed = notes.copy()
    completed["measured_weights"] = state_digest(cast("LearnedValues", values).chooser.q)
    return completed


def _save_episodes(episodes: EpisodeState) -> Saved:
    """Return a policy's open episodes as plain data."""
    return {
        "episodes": episodes.count,
        "steps_left": episodes.steps_left,
        "target": episodes.target,
        "action": episodes.action,
        "expects_mask": episodes.expects_mask,
        "seen": episodes.last_input,
    }


def _load_episodes(data: Saved) -> EpisodeState:
    """Rebuild the open episodes that `_save_episodes` described."""
    return EpisodeState(
        count=data["episodes"],
        steps_left=data["steps_left"],
        target=data["target"],
        action=data.get("action"),
        expects_mask=data.get("expects_mask", False),
        last_input=data.get("seen"),
    )
