"""Independent streams of chance from one seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """Each purpose has a stream of its own, so the episodes that measure a policy never chose it."""

    TRAINING = 0
    MONITORING = 1
    CALIBRATION = 2
    MEASUREMENT = 3
    RIVALS = 4
    HOLDING_OUT = 5

    def rng(self, seed: int, *more: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self), *more)))
