"""The Q-function for continuous actions: an actor proposes a few, and a critic gives each one's quantiles."""

from typing import Any

import torch
from gymnasium import Space
from torch import Tensor, nn

from varq_torch.nn.base import QFunction, pick_cells
from varq_torch.nn.custom import widened
from varq_torch.nn.encoders import Encoder, add_countdown
from varq_torch.nn.networks import torso, waves
from varq_torch.nn.scale import KNEE, ReturnScale
from varq_torch.support.errors import InputError

OVERSHOOT = 1.1  # a tanh alone would never reach a limit
FREE = 2.0  # beyond this an actor's output is pulled back, or the tanh would leave it no gradient to return by
PULL = 0.002  # gently, or the pull would drown the critic's own
NEARNESS, LOUDNESS = 4.0, 2.0  # the critic also sees how near each limit is, since small amounts often matter most
ACTOR_SHARE = 4  # the actor learns from one observation in so many
_ACTOR_GAIN, _CRITIC_GAIN = 0.1, 0.1  # last layers that move slowly keep the values steady


class ProposingQ(QFunction):
    """Its actions are the proposals, so the backup and the ways to act treat them as they do discrete ones.

    `module` has `propose(observation, steps_left)`, which gives [B, proposals, width] of any size, and
    `forward(observation, amounts, steps_left)`, which gives [B, N, J] for amounts [B, N, width] from −1 to 1.
    """

    def __init__(self, module: nn.Module, width: int, proposals: int, quantiles: int, horizon: int | None) -> None:
        super().__init__(proposals, quantiles, horizon)
        self.module: Any = module
        self.width = width
        # The algorithm sets the cells that each proposal climbs, and those whose next value it gives.
        self.aims = nn.Buffer(torch.ones(proposals, quantiles), persistent=False)
        self.shares = nn.Buffer(torch.ones(proposals, quantiles), persistent=False)
        self.focus = nn.Buffer(torch.zeros(2, width).float())  # as in `nn.focus`; its amounts are the learner's

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *more: Any) -> None:
        saved.setdefault(f"{prefix}focus", torch.zeros_like(self.focus))  # format version 4 had none
        super()._load_from_state_dict(saved, prefix, *more)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        values = self.values(observation, self.proposals(observation, steps_left), steps_left)
        return pick_cells(values, self._places(levels)).mT

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """`action` is amounts [B, width], or the number [B] of a proposal."""
        if action.ndim == 1:
            return super().of_action(observation, action, levels, steps_left)
        return pick_cells(self.values(observation, action[:, None], steps_left)[:, 0], self._places(levels))

    def proposals(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """[B, proposals, width], from −1 to 1."""
        return (OVERSHOOT * self._outputs(observation, steps_left).tanh()).clamp(-1, 1)

    def values(self, observation: Tensor, amounts: Tensor, steps_left: Tensor | None) -> Tensor:
        values = self.module(*widened(self.module, observation, amounts), steps_left if self.horizon else None)
        return _checked(values, "forward", "batch, amounts, quantiles", *amounts.shape[:2], self.quantiles)

    def gain(self, observation: Tensor, steps_left: Tensor | None, scale: ReturnScale, critic: Any) -> Tensor:
        """What the actor climbs: each proposal's values in the cells that it `aims` at, by a frozen `critic`."""
        rows = slice(1 + len(observation) // ACTOR_SHARE)
        observation, steps_left = observation[rows], None if steps_left is None else steps_left[rows]
        free = OVERSHOOT * (outputs := self._outputs(observation, steps_left)).tanh()
        values = critic.values(observation, free + (free.clamp(-1, 1) - free).detach(), steps_left)
        # A mean of returns weighs each value by how much it was compressed.
        aims = self.aims * (values.detach() / KNEE).clamp(-30, 30).cosh() if scale.compress else self.aims
        gain = ((values * aims).sum(dim=2) / aims.sum(dim=-1)).mean()
        return gain - PULL * (outputs.abs() - FREE).relu().square().sum(dim=2).mean()

    def _outputs(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        outputs = self.module.propose(*widened(self.module, observation), steps_left if self.horizon else None)
        return _checked(outputs, "propose", "batch, proposals, width", observation.shape[0], self.actions, self.width)


def _checked(result: Any, method: str, axes: str, *wanted: int) -> Tensor:
    got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
    if not torch.compiler.is_compiling() and got != wanted:
        raise InputError(f"The model's {method} must return [{axes}], here {wanted}; it returned {got}.")
    return result


class ActorCritic(nn.Module):
    """The built-in pair. The critic reads an observation once for all amounts, which join at its second layer."""

    def __init__(
        self,
        observation_space: Space,
        width: int,
        proposals: int,
        quantiles: int,
        horizon: int | None,
        hidden: tuple[int, ...],
        octaves: int,
        time_weight: float,
        countdown: int,
    ) -> None:
        super().__init__()
        self.encoder = Encoder(observation_space, horizon, octaves=octaves)
        add_countdown(self.encoder, countdown)
        if self.encoder.clock:
            self.encoder.clock.table.mul_(time_weight)
        first, second, *rest = hidden if hidden[1:] else hidden * 2
        self.actor, self.state = torso(self.encoder.features, *hidden), torso(self.encoder.features, first)
        self.joining, self.amounts = torso(first, second), nn.Linear(3 * width, second, bias=False)
        self.joint = torso(second, *rest)
        self.actor_head, self.critic_head = nn.Linear(hidden[-1], proposals * width), nn.Linear(hidden[-1], quantiles)
        for weight in (*self.actor_head.parameters(), *self.critic_head.parameters()):
            nn.init.zeros_(weight)
        self.band_waves = nn.Buffer(_ACTOR_GAIN * waves(proposals, 1.0), persistent=False)
        self.cell_waves = nn.Buffer(_CRITIC_GAIN * waves(quantiles, 1.0), persistent=False)

    def propose(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        outputs = self.actor_head(self.actor(self.encoder(observation, steps_left)))
        return self.band_waves @ outputs.unflatten(1, (len(self.band_waves), -1))

    def forward(self, observation: Tensor, amounts: Tensor, steps_left: Tensor | None) -> Tensor:
        linear, norm, relu = self.joining
        near_limits = (torch.exp(-NEARNESS * (1 + side * amounts)) for side in (1, -1))
        own = self.amounts(LOUDNESS * torch.cat([amounts, *near_limits], dim=2))
        sums = linear(self.state(self.encoder(observation, steps_left)))[:, None] + own
        return self.critic_head(self.joint(relu(norm(sums)))) @ self.cell_waves.T
