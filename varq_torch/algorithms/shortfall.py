"""This module learns the static CVaR, by VaR-Q with cells that stand for expected shortfalls in place of levels.

It rests on CVaR = max_z {z − E[(z − G)⁺]/α}, for the return G and a target z.
"""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from varq_torch import functional, losses
from varq_torch.algorithms.transitions import Transitions
from varq_torch.algorithms.varq import VaRQ
from varq_torch.functional import Reduction
from varq_torch.nn.base import QFunction
from varq_torch.policies.chooser import Chooser
from varq_torch.policies.objectives import CVaR, Objective
from varq_torch.policies.rules import ActingRule
from varq_torch.policies.task import TaskInfo
from varq_torch.support.errors import InputError


class ShortfallQ(VaRQ):
    """This loss learns CVaR: cell j holds the highest target z that can be met with an expected shortfall of w_j.

    A cell of VaR-Q holds the highest target that can be met with a probability τ_j of missing it. All else is alike:
    a reward shifts the values, each cell picks its own next action, and Algorithm 1 plays them. The Q-function holds z
    less the cell's offset, which sets w_j, so its values run from the best sure return to the best mean.

    Args:
        q: The Q-function. Its `return_scale` sets the size of the offsets.
        gamma: The discount.
        floor: The weight of a surplus, which is the cost's lower slope: a shortfall x costs max(x, `floor`·x).
        steadying: Each cell's error is divided by its offset plus so many typical returns. Without them, the noise of
            the smallest shortfalls would drown the rest.
        **options: The other arguments of `Algorithm`, except `samples`.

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
        self.surplus_weight = float(floor)
        self.steadying = steadying
        self._ladder = _relative_offsets(self.grid.cells, counts_surplus=bool(floor))  # Pickles hold this name.

    @property
    def offsets(self) -> np.ndarray:
        """The offsets [J] are what a policy adds to each cell's value to get its target, in the rewards' units."""
        return self.scale.typical * self._ladder

    def chooser(self, task: TaskInfo, rule: ActingRule, first_costs: np.ndarray | None = None) -> Chooser:
        """Return the module through which a policy reads `q`, with the offsets added to its values."""
        return super().chooser(task, rule, first_costs).replace(shortfall_offsets=self._ladder)

    def _prediction_loss(
        self, prediction: Tensor, batch: Transitions, next_value: Tensor, levels: Tensor, reduction: Reduction
    ) -> Tensor:
        """Return a loss that lowers each cell by how far this transition's shortfall exceeds the cell's own, w_j.

        That excess is 0 on average once the cell is right.
        """
        lower_slope = self.surplus_weight
        returns, discount = self._target_returns(batch, next_value)
        offsets = torch.from_numpy(self.offsets).to(returns)
        allowed = torch.maximum(offsets, lower_slope * offsets)  # These are the shortfalls w_j.

        # The next cells say that the target r + γ·z'_j has the shortfall γ·w_j. Interpolate that at each predicted z.
        targets = self.scale.decode(prediction.detach()) + offsets
        knots = losses.sort_rows(returns + discount[:, None] * offsets)
        shortfall = losses.expected_shortfall(
            functional.expected_shortfall, targets, knots, allowed, discount, lower_slope
        )

        count = shortfall.numel() if reduction == "mean" else shortfall.shape[1]
        error_scale = offsets.abs() + self.steadying * self.scale.typical
        excess = (shortfall - allowed) / (error_scale * count)

        # The loss has the size of the excess as its value, and the excess itself as its gradient in the prediction.
        loss = excess.abs() + excess * (prediction - prediction.detach())
        return loss.sum() if reduction == "mean" else loss.sum(dim=1)

    def _first_costs(self, alpha: float) -> np.ndarray:
        """Return each cell's shortfall over α [J], in typical returns. CVaR is the most that a target exceeds it by."""
        upper_slope = 1 / (self.surplus_weight + alpha * (1 - self.surplus_weight))
        return upper_slope * np.maximum(self._ladder, self.surplus_weight * self._ladder)

    def _objective(self, alpha: float) -> Objective:
        """Return CVaR, mixed with the mean if a surplus has a weight."""
        return cvar_objective(alpha, self.surplus_weight)


def cvar_objective(alpha: float, surplus_weight: float) -> CVaR:
    """Return the mixture of the mean and CVaR that is maximised when a surplus has this weight."""
    mean_weight = surplus_weight / (surplus_weight + alpha * (1 - surplus_weight))
    return CVaR(alpha, mean_weight)


def _relative_offsets(cells: int, counts_surplus: bool) -> np.ndarray:
    """Return the cells' ascending offsets [J] in typical returns. They reach up to 1, and lie closest near 0."""
    if counts_surplus:  # A surplus is a negative shortfall, so the offsets lie on both sides of 0.
        return np.sinh(np.linspace(-5, 5, cells)) / np.sinh(5)
    return np.geomspace(0.25 / cells**2, 1, cells)
