"""Which kind of rival a policy is."""

from typing import Any

from varq_torch.evaluation.rivals.base import PolicyAdapter, accepts
from varq_torch.evaluation.rivals.batches import Batched, BatchFunction, Stepper
from varq_torch.evaluation.rivals.predictor import Predictor
from varq_torch.evaluation.rivals.single import Function, Module
from varq_torch.evaluation.rivals.tensors import is_module


def kind_of(policy: Any) -> type[PolicyAdapter] | None:
    """Return the class that calls this policy, or None if it is no policy."""
    if isinstance(policy, type):
        return None
    if callable(getattr(policy, "predict", None)):
        return Predictor
    start = getattr(policy, "start", None)
    step = getattr(policy, "step", None)
    if callable(start) and callable(step) and (not callable(policy) or (accepts(start, 1) and accepts(step, 2))):
        return Stepper
    if isinstance(policy, Batched):
        return BatchFunction
    if is_module(policy):
        return Module
    return Function if callable(policy) else None
