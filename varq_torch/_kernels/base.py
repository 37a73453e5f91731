from abc import ABC, abstractmethod

import numpy as np

from varq_torch.training.updates import Batch


class KernelUpdate(ABC):
    luck: np.ndarray
    metrics: dict[str, float]

    @abstractmethod
    def __call__(self, batch: Batch, lr: float) -> float:
        """Make one update and return its loss."""
