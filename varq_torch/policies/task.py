"""These classes hold what a policy knows of its task."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Protocol

import numpy as np

from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError

if TYPE_CHECKING:  # Solving must not import torch.
    from torch import nn


class Origin(StrEnum):
    """The origin says where the description of a task came from. Pickled policies store these values."""

    ENVIRONMENT = "environment"
    MODEL = "model"
    LOG = "log"
    LOOP = "loop"  # It was inferred from a Q-function in a user's own training loop.


@dataclass(frozen=True, eq=False)
class TaskInfo:
    """This holds all that acting needs to know of a task, and nothing of the environment or the log itself.

    Attributes:
        interface: How observations, actions and masks are read.
        gamma: The discount.
        horizon: The steps in an episode, or None if there is no limit.
        steps: The steps for which an episode is planned. With no horizon, it lasts until the discount has faded.
        horizon_given: True if the user set the horizon, so that it may end an episode.
        origin: Where this description came from.
        state_names: The user's own ids of the states, if they can be listed.
        action_names: The user's own ids of the actions, if they can be listed.
        valid: [states, actions], the actions that exist in a known model, or in one that was counted from a log.
        terminal: [states], the states of that model in which an episode is over.
        support: For a log with numeric observations, a module that flags the actions [B, actions] that it supports.
        no_model: The reason why there is no model, as a clause for an error message.
    """

    interface: Interface
    gamma: float
    horizon: int | None
    steps: int
    horizon_given: bool = True
    origin: Origin = Origin.ENVIRONMENT
    state_names: np.ndarray | None = None
    action_names: np.ndarray | None = None
    valid: np.ndarray | None = None
    terminal: np.ndarray | None = None
    support: "nn.Module | None" = None
    no_model: str = "the run holds none"

    def check_tabular(self, purpose: str) -> None:
        """Refuse a task that has no tabular model. `purpose` completes the error message's "To ..."."""
        if self.valid is None:
            raise InputError(
                f"To {purpose}, a model must be known, or a log have discrete states; but {self.no_model}."
            )


class StartStates(Protocol):
    """These are the packed first observations [N, ...] of a problem, with their action masks and probabilities."""

    @property
    def observation(self) -> np.ndarray: ...

    @property
    def mask(self) -> np.ndarray: ...

    @property
    def weight(self) -> np.ndarray: ...
