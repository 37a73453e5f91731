"""One seed gives several independent streams of random numbers, each named for its purpose.

The numbers below decide every seeded result, so none of them may change.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """Each purpose has its own stream, so the episodes that measure a policy are never those that chose it."""

    TRAINING = 0
    MONITORING = 1
    CALIBRATION = 2
    MEASUREMENT = 3
    COMPARISON = 4  # bootstraps the intervals between policies, and plays the reference policies of the level gap
    HOLDING_OUT = 5  # splits a log into training and held-out episodes
    GLOBAL = 6  # seeds NumPy's, Python's and torch's global generators while episodes are measured

    def rng(self, seed: int, *parts: int) -> np.random.Generator:
        """Return a new generator for this stream, or for the part of it that a `TrainingPart` or a `Stage` names."""
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self), *parts)))


class TrainingPart(IntEnum):
    """These parts of `Stream.TRAINING` are independent of the training loop's own draws."""

    TORCH = 1  # seeds torch's generator
    START_STATES = 2  # samples the start states at which values are read
    EXPLORATION = 3  # projects observations for the count-based bonus
    BEHAVIOUR_MODEL = 4  # fits the classifier of a log's actions
    BASELINE = 5  # samples the rows of a log that a baseline is fitted to


class Stage(IntEnum):
    """These are the parts of `Stream.CALIBRATION`. A stage of several rounds takes the numbers that follow its own."""

    CONTEST = 0  # three rounds
    PACING = 3  # estimates the length of an episode
    WARM_START = 8  # compares the trained policy with the one that a warm start began from
    BOOTSTRAP = 9  # resamples a log's empirical model
    PILOT = 10  # finds the range of targets to search
    SEARCH = 11  # up to three rounds
    LIMIT_SEARCH = 30
    LIMIT_TEST = 31
