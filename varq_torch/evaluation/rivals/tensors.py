"""Calling someone else's torch module. Torch is imported only if there is one."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np


def is_module(policy: Any) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def as_tensors(module: Any, observation: Any) -> Any:
    """Return the observation as tensors on the module's device. Real numbers get the type of its weights."""
    import torch

    if isinstance(observation, Mapping):
        return {key: as_tensors(module, part) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(as_tensors(module, part) for part in observation)
    tensor = torch.tensor(np.asarray(observation))
    weight = next((each for each in module.parameters() if each.is_floating_point()), None)
    if weight is None:
        return tensor
    return tensor.to(weight) if tensor.is_floating_point() else tensor.to(weight.device)


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Switch dropout and running statistics off within the block, and then leave the module as it was."""
    training = [each for each in module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True
