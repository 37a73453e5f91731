"""A critic's values of an actor's proposals, for a policy with continuous actions."""

from typing import Any

import numpy as np
import torch

from varq_torch.nn.focus import outward
from varq_torch.policies.learned import Decision, LearnedValues
from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.base import Way


def amounts_for(way: Way, quantiles: Quantiles, targets: torch.Tensor, proposals: torch.Tensor) -> torch.Tensor:
    """[B, K, width]: the amounts for `targets` [B, K]. Proposals that agree on a limit give exactly that."""
    return (way.mix(quantiles, targets) @ proposals.double()).float()


class ProposedValues(LearnedValues):
    """Its actions are amounts [..., width], from −1 to 1."""

    def proposals(self, observation: np.ndarray, steps_left: int | np.ndarray) -> torch.Tensor:
        return self._played(self._proposed(observation, steps_left))

    @property
    def focus(self) -> torch.Tensor | None:
        focus = self.algorithm.q.get_buffer("focus").cpu()
        return focus if focus.any() else None

    def _played(self, amounts: torch.Tensor) -> torch.Tensor:
        return amounts if (focus := self.focus) is None else outward(amounts, focus)

    @torch.no_grad()
    def _proposed(self, observation: np.ndarray, steps_left: int | np.ndarray) -> torch.Tensor:
        q: Any = self.algorithm.q
        inputs = observation, np.full(len(observation), steps_left)
        return q.proposals(*(torch.from_numpy(each).to(self.algorithm.levels.device) for each in inputs)).cpu()

    def decide(
        self,
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        mask: np.ndarray | None,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> Decision:
        aims = (quantiles := self.quantiles(observation, steps_left)).filled(torch.tensor(targets), cells)
        known = self._twin and self._twin.proposals
        proposals = self._proposed(observation, steps_left) if known is None else torch.from_numpy(known)
        amounts = self._played(amounts_for(self.way, quantiles, aims, proposals))
        return Decision(amounts.numpy(), aims.numpy(), self.way.aimed(quantiles, aims).numpy(), np.zeros(0))

    def _valid(self, observation: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        return np.ones((len(observation), self.algorithm.q.actions), bool)
