"""This module is the one place that chooses between a compiled kernel and the torch code that it mirrors.

| To choose                                  | Call                                     |
|--------------------------------------------|------------------------------------------|
| Whether a run may use kernels at all       | `kernels_serve`                          |
| Its update, its Adam, and how it acts      | `update`, `adam` and `values_class`      |
| How one call of a loss is computed         | `loss_path`                              |

A chosen kernel still asks the watcher before each use, and hands over to torch while its code is patched or hooked.

`functional` reaches this module through `losses`, and most kernels import `functional` and the algorithms. So they are
imported inside the functions that choose them.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from varq_torch._kernels import tensor_losses
from varq_torch._kernels.watcher.code import CodeWatch, Owner, is_our_function
from varq_torch.support.kernels import kernels_allowed

if TYPE_CHECKING:
    from varq_torch.algorithms.base import Algorithm
    from varq_torch.config.recipe import Recipe
    from varq_torch.policies.learned import LearnedValues
    from varq_torch.training.optimizer import SGD, Adam
    from varq_torch.training.updates import PlainUpdate, Update

# The update on replayed transitions compares every prediction with every target, which pays only up to so many cells.
_MOST_CELLS = 256


class LossPath(Enum):
    """A loss path says how one call of a loss of `functional` is computed."""

    KERNEL = auto()  # A compiled kernel stands in for the definition.
    DEFINITION = auto()  # Our definition runs in torch.
    PATCH = auto()  # A user's replacement of the definition runs in torch.


def loss_path(definition: Callable[..., Tensor], *tensors: Tensor) -> LossPath:
    """Choose how to compute `functional.quantile_loss` or `functional.expected_shortfall` on some concrete tensors.

    The kernel serves on the CPU, unless kernels are switched off or the definition has been patched or edited.
    """
    if not is_our_function(definition):
        return LossPath.PATCH
    on_cpu = all(tensor.is_cpu for tensor in tensors)
    if on_cpu and kernels_allowed() and tensor_losses.kernel_matches(definition):
        return LossPath.KERNEL
    return LossPath.DEFINITION


def is_unpatched(*owners: Owner) -> bool:
    """Return whether these modules and classes are as they were written, so that a shortcut may stand in for them."""
    return CodeWatch(*owners).unchanged()


def kernels_serve(q: nn.Module, requested: bool) -> bool:
    """Return whether a run may use kernels: they must be requested, and `q` must be float32 on the CPU.

    Where the kernels cannot be imported, the run goes on in torch.
    """
    if not requested or not all(weight.is_cpu and weight.dtype == torch.float32 for weight in q.parameters()):
        return False
    try:
        importlib.import_module("varq_torch._kernels.acting")
    except ImportError:
        return False
    return True


def values_class(compiled: bool) -> type[LearnedValues]:
    """Return the class through which a policy reads a Q-function: `FastValues` if `compiled`, else `LearnedValues`."""
    from varq_torch.policies.learned import LearnedValues

    if not compiled:
        return LearnedValues

    from varq_torch._kernels.acting import FastValues

    return FastValues


def adam(weights: Iterable[Tensor], eps: float, betas: tuple[float, ...], compiled: bool) -> Adam:
    """Return an Adam optimiser. It is the compiled one if `compiled` and the betas are those it was compiled for."""
    from varq_torch.training.optimizer import BETAS, Adam

    if not compiled or betas != BETAS:
        return Adam(weights, eps, betas)

    from varq_torch._kernels.adam import FastAdam

    return FastAdam(weights, eps)


def update(plain: PlainUpdate, algorithm: Algorithm, recipe: Recipe, optimizer: SGD) -> Update:
    """Return a compiled update that follows the rule of the `plain` one, or `plain` itself if none mirrors the run."""
    from varq_torch import functional
    from varq_torch._kernels.adam import FastAdam
    from varq_torch._kernels.mirrors import make_mirror
    from varq_torch._kernels.networks import NetworkMirror
    from varq_torch._kernels.proposing import ActorCriticMirror
    from varq_torch._kernels.sweeps import SweepUpdate
    from varq_torch._kernels.tables import TableMirror
    from varq_torch._kernels.updates import ActorCriticUpdate, ModuleUpdate, NetworkUpdate, TableUpdate
    from varq_torch.algorithms import ActorCritic, ShortfallQ

    learning = recipe.learning
    mirror = make_mirror(algorithm.q, algorithm.grid.positions)
    is_table = isinstance(mirror, TableMirror)

    definition = functional.expected_shortfall if isinstance(algorithm, ShortfallQ) else functional.quantile_loss
    if loss_path(definition) is not LossPath.KERNEL:
        return plain
    if is_table and _sweep_kernel_mirrors(algorithm, recipe, optimizer):
        return SweepUpdate(algorithm, learning, optimizer, plain)
    if not isinstance(optimizer, FastAdam) or not _replay_kernel_mirrors(algorithm, recipe, is_table):
        return plain

    if isinstance(mirror, TableMirror):
        return TableUpdate(algorithm, learning, optimizer, mirror, plain)
    if isinstance(mirror, NetworkMirror):
        return NetworkUpdate(algorithm, learning, optimizer, mirror, plain)
    if not isinstance(algorithm, ActorCritic):
        return ModuleUpdate(algorithm, learning, optimizer, plain)
    if isinstance(mirror, ActorCriticMirror):
        return ActorCriticUpdate(algorithm, learning, optimizer, mirror, plain)
    return plain  # A user's own actor and critic run wholly in torch.


def _sweep_kernel_mirrors(algorithm: Algorithm, recipe: Recipe, optimizer: SGD) -> bool:
    """Return whether a run is Algorithm 3 or 4 in sweeps of a plain table, which `SweepUpdate` mirrors."""
    from varq_torch.algorithms import IQN, VaRQ
    from varq_torch.nn import QTable
    from varq_torch.training.optimizer import SGD, LazyAdam

    learning = recipe.learning
    built_in = type(algorithm) in (VaRQ, IQN) and type(algorithm.q) is QTable and type(optimizer) in (SGD, LazyAdam)
    sampled_sweep = recipe.experience.source == "sweep" and bool(learning.samples)
    if algorithm.q._return_baseline:  # A warm start has brought it.
        return False
    return built_in and sampled_sweep and algorithm.target_q is None and not learning.interpolate


def _replay_kernel_mirrors(algorithm: Algorithm, recipe: Recipe, is_table: bool) -> bool:
    """Return whether a built-in algorithm learns every cell from replayed transitions, which `ArrayUpdate` mirrors."""
    from varq_torch.algorithms import IQN, ActorCritic, ShortfallQ, VaRQ
    from varq_torch.algorithms.actor_critic import IQNActorCritic, ShortfallActorCritic

    learning = recipe.learning
    if type(algorithm) not in (VaRQ, IQN, ShortfallQ, ActorCritic, IQNActorCritic, ShortfallActorCritic):
        return False
    if recipe.experience.source == "sweep" or learning.samples is not None or learning.levels == "lower":
        return False
    if algorithm.grid.cells > _MOST_CELLS:
        return False

    # The kernels expect a table to have no target network, and a network to have one.
    has_target_network = learning.target_rate != 1
    return has_target_network != is_table
