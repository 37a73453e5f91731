"""IQN (Dabney, Ostrovski, Silver and Munos): Algorithm 4 of the paper."""

from typing import Any

import numpy as np
from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm, Loss
from varq_torch.algorithms.transitions import Transitions
from varq_torch.losses import upcast_half
from varq_torch.nn.base import QFunction
from varq_torch.policies.policy import Goal, Policy
from varq_torch.policies.rules import ActingRule, Markov
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Distortion, DistortionFunction, Levels, cell_weights


class IQN(Algorithm):
    """The loss that drives `q` to the return distribution of the Markov policy that is greedy for a distorted mean.

    Args:
        q: The Q-function. With a horizon, batches need `steps_left`.
        gamma: The discount.
        distortion: "var", "cvar", "wang", "cpw" or "neutral". Or a function β of your own, from a tensor of levels τ
            to the levels β(τ) in [0, 1]. An action is then worth the mean of its values at β(τ), for uniform τ.
        alpha: The level of "var" and "cvar".
        eta: The parameter of "wang" (−0.75 unless given) and "cpw" (0.71).
        mean_weight: The weight with which the plain mean is mixed in.
        loss: "huber" or "soft".
        levels: Learn a drawn "tau" itself, its cell's "mid" level, or the cell's "lower" edge.
        **options: Those of `Algorithm`, such as `kappa` and the target network, `target_q`.

    Attributes:
        weights: [J], that the distortion puts on the cells. If you change them, the backup follows, and so does every
            policy that is made afterwards.

    Examples:
        >>> from varq_torch import IQN, QTable
        >>> IQN(QTable(states=1, actions=2, quantiles=4), gamma=0.9, distortion="cvar", alpha=0.5).weights
        tensor([0.5000, 0.5000, 0.0000, 0.0000])
        >>> IQN(QTable(states=1, actions=2, quantiles=4), gamma=0.9, distortion=lambda tau: 0.25 + tau / 2).weights
        tensor([0.0000, 0.5000, 0.5000, 0.0000])
    """

    weights: Tensor
    _exact_weights: np.ndarray | None = None  # the distortion's, in float64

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
        self._distortion = distortion, alpha, eta, mean_weight
        super().__init__(q, gamma, loss=loss, levels=levels, **options)

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """One greedy action for all levels."""
        observation = batch.next_observation
        steps_left = batch.next_steps_left
        # A mean does not pass through the scale's compression, so it is taken in the rewards' units.
        returns = self.scale.decode(upcast_half(self.q(observation, self.levels, steps_left)))
        critic = self.q if self.target_q is None else self.target_q
        return functional.iqn_backup(returns, self.weights, batch.next_mask, critic(observation, levels, steps_left))

    def policy(self, alpha: float | None = None, *, acting: Any = None, env: Any = None) -> Policy:
        """The Markov policy that was learned. Another `alpha` changes only the level at which it is measured.

        The arguments are those of `Algorithm.policy`.
        """
        rule = self._greedy_rule() if acting is None else acting
        policy = super().policy(alpha or self._distortion[1], acting=rule, env=env)
        if acting is None:
            policy.first_target = None
        return policy

    def _greedy_rule(self) -> Markov:
        """Return the acting rule that picks the backup's action: the best mean under `weights` as they are now."""
        self._follow_grid()
        weights = upcast_half(self.weights).numpy(force=True)
        if weights.shape != (self.grid.cells,):
            raise InputError(
                f"IQN needs one weight for each of its {self.grid.cells} cells; got {list(weights.shape)}."
            )
        exact = self._exact_weights if self._exact_weights is not None else self._tables()["weights"]
        unchanged = np.array_equal(exact.astype(weights.dtype), weights)  # then the policy keeps all their digits
        return Markov(exact if unchanged else weights.astype(np.float64))

    def _goal(self, alpha: float, rules: tuple[ActingRule, ...]) -> Goal:
        distortion, _, _, mean_weight = self._distortion
        return Goal(alpha, "cvar", mean_weight, rules=rules) if distortion == "cvar" else Goal(alpha, rules=rules)

    def _tables(self) -> dict[str, np.ndarray]:
        distortion, alpha, eta, mean_weight = self._distortion
        weights = cell_weights(distortion, self.grid.cells, alpha, eta, mean_weight, self.grid.tail)
        self._exact_weights = weights
        return super()._tables() | {"weights": weights}
