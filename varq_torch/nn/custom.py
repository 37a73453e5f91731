"""A user's own network."""

import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Any

import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch.nn.base import QFunction
from varq_torch.support.errors import InputError, suggestion

_FORWARD = "forward(observation, levels, steps_left)"


class CustomQ(QFunction):
    """Gives a plain module the Q-function interface. It always gets levels [B, K]."""

    def __init__(self, model: Any, observation_space: Space, actions: int, quantiles: int, horizon: int | None) -> None:
        """`model` is a module, a class, or "FILE.py:Class"."""
        super().__init__(actions, quantiles, horizon)
        arguments = {"observation_space": observation_space, "actions": actions, "horizon": horizon}
        self.module = own_module(model, arguments, {"forward": _FORWARD})

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        levels = levels.expand(observation.shape[0], -1)
        values = self.module(*widened(self.module, observation, levels), steps_left if self.horizon else None)
        if torch.compiler.is_compiling():
            return values
        wanted = [*levels.shape, self.actions]
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        if got != wanted:
            swapped = " The last two axes are swapped." if got == [wanted[0], wanted[2], wanted[1]] else ""
            raise InputError(
                f"{type(self.module).__name__}.{_FORWARD} must return [batch, levels, actions], here {wanted}; "
                f"it returned {got}.{swapped}"
            )
        return values


def widened(module: nn.Module, *inputs: Tensor) -> list[Tensor]:
    """A module whose weights are float64 gets its real numbers as float64."""
    if next(module.parameters()).dtype != torch.float64:
        return list(inputs)
    return [each.double() if each.is_floating_point() else each for each in inputs]


def own_module(model: Any, arguments: dict[str, Any], methods: dict[str, str]) -> nn.Module:
    """A class is given the `arguments` in order. Each of the `methods` must have the form that is written beside it."""
    if isinstance(model, str):
        model = _import_class(model)
    if not isinstance(model, nn.Module):
        _check_signature(model, tuple(arguments.values()), f"({', '.join(arguments)})")
        model = model(*arguments.values())
    if not isinstance(model, nn.Module) or not any(weight.requires_grad for weight in model.parameters()):
        raise InputError(f"The model must be a torch.nn.Module with weights to learn; got {model!r:.200}.")
    for name, form in methods.items():
        if not hasattr(model, name):
            raise InputError(f"For continuous actions the model needs the method {form}.")
        _check_signature(getattr(model, name), (None,) * (1 + form.count(",")), form)
    return model


def _check_signature(function: Any, arguments: tuple, wanted: str) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        name = getattr(function, "__qualname__", repr(function))
        raise InputError(f"The model's {name} must take the form {wanted}: {error}.") from None


def _import_class(name: str) -> Any:
    file, _, attribute = name.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}, which --model {name} names.")
    spec = importlib.util.spec_from_file_location(f"varq_model_{Path(file).stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{file} cannot be imported: {error!r}") from error
    if not hasattr(module, attribute):
        raise InputError(f"{file} defines no {attribute}.{suggestion(attribute, vars(module))}")
    return getattr(module, attribute)
