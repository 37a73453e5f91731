"""This module holds what all compiled updates share: the fall back to torch while some code is changed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from torch import nn

from varq_torch import functional
from varq_torch._kernels.watcher.code import CodeWatch
from varq_torch._kernels.watcher.modules import OverrideWatch
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.config.recipe import LearningConfig
from varq_torch.nn.baseline import Baseline
from varq_torch.nn.scale import ReturnScale
from varq_torch.training.sources.base import Batch
from varq_torch.training.updates import PlainUpdate


class KernelUpdate(ABC):
    """A kernel update stands in for a `PlainUpdate`, and hands over to it while mirrored code is patched or hooked.

    Args:
        algorithm: The algorithm whose Q-function is trained.
        learning: The run's settings for learning.
        plain: The update in torch that this one mirrors.
        mirrored_modules: The modules whose `forward` is never called here, so that a hook on one would be missed.

    Attributes:
        unused_draws: Uniform random numbers that were drawn ahead and are not yet used. A checkpoint keeps them.
        metrics: The last update's other losses, by name.
    """

    def __init__(
        self, algorithm: Algorithm, learning: LearningConfig, plain: PlainUpdate, mirrored_modules: Iterable[nn.Module]
    ) -> None:
        self._algorithm = algorithm
        self._learning = learning
        self._plain = plain
        self._code = CodeWatch(functional, ReturnScale, Baseline, Transitions, *map(type, algorithm.modules()))
        self._overrides = OverrideWatch(*mirrored_modules)
        self.unused_draws = np.zeros(0, np.float32)
        self.metrics: dict[str, float] = {}

    @abstractmethod
    def __call__(self, batch: Batch, lr: float) -> float:
        """Make one update and return its loss. If that is not finite, the weights stay as they were."""

    def _must_step_aside(self) -> bool:
        """Return whether some code that this update mirrors is patched or hooked at this moment."""
        return self._overrides.found() or not self._code.unchanged()

    def _update_in_torch(self, batch: Batch, lr: float) -> float:
        """Make the plain update, and return its loss."""
        loss = self._plain(batch, lr)
        self.metrics = self._plain.metrics
        return loss
