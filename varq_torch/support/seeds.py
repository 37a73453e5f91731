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
    GLOBAL = 6  # seeds NumPy's, Python's and torch's own generators while episodes are measured

    def rng(self, seed: int, *more: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self), *more)))


class Stage(IntEnum):
    """The parts of `Stream.CALIBRATION`. A stage of several rounds takes the numbers that follow its own."""

    CONTEST = 0
    PACING = 3
    AGAINST_THE_START = 8
    BOOTSTRAP = 9
    PILOT = 10
    SEARCH = 11
    LIMIT_SEARCH = 30
    LIMIT_TEST = 31
