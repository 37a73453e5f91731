"""This module tells the kinds of external policy apart, by the methods that they have."""

from varq_torch.evaluation.rivals.base import PolicyAdapter, accepts
from varq_torch.evaluation.rivals.batches import Batched, BatchFunctionAdapter, StartStepAdapter
from varq_torch.evaluation.rivals.predictor import PredictAdapter
from varq_torch.evaluation.rivals.single import FunctionAdapter, ModuleAdapter
from varq_torch.evaluation.rivals.tensors import is_module

# Error messages list the kinds in these words.
EXTERNAL_KINDS = "a function, a torch module, a model with predict, or an object with start and step"


def adapter_class(policy: object) -> type[PolicyAdapter] | None:
    """Return the class of adapter that calls this policy, or None if the object is no policy."""
    if isinstance(policy, type):
        return None
    if callable(getattr(policy, "predict", None)):
        return PredictAdapter
    if _has_start_and_step(policy):
        return StartStepAdapter
    if isinstance(policy, Batched):
        return BatchFunctionAdapter
    if is_module(policy):
        return ModuleAdapter
    if callable(policy):
        return FunctionAdapter
    return None


def is_external(policy: object) -> bool:
    """Return whether some adapter can call this object as a policy."""
    return adapter_class(policy) is not None


def _has_start_and_step(policy: object) -> bool:
    """Return whether the object is meant to be played through its methods `start` and `step`."""
    start = getattr(policy, "start", None)
    step = getattr(policy, "step", None)
    if not callable(start) or not callable(step):
        return False
    if not callable(policy):
        return True
    # An object that can itself be called may have other uses for these two names.
    return accepts(start, 1) and accepts(step, 2)
