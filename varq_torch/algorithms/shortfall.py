"""Learning the static CVaR: VaR-Q with a ladder of shortfalls in place of the levels."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from varq_torch import functional, losses
from varq_torch.algorithms.transitions import Transitions
from varq_torch.algorithms.varq import VaRQ
from varq_torch.functional import Reduction
from varq_torch.nn.base import QFunction
from varq_torch.policies.learned import Chooser
from varq_torch.policies.policy import Goal
from varq_torch.policies.rules import ActingRule
from varq_torch.policies.task import TaskInfo
from varq_torch.support.errors import InputError


class ShortfallQ(VaRQ):
    """The loss for CVaR. Cell j holds the highest target z that can be met with an expected shortfall of w_j.

    VaR-Q's cell holds the highest target that can be met with a chance τ_j of missing it, and all else is alike: a
    reward shifts the values, each cell picks its own next action, and Algorithm 1 plays them. The Q-function holds z
    less the cell's offset, so its values run from the best sure return to the best mean.

    Args:
        q: The Q-function. Its `return_scale` sets the size of the offsets.
        gamma: The discount.
        floor: The weight of a surplus. A shortfall x costs max(x, `floor`·x).
        steadying: Shortfalls below so many typical returns pull no harder, or their noise would drown the rest.
        **options: Those of `Algorithm`, but for `samples`.

    Examples:
        >>> from varq_torch import QTable, ShortfallQ
        >>> ShortfallQ(QTable(states=1, actions=2, quantiles=4), gamma=0.9).offsets.round(4).tolist()
        [0.0625, 0.25, 1.0, 4.0]
    """

    acting_rules: ClassVar[tuple[str, ...]] = ("fallback", "firm", "mean", "target")

    def __init__(self, q: QFunction, gamma: float, floor: float = 0.0, steadying: float = 0.02, **options: Any) -> None:
        super().__init__(q, gamma, **options)
        if self.samples:
            raise InputError(
                "ShortfallQ takes no samples: its cells are shortfalls and not levels, and it uses them all."
            )
        self.surplus_weight, self.steadying, cells = float(floor), steadying, self.grid.cells
        if floor:  # a surplus counts too, so the ladder has rungs on both sides of 0
            self._ladder = np.sinh(np.linspace(-5, 5, cells)) / np.sinh(5)
        else:
            self._ladder = np.geomspace(0.25 / cells**2, 1, cells)

    @property
    def offsets(self) -> np.ndarray:
        """[J]: what a policy adds to each cell's value."""
        return self.scale.typical * self._ladder

    def chooser(self, task: TaskInfo, rule: ActingRule, first_costs: np.ndarray | None = None) -> Chooser:
        return super().chooser(task, rule, first_costs).changed(ladder=self._ladder)

    def _cost(
        self, prediction: Tensor, batch: Transitions, next_value: Tensor, levels: Tensor, reduction: Reduction
    ) -> Tensor:
        """A cell sinks by how far this transition's shortfall passes its own: by 0 on average, if it is right."""
        (future, discount) = self._future(batch, next_value)
        floor = self.surplus_weight
        offsets = torch.from_numpy(self.offsets).to(future)
        heights = torch.maximum(offsets, floor * offsets)
        targets = self.scale.decode(prediction.detach()) + offsets
        knots = losses.sort_rows(future + discount[:, None] * offsets)
        shortfall = losses.expected_shortfall(functional.expected_shortfall, targets, knots, heights, discount, floor)
        count = shortfall.numel() if reduction == "mean" else shortfall.shape[1]
        excess = (shortfall - heights) / ((offsets.abs() + self.steadying * self.scale.typical) * count)
        loss = excess.abs() + excess * (prediction - prediction.detach())  # its gradient is the excess
        return loss.sum() if reduction == "mean" else loss.sum(dim=1)

    def _first_costs(self, alpha: float) -> np.ndarray:
        """CVaR is the most, over targets, of the target less its expected shortfall over α."""
        steepness = 1 / (self.surplus_weight + alpha * (1 - self.surplus_weight))
        return steepness * np.maximum(self._ladder, self.surplus_weight * self._ladder)

    def _goal(self, alpha: float, rules: tuple[ActingRule, ...]) -> Goal:
        return cvar_goal(alpha, self.surplus_weight, rules)


def cvar_goal(alpha: float, surplus_weight: float, rules: tuple[ActingRule, ...]) -> Goal:
    """A weight on the surplus stands for one on the mean."""
    return Goal(alpha, "cvar", surplus_weight / (surplus_weight + alpha * (1 - surplus_weight)), rules=rules)
