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
        if isinstance(model, str):
            model = _import_class(model)
        if not isinstance(model, nn.Module):
            _check_signature(model, (observation_space, actions, horizon), "(observation_space, actions, horizon)")
            model = model(observation_space, actions, horizon)
        if not isinstance(model, nn.Module) or not any(weight.requires_grad for weight in model.parameters()):
            raise InputError(f"The model must be a torch.nn.Module with weights to learn; got {model!r:.200}.")
        _check_signature(model.forward, (None, None, None), _FORWARD)
        self.module = model

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        levels = levels.expand(observation.shape[0], -1)
        values = self.module(observation, levels, steps_left if self.horizon else None)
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
