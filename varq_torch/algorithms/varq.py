"""This module is VaR-Q-learning, Algorithms 2 and 3 of the paper. `base.Algorithm.forward` has all but the backup.

Each level τ' of the next state takes its own greedy action, and the loss is the κ-soft quantile loss of

    δ = r + γ·max_a' q(t − 1, s', τ', a') − q(t, s, τ, a).

Algorithm 3 draws K levels τ and K' levels τ'. As printed it is `samples=K, next_samples=K', level_draws="uniform",
levels="lower"`, up to the constant factor K'. Algorithm 2 uses every cell: it is `levels="lower"` without `samples`,
stepped by SGD.
"""

from typing import Any, ClassVar

from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.nn.base import QFunction
from varq_torch.support.levels import Levels


class VaRQ(Algorithm):
    """VaR-Q's loss drives `q` to the best VaR of the return, at every level at once.

    Args:
        q: The Q-function. With a horizon, batches need `steps_left`.
        gamma: The discount.
        loss: "soft" for the paper's κ-soft quantile loss, or "huber" for the quantile Huber loss.
        levels: Learn each cell's "mid" level, its "lower" edge, or a drawn "tau" itself.
        **options: The other arguments of `Algorithm`, such as `kappa` and the target network, `target_q`.

    Examples:
        >>> import torch
        >>> from varq_torch import QTable, Transitions, VaRQ
        >>> algorithm = VaRQ(QTable(states=1, actions=2, quantiles=4), gamma=0.9)
        >>> state = torch.tensor([0, 0])
        >>> action = torch.tensor([0, 1])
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
        """Compute the backup [B, K], with a greedy action for each of the `levels`, which are [K] or [B, K]."""
        observation = batch.next_observation
        steps_left = batch.next_steps_left
        values = self.q(observation, levels, steps_left)
        if self.target_q is None:
            return functional.var_backup(values, batch.next_mask, None)
        return functional.var_backup(values, batch.next_mask, self.target_q(observation, levels, steps_left))
