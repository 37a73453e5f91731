"""VaR-Q-learning: Algorithm 3 of the paper, and Algorithm 2 when every cell is used."""

import numpy as np
import torch
from torch import Tensor

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.errors import InputError, check_range
from varq_torch.levels import Form
from varq_torch.losses.quantile import soft_quantile_loss
from varq_torch.nn.base import QFunction
from varq_torch.objective import Objective


class VaRQ(Algorithm):
    """The loss that drives `q` to the best VaR of the return, at every level at once.

    Args:
        q: the Q-function. With a horizon, batches need `steps_left`.
        gamma: the discount.
        levels: "mid", or the paper's "lower", whose cell 0 is pulled to the worst possible return.
        kappa: softness of the loss, in the Q-function's units.
        samples: K and K', the levels drawn for each transition. None uses every cell once.
        least_reward: for "lower", the least that a step pays. Count 0 if an episode can end early.
        target_q: a copy of `q` that values the next actions which `q` picks. Move it with `update_target`.
        balance: weigh level τ by 1/(τ·(1 − τ)). No minimiser moves, but where levels share weights, as in a
            network, the tails are no longer neglected for their small gradients.
    """

    def __init__(
        self,
        q: QFunction,
        gamma: float,
        *,
        levels: Form = "mid",
        kappa: float = 1e-4,
        samples: int | None = None,
        least_reward: float | None = None,
        target_q: QFunction | None = None,
        balance: bool = False,
    ) -> None:
        super().__init__(q, gamma, levels, samples, target_q)
        check_range("kappa", kappa, 0, 1)
        self.kappa, self.balance = kappa, balance
        if levels == "lower":
            if least_reward is None:
                raise InputError("The lower levels need least_reward, to know the worst possible return.")
            objective = Objective(gamma, q.horizon)
            spans = [None] if q.horizon is None else range(1, q.horizon + 1)
            worst = least_reward * np.array([objective.worth(steps) for steps in spans])
            self.floor: Tensor  # the worst return for 1, 2, ... steps left
            self.register_buffer("floor", torch.from_numpy(worst).to(self.levels), persistent=False)

    def forward(self, batch: Transitions) -> Tensor:
        with torch.no_grad():
            selector, values = self.next_values(batch, self.draw_levels(batch.next_observation))
            best = selector.amax(dim=2, keepdim=True)  # a greedy action for each level
            if values is not selector:
                # Sinking all but the greedy action is several times faster than argmax and gather.
                best = torch.add(values, selector - best, alpha=1e30).amax(dim=2, keepdim=True)
            target = self.bellman_target(batch, best.squeeze(2))

        levels = self.draw_levels(batch.observation)
        prediction = self.q.of_action(batch.observation, batch.action, levels, batch.steps_left)
        if self.grid.form == "mid" and not self.balance:
            return soft_quantile_loss(prediction, target, levels, self.kappa)
        loss = soft_quantile_loss(prediction, target, levels, self.kappa, reduction="none")
        if self.balance:
            loss = loss / (levels * (1 - levels)).clamp(min=0.25 / self.grid.cells)
        if self.grid.form == "mid":
            return loss.mean()
        floor = self.scale.encode(self.floor)
        if self.q.horizon is not None and batch.steps_left is not None:
            floor = floor[batch.steps_left - 1, None]
        return torch.where(levels == 0, (prediction - floor).square(), loss).mean()
