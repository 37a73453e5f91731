"""VaR-Q for continuous actions: an actor proposes an action for each band of levels, and a critic values them."""

import copy
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from varq_torch import functional
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.mixing import combine_classes, new_combined_instance, register_actor_variant
from varq_torch.algorithms.shortfall import ShortfallQ, cvar_goal
from varq_torch.algorithms.transitions import Transitions
from varq_torch.algorithms.varq import VaRQ
from varq_torch.functional import Reduction
from varq_torch.losses import upcast_half
from varq_torch.nn.proposing import OVERSHOOT, ProposingQ
from varq_torch.nn.scale import KNEE
from varq_torch.policies.learned import Chooser, ProposingChooser
from varq_torch.policies.policy import Goal
from varq_torch.policies.rules import ActingRule
from varq_torch.policies.task import TaskInfo
from varq_torch.support.errors import InputError
from varq_torch.support.levels import bands, shares


class ActorCritic(VaRQ):
    """`forward` gives the critic's loss, and `actor_loss` the actor's. Descend their sum, then call `update_target`.

    Actions run from −1 to 1.

    Args:
        q: The actor and its critic.
        gamma: The discount.
        target_q: A copy of `q`, which values next actions and which the actor climbs. One is made unless given.
        tail_weight: How much each proposal also minds the shortfall below its band, to which a quantile is blind.
        surplus_weight: If it is given, each proposal climbs the mean below its band, as CVaR asks, and with this weight
            the mean above it.
        tail_fade: If it is given, `tail_weight` falls above this level, to nothing for the boldest band.
        actor_limit: Beyond it an actor's output is pulled back, or the tanh would leave it no gradient to return by.
        actor_pull: How hard. A strong pull would drown the critic's gradient.
        actor_share: The actor learns from one observation in so many.
        **options: Those of `Algorithm`.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch import ActorCritic, Transitions, nn
        >>> shape = {"width": 1, "proposals": 2, "quantiles": 4}
        >>> q = nn.ProposingQ(nn.ActorCriticMLP(gymnasium.spaces.Box(-1, 1, (3,)), **shape), **shape)
        >>> algorithm, seen = ActorCritic(q, gamma=0.9), torch.zeros(5, 3)
        >>> losses = algorithm.losses(Transitions(seen, torch.zeros(5, 1), torch.ones(5), seen, torch.zeros(5).bool()))
        >>> sum(losses.values()).backward()
        >>> list(losses)
        ['loss', 'actor_loss']
    """

    acting_rules: ClassVar[tuple[str, ...]] = ("level", "mean", "weighted")
    q: ProposingQ
    target_q: ProposingQ
    aims: Tensor  # [proposals, J]: the weights on the cells that each proposal climbs
    shares: Tensor  # [bands, J]: each band's share in a cell's next value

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
        self._tail_weight = tail_weight
        self._surplus_weight = surplus_weight
        target_q = copy.deepcopy(q).requires_grad_(False) if target_q is None else target_q
        super().__init__(q, gamma, target_q=target_q, **options)
        self.actor_limit = actor_limit
        self.actor_pull = actor_pull
        self.actor_share = actor_share

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """Each level takes its own band's proposal. A maximum over the proposals would collect the critic's noise.

        Where there are choices beside the amounts, each level then takes its own best choice.
        """
        values = self.target_q(batch.next_observation, levels, batch.next_steps_left)
        by_choice = (values.unflatten(2, (self.q.choices, -1)) * self.shares.T[:, None]).sum(dim=3)
        return functional.var_backup(by_choice, batch.next_mask if self.q.choices > 1 else None)

    def actor_loss(self, batch: Transitions) -> Tensor:
        """The actor's scalar loss on a `batch`: minus the target critic's value of each proposal, in its own band."""
        rows = slice(1 + len(batch.observation) // self.actor_share)
        observation = batch.observation[rows]
        steps_left = None if batch.steps_left is None else batch.steps_left[rows]
        outputs = upcast_half(self.q.outputs(observation, steps_left))
        free = OVERSHOOT * outputs.tanh()
        clipped = free + (free.clamp(-1, 1) - free).detach()  # a limit passes the gradient on
        values = upcast_half(self.target_q.values(observation, self.q.completed(clipped), steps_left))
        aims = self.aims
        if self.scale.compress:  # a mean of returns weighs each value by how much it was compressed
            aims = aims * (values.detach() / KNEE).clamp(-30, 30).cosh()
        gain = ((values * aims).sum(dim=2) / aims.sum(dim=-1)).mean()
        return self.actor_pull * (outputs.abs() - self.actor_limit).relu().square().sum(dim=2).mean() - gain

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        return {"loss": self(batch), "actor_loss": self.actor_loss(batch)}

    def chooser(self, task: TaskInfo, rule: ActingRule, first_costs: np.ndarray | None = None) -> Chooser:
        return ProposingChooser(self.q, self.grid, task, rule, first_costs)

    def _tables(self) -> dict[str, np.ndarray]:
        aims = bands(self.q.bands, self.grid, self._tail_weight, self._surplus_weight)
        aims = np.tile(aims, (self.q.choices, 1))
        return super()._tables() | {"aims": aims, "shares": shares(self.q.bands, self.grid)}

    def _goal(self, alpha: float, rules: tuple[ActingRule, ...]) -> Goal:
        return (
            Goal(alpha, rules=rules) if self._surplus_weight is None else cvar_goal(alpha, self._surplus_weight, rules)
        )


class IQNActorCritic(IQN, ActorCritic):
    """IQN for continuous actions: one proposal climbs the distorted mean."""

    @property
    def aims(self) -> Tensor:  # type: ignore[override]
        return self.weights.expand(self.q.actions, -1)

    def _tables(self) -> dict[str, np.ndarray]:
        return {name: table for name, table in super()._tables().items() if name != "aims"}


class ShortfallActorCritic(ShortfallQ, ActorCritic):
    """CVaR for continuous actions on too few cells to crowd into the tail: the critic learns a ladder of shortfalls."""


class _ActorInLoss(ActorCritic):
    """Released programs give a `ProposingQ` to `VaRQ` or `IQN`, and expect its one loss to train the actor too."""

    def forward(self, batch: Transitions, reduction: Reduction = "mean") -> Tensor:
        loss = super().forward(batch, reduction)
        actor = self.actor_loss(batch)
        return loss + (actor - actor.detach())


class _IQNActorInLoss(IQNActorCritic, _ActorInLoss):
    pass


register_actor_variant(ActorCritic, ActorCritic)
register_actor_variant(IQN, _IQNActorInLoss)
register_actor_variant(Algorithm, _ActorInLoss)

_blank = new_combined_instance  # Pickles of earlier releases name it so.
mixed = combine_classes  # TEMP-ALIAS
