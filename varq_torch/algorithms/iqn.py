"""This module is IQN (Dabney, Ostrovski, Silver and Munos), Algorithm 4 of the paper.

It differs from VaR-Q in its backup. All levels τ' take one greedy action a*, which has the best distorted mean
Σ_j weights_j·q(t − 1, s', j, a'). The loss is the quantile Huber loss of

    δ = r + γ·q(t − 1, s', τ', a*) − q(t, s, τ, a).
"""

from typing import Any

import numpy as np
from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm, AnyEnv, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.losses import upcast_half
from varq_torch.nn.base import QFunction
from varq_torch.policies.builtin_rules import Markov
from varq_torch.policies.objectives import CVaR, Objective, VaR
from varq_torch.policies.policy import Policy
from varq_torch.policies.rules import ActingRule
from varq_torch.support.distortions import Distortion, DistortionFunction, cell_weights
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Levels


class IQN(Algorithm):
    """IQN's loss drives `q` to the return distribution of the Markov policy that is greedy for a distorted mean.

    Args:
        q: The Q-function. With a horizon, batches need `steps_left`.
        gamma: The discount.
        distortion: "var", "cvar", "wang", "cpw" or "neutral". Or a function β of your own, from a tensor of levels τ
            to the levels β(τ) in [0, 1]. An action's score is then the mean of its values at β(τ), for uniform τ.
        alpha: The level of "var" and "cvar".
        eta: The parameter of "wang" (−0.75 unless given) and "cpw" (0.71).
        mean_weight: The weight with which the plain mean is mixed in.
        loss: "huber" for the quantile Huber loss, or "soft" for the paper's κ-soft quantile loss.
        levels: Learn a drawn "tau" itself, its cell's "mid" level, or the cell's "lower" edge.
        **options: The other arguments of `Algorithm`, such as `kappa` and the target network, `target_q`.

    Attributes:
        weights: [J], the weights that the distortion puts on the cells. If you change them, the backup follows, and so
            does every policy that is made afterwards.

    Examples:
        >>> from varq_torch import IQN, QTable
        >>> IQN(QTable(states=1, actions=2, quantiles=4), gamma=0.9, distortion="cvar", alpha=0.5).weights
        tensor([0.5000, 0.5000, 0.0000, 0.0000])
        >>> IQN(QTable(states=1, actions=2, quantiles=4), gamma=0.9, distortion=lambda tau: 0.25 + tau / 2).weights
        tensor([0.0000, 0.5000, 0.5000, 0.0000])
    """

    weights: Tensor
    _exact_weights: np.ndarray | None = None  # These are the distortion's weights in float64.

    def __init__(
        self,
        q: QFunction,
        gamma: float,
        *,
        distortion: Distortion | DistortionFunction = "var",
        alpha: float = 0.25,
        eta: float | None = None,
        mean_weight: float = 0.0,
        loss: Loss = "huber",
        levels: Levels = "tau",
        **options: Any,
    ) -> None:
        # The base class's constructor calls `_grid_buffers`, which reads this.
        self._distortion = (distortion, alpha, eta, mean_weight)
        super().__init__(q, gamma, loss=loss, levels=levels, **options)

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """Compute the backup [B, K], with one greedy action for all the `levels`, which are [K] or [B, K]."""
        observation = batch.next_observation
        steps_left = batch.next_steps_left

        # Unlike a quantile, a mean does not pass through the return scale, so it is taken in the rewards' units.
        returns = self.scale.decode(upcast_half(self.q(observation, self.levels, steps_left)))
        target_q = self.q if self.target_q is None else self.target_q
        target_values = target_q(observation, levels, steps_left)
        return functional.iqn_backup(returns, self.weights, batch.next_mask, target_values)

    def policy(
        self, alpha: float | None = None, *, acting: ActingRule | str | None = None, env: AnyEnv | None = None
    ) -> Policy:
        """Return the Markov policy that was learned. Another `alpha` changes only the level at which it is measured.

        The arguments are those of `Algorithm.policy`.
        """
        if not alpha:
            _, alpha, _, _ = self._distortion
        if acting is not None:
            return super().policy(alpha, acting=acting, env=env)

        policy = super().policy(alpha, acting=self._greedy_rule(), env=env)
        policy.first_target = None  # A Markov policy tracks no target.
        return policy

    def _greedy_rule(self) -> Markov:
        """Return the acting rule that picks the backup's action: the best mean under `weights` as they are now."""
        self._sync_grid()
        weights = upcast_half(self.weights).numpy(force=True)
        if weights.shape != (self.grid.cells,):
            raise InputError(
                f"IQN needs one weight for each of its {self.grid.cells} cells; got {list(weights.shape)}."
            )

        # Unless the user has changed the weights, the policy gets them with all their digits.
        exact_weights = self._exact_weights
        if exact_weights is None:  # An earlier release pickled this algorithm without them.
            exact_weights = self._grid_buffers()["weights"]
        if np.array_equal(exact_weights.astype(weights.dtype), weights):
            return Markov(exact_weights)
        return Markov(weights.astype(np.float64))

    def _objective(self, alpha: float) -> Objective:
        """Return CVaR for the distortion "cvar". A policy for any other distortion is measured by its VaR."""
        distortion, _, _, mean_weight = self._distortion
        if distortion == "cvar":
            return CVaR(alpha, mean_weight)
        return VaR(alpha)

    def _grid_buffers(self) -> dict[str, np.ndarray]:
        """Add the distortion's weights, which are Γ/J in Algorithm 4."""
        distortion, alpha, eta, mean_weight = self._distortion
        self._exact_weights = cell_weights(distortion, self.grid.cells, alpha, eta, mean_weight, self.grid.tail)
        buffers = super()._grid_buffers()
        buffers["weights"] = self._exact_weights
        return buffers
