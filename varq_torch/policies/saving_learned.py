"""These functions convert a Q-function and its chooser to the plain data of a pickled policy, and back.

Every key in this file is part of the format that `saving` writes.
"""

import copy
from typing import Any, cast

import torch
from torch import nn

from varq_torch.nn import BUILT_IN
from varq_torch.nn.base import QFunction, constructor_arguments
from varq_torch.nn.baseline import BASELINE_PREFIX
from varq_torch.nn.custom import WrapperQ
from varq_torch.policies.builtin_rules import describe_rule, make_rule
from varq_torch.policies.chooser import Chooser, ProposingChooser
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.structure import space_from_json, space_to_json
from varq_torch.support.levels import Grid

_KIND_OF_CLASS = {cls: kind for kind, cls in BUILT_IN.items()}


def save_values(values: LearnedValues) -> dict[str, Any]:
    """Convert learned values to plain data."""
    chooser = values.chooser
    grid = chooser.grid
    return {
        "q": save_module(chooser.q),
        "grid": {"cells": grid.cells, "form": grid.form, "tail": grid.tail},
        "rule": describe_rule(chooser.rule),
        "first_costs": chooser.first_costs,
        "ladder": chooser.shortfall_offsets,
        "compiled": values.compiled,
    }


def load_values(data: dict[str, Any], task: TaskInfo) -> LearnedValues:
    """Rebuild learned values from what `save_values` gave. They run in torch, even if they had kernels."""
    chooser_class = ProposingChooser if task.interface.actions.dimension else Chooser
    chooser = chooser_class(
        q=cast(QFunction, load_module(data["q"])),
        grid=Grid(**data["grid"]),
        task=task,
        rule=make_rule(data["rule"]),
        first_costs=data["first_costs"],
        shortfall_offsets=data["ladder"],
    )
    return LearnedValues(chooser)


def save_module(module: nn.Module) -> dict[str, Any] | nn.Module:
    """Convert a built-in module to its kind, its constructor's arguments and its state, all on the CPU.

    A user's own module, or a built-in one that they have modified, is returned as a module.
    """
    kind = _KIND_OF_CLASS.get(type(module))
    arguments = constructor_arguments(module)
    if kind is None or arguments is None:
        return _on_cpu(module)

    arguments = dict(arguments)
    if "observation_space" in arguments:
        arguments["observation_space"] = space_to_json(arguments["observation_space"])
    if isinstance(module, WrapperQ):
        arguments["module"] = save_module(module.module)

    # A wrapped module has just been saved with its own state.
    state = {name: tensor.cpu() for name, tensor in module.state_dict().items() if not name.startswith("module.")}
    return {"kind": kind, "arguments": arguments, "state": state, "device": "cpu"}


def load_module(data: dict[str, Any] | nn.Module) -> nn.Module:
    """Rebuild a module from what `save_module` gave."""
    if not isinstance(data, dict):
        return data

    arguments = dict(data["arguments"])
    if "observation_space" in arguments:
        arguments["observation_space"] = space_from_json(arguments["observation_space"])
    if "module" in arguments:
        arguments["module"] = load_module(arguments["module"])

    with torch.random.fork_rng(devices=[]):  # Drawing the initial weights must not move the caller's generator.
        module = BUILT_IN[data["kind"]](**arguments)

    state = data["state"]
    if "module" not in arguments:
        # The weight matrices show the dtype. Vectors may not, since the return scale is always saved in float64.
        weights = [tensor for name, tensor in state.items() if not name.startswith(BASELINE_PREFIX)]
        matrices = [tensor for tensor in weights if tensor.is_floating_point() and tensor.ndim > 1]
        module.to(matrices[0].dtype)
    module.load_state_dict(state, strict=False)
    return module.to(data["device"]).eval()


def _on_cpu(module: nn.Module) -> nn.Module:
    """Return the module, or if it is on a GPU a copy on the CPU, which any machine can load."""
    if all(tensor.is_cpu for tensor in (*module.parameters(), *module.buffers())):
        return module
    return copy.deepcopy(module).cpu()
