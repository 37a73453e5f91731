"""These helpers call a user's torch module. They import torch only if there is such a module."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from varq_torch.support.types import Observation

if TYPE_CHECKING:
    import torch


def is_module(policy: object) -> bool:
    """Return whether the policy is a torch module, without importing torch."""
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def as_tensors(module: "torch.nn.Module", observation: Observation) -> Observation:
    """Return the observation as tensors on the module's device. Real numbers get the dtype of its weights."""
    import torch

    if isinstance(observation, Mapping):
        return {key: as_tensors(module, part) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(as_tensors(module, part) for part in observation)

    tensor = torch.tensor(np.asarray(observation))
    weight = next((parameter for parameter in module.parameters() if parameter.is_floating_point()), None)
    if weight is None:
        return tensor
    if tensor.is_floating_point():
        return tensor.to(weight)
    return tensor.to(weight.device)


@contextmanager
def eval_mode(module: "torch.nn.Module") -> Iterator[None]:
    """Switch dropout and running statistics off within the block, and then leave each submodule as it was."""
    in_training = [submodule for submodule in module.modules() if submodule.training]
    for submodule in in_training:
        submodule.training = False
    try:
        yield
    finally:
        for submodule in in_training:
            submodule.training = True
