"""The metadata of an ONNX file say what its inputs and outputs mean, and where the policy came from.

docs/reference/onnx.md lists the keys.
"""

import numpy as np
from gymnasium import spaces

import varq_torch
from varq_torch.nn.base import parameter_digest
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.actions import ContinuousActions, DiscreteActions
from varq_torch.spaces.ids import SEPARATOR
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.structure import position_names
from varq_torch.support.types import JsonObject


def describe_origin(
    player: Player, objective: Objective, run: JsonObject | None, measured: JsonObject | None
) -> JsonObject:
    """Describe what the policy maximises, what was measured for it, and which run and release made it."""
    if run and isinstance(player.values, LearnedValues):
        run = {**run, "weights": parameter_digest(player.values.chooser.q)}
    return {
        "measure": objective.name,
        "alpha": objective.alpha,
        "limit": objective.limit,
        "threshold": objective.threshold,
        "measured": measured,
        "run": run,
        "varq_torch": varq_torch.__version__,
    }


def describe_task(task: TaskInfo) -> JsonObject:
    """Describe what each position and each id of the graph's inputs and outputs stands for."""
    interface = task.interface
    space = interface.observation_space
    metadata: JsonObject = {"gamma": task.gamma, "horizon": task.horizon}

    if isinstance(interface.actions, ContinuousActions):
        metadata["amounts"] = _describe_continuous_actions(interface.actions)
    else:
        metadata["actions"] = _describe_discrete_actions(interface.actions, task.action_names)

    names = interface.names or {}
    if "amounts" in metadata and len(names.get("action", ())) == len(metadata["amounts"]["names"]):
        metadata["amounts"]["names"] = names["action"]
    if "choices" in names:
        metadata["choices"] = names["choices"]
    if "observation" in names:
        metadata["observation"] = names["observation"]

    if isinstance(space, spaces.Discrete):
        metadata["states"] = _describe_states(task, space)
    if interface.columns or not isinstance(space, spaces.Discrete | spaces.Box):
        metadata.setdefault("observation", interface.observation_names)
    if interface.features and interface.features.categorical:
        metadata["words"] = {column.name: column.words for column in interface.features.categorical}
    return metadata


def action_outputs(codec: DiscreteActions) -> np.ndarray:
    """Return the graph's output for each discrete action: the environment's action, or its index if that is text."""
    indices = np.arange(codec.count)
    actions = codec.decode(indices)
    return indices if actions.dtype.kind == "U" else actions


def integer_state_inputs(interface: Interface) -> np.ndarray | None:
    """Return a log's state ids as the graph takes them: [states], or [states, columns] if a state has several.

    Return None unless the ids are made of integers. The graph then takes the index of a state.
    """
    ids = interface.state_ids
    if ids is None:
        return None
    if ids.dtype.kind == "i":
        return ids
    if interface.columns is None or len(interface.columns) <= 1:
        return None

    try:
        return np.array([[int(part) for part in joined.split(SEPARATOR)] for joined in ids.tolist()], np.int64)
    except (ValueError, OverflowError):
        return None


def _describe_continuous_actions(codec: ContinuousActions) -> JsonObject:
    return {
        "names": position_names(codec.space, "action"),
        "low": codec.low.tolist(),
        "high": codec.high.tolist(),
        "whole": (codec.whole > 0).tolist(),
    }


def _describe_discrete_actions(codec: DiscreteActions, names: np.ndarray | None) -> JsonObject:
    if codec.is_plain_discrete and names is not None:
        ids = names
    else:
        ids = codec.decode(np.arange(codec.count))
    return {"ids": ids.tolist(), "outputs": action_outputs(codec).tolist()}


def _describe_states(task: TaskInfo, space: spaces.Discrete) -> JsonObject:
    if task.interface.state_ids is not None:
        ids = task.interface.state_ids
    elif task.state_names is not None:
        ids = task.state_names
    else:
        ids = np.arange(space.n) + space.start

    inputs = integer_state_inputs(task.interface)
    if inputs is None:
        inputs = np.arange(len(ids)) + space.start
    return {"ids": ids.tolist(), "inputs": inputs.tolist()}
