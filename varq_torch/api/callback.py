"""Showing a run to the user's own function while it trains."""

import copy
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from varq_torch.envs.seeding import global_chance_kept
from varq_torch.evaluation.agent import Agent
from varq_torch.policies.policy import Policy


class Progress:
    """`steps` have been taken, and TensorBoard has just got the `figures`, by their tags."""

    def __init__(self, steps: int, figures: dict[str, float], agent: Agent) -> None:
        self.steps, self.figures, self._agent = steps, figures, agent

    @cached_property
    def policy(self) -> Policy:
        """At the run's level, not calibrated. Further training does not change it."""
        policy = self._agent.policy(self._agent.risk(), calibrating=False)
        return copy.deepcopy(policy, {id(policy._task): policy._task})


Callback = Callable[[Progress], Any]


def goes_on(callback: Callback, steps: int, figures: dict[str, float], agent: Agent) -> bool:
    """Whatever it draws at random, training goes on as it would have."""
    with global_chance_kept():
        held = weakref.ref(progress := Progress(steps, figures, agent))
        answer = callback(progress)
        del progress
        if kept := held():  # its policy may be asked for later, and must be that of now
            _ = kept.policy
    return answer is not False and answer is not np.False_
