"""This module extends VaR-Q to continuous actions, where no maximum over the actions can be taken.

The levels are divided into a few bands. An actor proposes one action for each band, and a critic gives the quantiles of
any action. As in DDPG, each proposal climbs the critic's values, but only those in its own band.
"""

import copy
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.mixing import new_combined_instance, register_actor_variant
from varq_torch.algorithms.shortfall import ShortfallQ, cvar_objective
from varq_torch.algorithms.transitions import Transitions
from varq_torch.algorithms.varq import VaRQ
from varq_torch.functional import Reduction
from varq_torch.losses import upcast_half
from varq_torch.nn.base import add_baseline, remove_baseline
from varq_torch.nn.proposing import OVERSHOOT, ProposingQ
from varq_torch.nn.scale import KNEE
from varq_torch.policies.chooser import Chooser, ProposingChooser
from varq_torch.policies.objectives import Objective, VaR
from varq_torch.policies.rules import ActingRule
from varq_torch.policies.task import TaskInfo
from varq_torch.support.errors import InputError
from varq_torch.support.levels import band_shares, band_weights

# The argument of cosh is clamped to this, so that a wild value gets a weight that is finite in float32.
MAX_COSH_ARGUMENT = 30


class ActorCritic(VaRQ):
    """This is VaR-Q for continuous actions: `forward` gives the critic's loss, and `actor_loss` the actor's.

    Descend their sum, and then call `update_target`. Actions run from −1 to 1.

    Args:
        q: The actor and its critic.
        gamma: The discount.
        target_q: The target network, a copy of `q`. It values the next actions, and the actor climbs its critic. One
            is made unless given.
        tail_weight: The weight that each proposal also gives to the shortfall below its band of levels, to which a
            quantile is blind.
        surplus_weight: Give it to learn CVaR. Each proposal then climbs the mean below its band, and with this weight
            the mean above it.
        actor_limit: The actor's outputs are penalised beyond this size, where the tanh would leave them no gradient.
        actor_pull: The weight of that penalty. A large one would drown the critic's gradient.
        actor_share: The actor learns from one in so many of a batch's observations.
        **options: The other arguments of `Algorithm`.

    Attributes:
        aims: [proposals, J], the weights on the cells, whose weighted mean each proposal climbs.
        shares: [bands, J], each band's share in a cell's next value.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch import ActorCritic, Transitions, nn
        >>> shape = {"width": 1, "proposals": 2, "quantiles": 4}
        >>> q = nn.ProposingQ(nn.ActorCriticMLP(gymnasium.spaces.Box(-1, 1, (3,)), **shape), **shape)
        >>> states = torch.zeros(5, 3)
        >>> batch = Transitions(states, torch.zeros(5, 1), torch.ones(5), states, terminated=torch.zeros(5).bool())
        >>> losses = ActorCritic(q, gamma=0.9).losses(batch)
        >>> sum(losses.values()).backward()
        >>> list(losses)
        ['loss', 'actor_loss']
    """

    acting_rules: ClassVar[tuple[str, ...]] = ("level", "mean", "weighted")
    q: ProposingQ
    target_q: ProposingQ
    aims: Tensor
    shares: Tensor

    def __init__(
        self,
        q: ProposingQ,
        gamma: float,
        *,
        target_q: ProposingQ | None = None,
        tail_weight: float = 0.0,
        surplus_weight: float | None = None,
        actor_limit: float = 2.0,
        actor_pull: float = 0.002,
        actor_share: int = 4,
        **options: Any,
    ) -> None:
        if not isinstance(q, ProposingQ):
            raise InputError(f"ActorCritic needs a varq_torch.nn.ProposingQ; got {type(q).__name__}.")
        if target_q is None:
            target_q = copy.deepcopy(q).requires_grad_(False)

        # The base class's constructor calls `_grid_buffers`, which reads these two.
        self._tail_weight = tail_weight
        self._surplus_weight = surplus_weight
        super().__init__(q, gamma, target_q=target_q, **options)
        self.actor_limit = actor_limit
        self.actor_pull = actor_pull
        self.actor_share = actor_share

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """Compute the backup [B, K], in which each level takes the proposal of its own band.

        A maximum over the proposals would collect the critic's noise. If an action also holds a discrete choice, each
        level does take its own best choice.
        """
        observation = batch.next_observation
        steps_left = batch.next_steps_left
        by_proposal = remove_baseline(self.q, self.target_q(observation, levels, steps_left), observation, steps_left)
        by_band = by_proposal.unflatten(2, (self.q.choices, -1))  # [B, K, choices, bands]
        by_choice = (by_band * self.shares.T[:, None]).sum(dim=3)
        mask = batch.next_mask if self.q.choices > 1 else None
        return add_baseline(self.q, functional.var_backup(by_choice, mask), observation, steps_left)

    def actor_loss(self, batch: Transitions) -> Tensor:
        """Return the actor's scalar loss on a `batch`: minus the target critic's value of each proposal in its band."""
        rows = slice(1 + len(batch.observation) // self.actor_share)
        observation = batch.observation[rows]
        steps_left = None if batch.steps_left is None else batch.steps_left[rows]

        # The actions are clipped to their limits, but the gradient passes as if they were not.
        outputs = upcast_half(self.q.outputs(observation, steps_left))
        unclipped = OVERSHOOT * outputs.tanh()
        actions = unclipped + (unclipped.clamp(-1, 1) - unclipped).detach()
        values = upcast_half(self.target_q.values(observation, self.q.completed(actions), steps_left))
        values = remove_baseline(self.q, values, observation, steps_left)

        weights = self.aims
        if self.scale.compress:  # To climb a mean of returns, weight each value by the slope of `scale.decode` there.
            weights = weights * (values.detach() / KNEE).clamp(-MAX_COSH_ARGUMENT, MAX_COSH_ARGUMENT).cosh()
        band_values = (values * weights).sum(dim=2) / weights.sum(dim=-1)
        mean_value = band_values.mean()

        excess = (outputs.abs() - self.actor_limit).relu()
        saturation_penalty = self.actor_pull * excess.square().sum(dim=2).mean()
        return saturation_penalty - mean_value

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        """Return the critic's loss and the actor's, by their names in TensorBoard."""
        return {"loss": self(batch), "actor_loss": self.actor_loss(batch)}

    def chooser(self, task: TaskInfo, rule: ActingRule, first_costs: np.ndarray | None = None) -> Chooser:
        """Return the module through which a policy mixes the actor's proposals under an acting rule."""
        return ProposingChooser(self.q, self.grid, task, rule, first_costs)

    def _grid_buffers(self) -> dict[str, np.ndarray]:
        """Add the bands' weights and shares. Every discrete choice has the same bands."""
        weights = band_weights(self.q.bands, self.grid, self._tail_weight, self._surplus_weight)
        buffers = super()._grid_buffers()
        buffers["aims"] = np.tile(weights, (self.q.choices, 1))
        buffers["shares"] = band_shares(self.q.bands, self.grid)
        return buffers

    def _objective(self, alpha: float) -> Objective:
        """Return CVaR if a `surplus_weight` was given, and VaR otherwise."""
        if self._surplus_weight is None:
            return VaR(alpha)
        return cvar_objective(alpha, self._surplus_weight)


class IQNActorCritic(IQN, ActorCritic):
    """This is IQN for continuous actions: one proposal climbs the distorted mean."""

    @property
    def aims(self) -> Tensor:  # type: ignore[override]
        """Every proposal climbs the mean under IQN's current `weights`."""
        return self.weights.expand(self.q.actions, -1)

    def _grid_buffers(self) -> dict[str, np.ndarray]:
        """Leave out `aims`, which is a property here."""
        buffers = super()._grid_buffers()
        del buffers["aims"]
        return buffers


class ShortfallActorCritic(ShortfallQ, ActorCritic):
    """This is CVaR for continuous actions, with shortfalls as cells. It serves if they are too few for a tail."""


class _ActorInLoss(ActorCritic):
    """This class serves programs that give a `ProposingQ` to `VaRQ`, and expect its one loss to train the actor too."""

    def forward(self, batch: Transitions, reduction: Reduction = "mean") -> Tensor:
        """Return a loss that has the critic's value, and the gradients of both the critic and the actor."""
        critic_loss = super().forward(batch, reduction)
        actor_loss = self.actor_loss(batch)
        return critic_loss + (actor_loss - actor_loss.detach())


class _IQNActorInLoss(IQNActorCritic, _ActorInLoss):
    """This class serves programs that give a `ProposingQ` to `IQN`, and expect its one loss to train the actor too."""


# `Algorithm.__new__` looks these up for an algorithm that is given a `ProposingQ`. An actor-critic stays as it is.
register_actor_variant(ActorCritic, ActorCritic)
register_actor_variant(IQN, _IQNActorInLoss)
register_actor_variant(Algorithm, _ActorInLoss)

# Pickles of earlier releases look for the function under this name.
_blank = new_combined_instance
