"""VaR-Q-learning. With `samples` it is Algorithm 3 of the paper; with every cell, stepped by SGD, Algorithm 2."""

from typing import Any, ClassVar

from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.nn.base import QFunction
from varq_torch.support.levels import Levels


class VaRQ(Algorithm):
    """The loss that drives `q` to the best VaR of the return, at every level at once.

    Args:
        q: The Q-function. With a horizon, batches need `steps_left`.
        gamma: The discount.
        loss: "soft" or "huber".
        levels: Learn each cell's "mid" level, its "lower" edge, or a drawn "tau" itself.
        **options: Those of `Algorithm`, such as `kappa` and the target network, `target_q`.

    Examples:
        >>> import torch
        >>> from varq_torch import QTable, Transitions, VaRQ
        >>> algorithm = VaRQ(QTable(states=1, actions=2, quantiles=4), gamma=0.9)
        >>> state, action = torch.tensor([0, 0]), torch.tensor([0, 1])
        >>> batch = Transitions(state, action, torch.tensor([-1.0, 1.0]), state, terminated=state == 0)
        >>> algorithm(batch).backward()
        >>> torch.optim.SGD(algorithm.parameters(), lr=0.1).step()
        >>> print(algorithm.policy(alpha=0.25).start(0))
        1
    """

    acting_rules: ClassVar[tuple[str, ...]] = ("fallback", "weighted", "soft", "mean")

    def __init__(
        self, q: QFunction, gamma: float, *, loss: Loss = "soft", levels: Levels = "mid", **options: Any
    ) -> None:
        super().__init__(q, gamma, loss=loss, levels=levels, **options)

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """The backup [B, K], with a greedy action for each of the `levels`, which are [K], or [B, K] with `samples`."""
        inputs = batch.next_observation, levels, batch.next_steps_left
        values = self.q(*inputs)
        target_values = None if self.target_q is None else self.target_q(*inputs)
        return functional.var_backup(values, batch.next_mask, target_values)
