"""The Q-function for continuous actions: an actor proposes a few, and a critic gives each one's quantiles."""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import Space
from gymnasium.spaces import Box
from torch import Tensor, nn

from varq_torch.nn.base import note_built, pick_cells
from varq_torch.nn.custom import Holding, check_method, checked_shape, unwrapped, widened
from varq_torch.nn.encoders import Encoder, add_countdown
from varq_torch.nn.networks import HIDDEN, torso, waves

OVERSHOOT = 1.1  # a tanh alone would never reach a limit
NEARNESS, LOUDNESS = 4.0, 2.0  # the critic also sees how near each limit is, since small amounts often matter most
LIMIT_SHARPNESS = NEARNESS
ACTION_GAIN = LOUDNESS
_ACTOR_GAIN, _CRITIC_GAIN = 0.1, 0.1  # last layers that move slowly keep the values steady


_PROPOSE = "propose(observation, steps_left)"
_FORWARD = "forward(observation, amounts, steps_left)"


class ProposingQ(Holding):
    """The Q-function for continuous actions, which `ActorCritic` trains. Its `actions` are an actor's proposals.

    Args:
        module: Has `propose(observation, steps_left)`, which gives [B, proposals, width] of any size, and
            `forward(observation, amounts, steps_left)`, which gives quantiles [B, N, J] for actions [B, N, width].
        width: The numbers in an action. Each runs from −1 to 1 here, and over the action space's range in a policy.
        proposals: How many actions the actor gives, each for a band of levels.
        quantiles: J, the number of cells.
        horizon: The steps in an episode. Without it, `module` gets None for `steps_left`.
        choices: With more than one, the last so many columns of an action say which is made, by a 1 among 0s. The
            proposals are then so many for the first choice, so many for the second, and so on. The actor's outputs for
            those columns are not used, and it may leave them out.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch.nn import ActorCriticMLP, ProposingQ
        >>> shape = {"width": 1, "proposals": 2, "quantiles": 8}
        >>> q = ProposingQ(ActorCriticMLP(gymnasium.spaces.Box(-1, 1, (4,)), **shape), **shape)
        >>> q(torch.zeros(5, 4), levels=torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([5, 3, 2])
    """

    choices = 1  # of one that an earlier release pickled

    def __init__(
        self,
        module: nn.Module,
        width: int,
        proposals: int,
        quantiles: int,
        horizon: int | None = None,
        choices: int = 1,
    ) -> None:
        super().__init__(module, proposals * choices, quantiles, horizon)
        check_method(module, _PROPOSE)
        check_method(module, _FORWARD)
        self.width = width
        self.choices = choices
        if choices > 1:
            self.choice_columns = nn.Buffer(torch.eye(choices).repeat_interleave(proposals, dim=0), persistent=False)
        self.focus = nn.Buffer(torch.zeros(2, width).float())  # the action warping of `nn.focus`
        note_built(self, width=width, proposals=proposals, quantiles=quantiles, horizon=horizon, choices=choices)

    @property
    def bands(self) -> int:
        """The proposals for each choice."""
        return self.actions // self.choices

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *more: Any) -> None:
        saved.setdefault(f"{prefix}focus", torch.zeros_like(self.focus))  # format version 4 had none
        super()._load_from_state_dict(saved, prefix, *more)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """The values [B, K, actions] of the proposals for `observation` [B, ...], at `levels` [K] or [B, K]."""
        values = self.values(observation, self.proposals(observation, steps_left), steps_left)
        return pick_cells(values, self._places(levels)).mT

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """`action` is amounts [B, width], or the number [B] of a proposal."""
        if action.ndim == 1:
            return super().of_action(observation, action, levels, steps_left)
        return pick_cells(self.values(observation, action[:, None], steps_left)[:, 0], self._places(levels))

    def spaces_expected(self) -> tuple[Space, Space]:
        return super().spaces_expected()[0], Box(-1, 1, (self.width,))

    def proposals(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """The actor's actions [B, actions, width] for `observation` [B, ...], from −1 to 1."""
        return self.completed((OVERSHOOT * self.outputs(observation, steps_left).tanh()).clamp(-1, 1))

    def completed(self, amounts: Tensor) -> Tensor:
        """The actor's amounts, each with the columns of its choice."""
        if self.choices == 1:
            return amounts
        return torch.cat([amounts, self.choice_columns.to(amounts).expand(amounts.shape[0], -1, -1)], dim=2)

    def values(self, observation: Tensor, amounts: Tensor, steps_left: Tensor | None) -> Tensor:
        """The critic's quantiles [B, N, J] of the actions `amounts` [B, N, width], for `observation` [B, ...]."""
        values = self.module(*widened(self.module, observation, amounts), steps_left if self.horizon else None)
        return checked_shape(
            values, self.module, _FORWARD, "batch, amounts, quantiles", *amounts.shape[:2], self.quantiles
        )

    def outputs(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """The actor's, before they are squashed into `proposals`."""
        outputs = unwrapped(self.module).propose(
            *widened(self.module, observation), steps_left if self.horizon else None
        )  # type: ignore[operator]
        wanted = observation.shape[0], self.actions, self.width - (self.choices > 1) * self.choices
        if self.choices > 1 and getattr(outputs, "ndim", None) == 3:
            outputs = outputs[:, :, : wanted[2]]
        return checked_shape(outputs, self.module, _PROPOSE, "batch, proposals, width", *wanted)


class ActorCriticMLP(nn.Module):
    """The built-in actor and critic, a `module` for `ProposingQ`.

    The critic reads an observation once for all amounts, which join at its second layer.

    Args:
        observation_space: The Gymnasium space of one observation.
        width: The numbers in an action.
        proposals: How many actions the actor gives for each choice.
        quantiles: J, the number of cells.
        horizon: The steps in an episode. Without it the networks are stationary.
        hidden: The widths of each network's hidden layers.
        octaves: As for `Encoder`.
        time_weight: Scales the features of the steps left.
        countdown: So many of the last steps each get a flag among those features.
        choices: As for `ProposingQ`.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch.nn import ActorCriticMLP
        >>> pair = ActorCriticMLP(gymnasium.spaces.Box(-1, 1, (4,)), width=1, proposals=2, quantiles=8)
        >>> seen = torch.zeros(5, 4)
        >>> pair.propose(seen, None).shape, pair(seen, torch.zeros(5, 3, 1), None).shape
        (torch.Size([5, 2, 1]), torch.Size([5, 3, 8]))
    """

    def __init__(
        self,
        observation_space: Space,
        width: int,
        proposals: int,
        quantiles: int,
        horizon: int | None = None,
        hidden: Sequence[int] = HIDDEN,
        octaves: int = 1,
        time_weight: float = 1.0,
        countdown: int = 0,
        choices: int = 1,
    ) -> None:
        super().__init__()
        self.encoder = Encoder(observation_space, horizon, octaves=octaves)
        add_countdown(self.encoder, countdown)
        if self.encoder.clock:
            self.encoder.clock.table.mul_(time_weight)
        first, second, *rest = hidden if hidden[1:] else [*hidden, *hidden]
        self.actor, self.state = torso(self.encoder.features, *hidden), torso(self.encoder.features, first)
        self.joining = torso(first, second)
        self.amounts = nn.Linear(3 * width, second, bias=False)
        self.joint = torso(second, *rest)
        self.actor_head = nn.Linear(
            hidden[-1], choices * proposals * (max(width - choices, 1) if choices > 1 else width)
        )
        self.critic_head = nn.Linear(hidden[-1], quantiles)
        for weight in (*self.actor_head.parameters(), *self.critic_head.parameters()):
            nn.init.zeros_(weight)
        self.band_waves = nn.Buffer(
            _ACTOR_GAIN * torch.block_diag(*[waves(proposals, 1.0)] * choices), persistent=False
        )
        self.cell_waves = nn.Buffer(_CRITIC_GAIN * waves(quantiles, 1.0), persistent=False)
        shape = {"width": width, "proposals": proposals, "quantiles": quantiles, "horizon": horizon, "hidden": hidden}
        reading = {"octaves": octaves, "time_weight": time_weight, "countdown": countdown, "choices": choices}
        note_built(self, observation_space=observation_space, **shape, **reading)

    def propose(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """The actor's outputs [B, proposals, width] for `observation` [B, ...], before they are squashed."""
        outputs = self.actor_head(self.actor(self.encoder(observation, steps_left)))
        return self.band_waves @ outputs.unflatten(1, (len(self.band_waves), -1))

    def forward(self, observation: Tensor, amounts: Tensor, steps_left: Tensor | None) -> Tensor:
        """The critic's quantiles [B, N, J] of the actions `amounts` [B, N, width], for `observation` [B, ...]."""
        linear, norm, relu = self.joining
        near_limits = (torch.exp(-NEARNESS * (1 + side * amounts)) for side in (1, -1))
        own = self.amounts(LOUDNESS * torch.cat([amounts, *near_limits], dim=2))
        sums = linear(self.state(self.encoder(observation, steps_left)))[:, None] + own
        return self.critic_head(self.joint(relu(norm(sums)))) @ self.cell_waves.T


ActorCritic = ActorCriticMLP  # as earlier releases name it in a pickled Q-function
