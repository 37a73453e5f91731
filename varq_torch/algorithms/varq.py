"""VaR-Q-learning. With `samples` it is Algorithm 3 of the paper; with every cell, stepped by SGD, Algorithm 2."""

from typing import Any, ClassVar

from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.nn.base import QFunction
from varq_torch.support.levels import Levels


class VaRQ(Algorithm):
    """Drives `q` to the best VaR of the return, at every level at once. `Algorithm` lists the options."""

    acting_rules: ClassVar[tuple[str, ...]] = ("fallback", "weighted", "soft", "mean")

    def __init__(
        self, q: QFunction, gamma: float, *, loss: Loss = "soft", levels: Levels = "mid", **options: Any
    ) -> None:
        super().__init__(q, gamma, loss=loss, levels=levels, **options)

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """A greedy action for each level."""
        inputs = batch.next_observation, levels, batch.next_steps_left
        values = self.q(*inputs)
        target_values = None if self.target_q is None else self.target_q(*inputs)
        return functional.var_backup(values, batch.next_mask, target_values)
