"""What a policy knows of its task."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError


class Origin(StrEnum):
    ENVIRONMENT = "environment"
    MODEL = "model"
    LOG = "log"
    LOOP = "loop"


@dataclass(frozen=True, eq=False)
class TaskInfo:
    """All that acting needs, and nothing of the environment or the log itself."""

    interface: Interface
    gamma: float
    horizon: int | None
    steps: int  # for which an episode is planned; with no horizon, until the discount has faded
    horizon_given: bool = True  # by the user, so that it may end an episode
    origin: str = "environment"  # or "model", "log", or "loop" if it was guessed from a Q-function in a user's loop
    # The user's own ids, where states or actions can be listed.
    state_names: np.ndarray | None = None
    action_names: np.ndarray | None = None
    # Of a model, or of the one that is counted from a log.
    valid: np.ndarray | None = None  # [states, actions]
    terminal: np.ndarray | None = None  # [states]
    support: Any = None  # for a log of numbers, a module that gives the actions [B, actions] that it supports
    no_model: str = "the run holds none"  # why, if there is none

    def check_tabular(self, purpose: str) -> None:
        if self.valid is None:
            raise InputError(
                f"To {purpose}, a model must be known, or a log have discrete states; but {self.no_model}."
            )
