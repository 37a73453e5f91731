"""For continuous actions, an actor proposes a few actions, and a critic gives the quantiles of each.

The released names `amounts` and `width` stand for continuous actions and for the action dimension.
"""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import Space
from gymnasium.spaces import Box
from torch import Tensor, nn

from varq_torch.nn.base import add_baseline, pick_cells, record_arguments
from varq_torch.nn.custom import WrapperQ, check_method, check_shape, match_precision, unwrap
from varq_torch.nn.encoders import Encoder, add_countdown
from varq_torch.nn.networks import HIDDEN, cosine_basis, make_torso

# The actor's tanh is scaled by this and then clamped, since a tanh alone would never reach a bound.
OVERSHOOT = 1.1

# Actions near a bound, such as small orders, often matter most. So beside each action the critic sees
# exp(−LIMIT_SHARPNESS · distance) for the distance to either bound. All three inputs are scaled by ACTION_GAIN.
LIMIT_SHARPNESS = 4.0
ACTION_GAIN = 2.0

# The last layers' outputs are scaled by these, so that they learn slowly and the values stay steady.
_ACTOR_GAIN = 0.1
_CRITIC_GAIN = 0.1

# The wrapped module must have these two methods.
_PROPOSE = "propose(observation, steps_left)"
_FORWARD = "forward(observation, amounts, steps_left)"


class ProposingQ(WrapperQ):
    """This is the Q-function for continuous actions, which `ActorCritic` trains. Its actions are an actor's proposals.

    Args:
        module: The actor and the critic. Its `propose(observation, steps_left)` gives unbounded outputs
            [B, proposals, width]. Its `forward(observation, amounts, steps_left)` gives the quantiles [B, N, J] of
            the continuous actions `amounts` [B, N, width].
        width: The action dimension. Each entry runs from −1 to 1 here, and over the action space's range in a policy.
        proposals: How many actions the actor proposes, each for one band of levels.
        quantiles: J, the number of cells.
        horizon: The steps in an episode. Without it, `module` gets None for `steps_left`.
        choices: The number of discrete choices beside the continuous action. With more than one, the last `choices`
            entries of an action are a one-hot vector. The actor then gives `proposals` actions for the first choice,
            as many for the second, and so on. Its outputs for the one-hot entries are not used, and may be left out.

    Attributes:
        focus: [2, width], the centre and the radius of the action warping, or zeros if there is none.

    Examples:
        >>> import gymnasium, torch
        >>> from varq_torch.nn import ActorCriticMLP, ProposingQ
        >>> shape = {"width": 1, "proposals": 2, "quantiles": 8}
        >>> q = ProposingQ(ActorCriticMLP(gymnasium.spaces.Box(-1, 1, (4,)), **shape), **shape)
        >>> q(torch.zeros(5, 4), levels=torch.tensor([0.1, 0.5, 0.9])).shape
        torch.Size([5, 3, 2])
    """

    choices = 1  # This default serves a Q-function that was pickled without the attribute.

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
            one_hot_of_each_proposal = torch.eye(choices).repeat_interleave(proposals, dim=0)
            self.choice_columns = nn.Buffer(one_hot_of_each_proposal, persistent=False)
        self.focus = nn.Buffer(torch.zeros(2, width).float())
        record_arguments(self, width=width, proposals=proposals, quantiles=quantiles, horizon=horizon, choices=choices)

    @property
    def bands(self) -> int:
        """This is the number of level bands, and so the number of proposals for each choice."""
        return self.actions // self.choices

    def _load_from_state_dict(self, saved: dict[str, Tensor], prefix: str, *args: Any) -> None:
        saved.setdefault(f"{prefix}focus", torch.zeros_like(self.focus))  # Format version 4 has no action warping.
        super()._load_from_state_dict(saved, prefix, *args)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the values [B, K, actions] of the proposals for `observation` [B, ...], at `levels` [K] or [B, K]."""
        proposals = self.proposals(observation, steps_left)
        values = self.values(observation, proposals, steps_left)
        return pick_cells(values, self._places(levels)).mT

    def of_action(
        self, observation: Tensor, action: Tensor, levels: Tensor, steps_left: Tensor | None = None
    ) -> Tensor:
        """Return the values [B, K] of `action`, which is continuous actions [B, width] or proposals' indices [B]."""
        if action.ndim == 1:
            return super().of_action(observation, action, levels, steps_left)
        values = self.values(observation, action[:, None], steps_left)[:, 0]
        return pick_cells(values, self._places(levels))

    def spaces_expected(self) -> tuple[Space, Space]:
        """Return the observation space, as far as an `Encoder` tells it, and the Box of the learner's actions."""
        observation_space, _ = super().spaces_expected()
        return observation_space, Box(-1, 1, (self.width,))

    def proposals(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the actor's actions [B, actions, width] for `observation` [B, ...], from −1 to 1."""
        squashed = OVERSHOOT * self.outputs(observation, steps_left).tanh()
        return self.completed(squashed.clamp(-1, 1))

    def completed(self, amounts: Tensor) -> Tensor:
        """Append to each of the actor's continuous actions, `amounts`, the one-hot vector of its choice."""
        if self.choices == 1:
            return amounts
        one_hot = self.choice_columns.to(amounts).expand(amounts.shape[0], -1, -1)
        return torch.cat([amounts, one_hot], dim=2)

    def values(self, observation: Tensor, amounts: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the critic's quantiles [B, N, J] of the actions `amounts` [B, N, width], for `observation`."""
        inputs, actions = match_precision(self.module, observation, amounts)
        values = self.module(inputs, actions, steps_left if self.horizon else None)
        shape = (*actions.shape[:2], self.quantiles)
        check_shape(values, shape, "batch, actions, quantiles", self.module, _FORWARD)
        return add_baseline(self, values, observation, steps_left)

    def outputs(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the actor's unbounded outputs for the continuous entries, which `proposals` squashes."""
        actor: Any = unwrap(self.module)  # `check_method` has made sure that it has `propose`.
        [observation] = match_precision(self.module, observation)
        outputs = actor.propose(observation, steps_left if self.horizon else None)

        continuous_dimension = self.width
        if self.choices > 1:
            continuous_dimension -= self.choices
            if getattr(outputs, "ndim", None) == 3:
                outputs = outputs[:, :, :continuous_dimension]

        shape = (observation.shape[0], self.actions, continuous_dimension)
        check_shape(outputs, shape, "batch, proposals, width", self.module, _PROPOSE)
        return outputs


class ActorCriticMLP(nn.Module):
    """This is the built-in actor and critic, a `module` for `ProposingQ`.

    The critic reads an observation only once for all actions, which enter at its second layer.

    Args:
        observation_space: The Gymnasium space of one observation.
        width: The action dimension.
        proposals: How many actions the actor proposes for each choice.
        quantiles: J, the number of cells.
        horizon: The steps in an episode. Without it the networks are stationary.
        hidden: The widths of each network's hidden layers.
        octaves: The number of Fourier features for each number of the observation, as for `Encoder`.
        time_weight: A factor on the features of the steps left.
        countdown: How many of an episode's last steps get a flag of their own among those features.
        choices: The number of discrete choices beside the continuous action, as for `ProposingQ`.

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

        self.actor = make_torso(self.encoder.features, *hidden)

        # The critic needs two layers at least: `state` reads the observation, and at `joining` the actions come in.
        critic_widths = list(hidden) if len(hidden) > 1 else [*hidden, *hidden]
        self.state = make_torso(self.encoder.features, critic_widths[0])
        self.joining = make_torso(critic_widths[0], critic_widths[1])
        self.amounts = nn.Linear(3 * width, critic_widths[1], bias=False)
        self.joint = make_torso(*critic_widths[1:])

        outputs_per_proposal = max(width - choices, 1) if choices > 1 else width
        self.actor_head = nn.Linear(hidden[-1], choices * proposals * outputs_per_proposal)
        self.critic_head = nn.Linear(hidden[-1], quantiles)
        for weight in (*self.actor_head.parameters(), *self.critic_head.parameters()):
            nn.init.zeros_(weight)

        # The heads' outputs are in cosine bases: over each choice's proposals, and over the cells.
        band_bases = [cosine_basis(proposals, damping=1.0)] * choices
        self.band_waves = nn.Buffer(_ACTOR_GAIN * torch.block_diag(*band_bases), persistent=False)
        self.cell_waves = nn.Buffer(_CRITIC_GAIN * cosine_basis(quantiles, damping=1.0), persistent=False)

        record_arguments(
            self,
            observation_space=observation_space,
            width=width,
            proposals=proposals,
            quantiles=quantiles,
            horizon=horizon,
            hidden=hidden,
            octaves=octaves,
            time_weight=time_weight,
            countdown=countdown,
            choices=choices,
        )

    def propose(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the actor's outputs [B, proposals, width] for `observation` [B, ...], before they are squashed."""
        hidden = self.actor(self.encoder(observation, steps_left))
        outputs = self.actor_head(hidden).unflatten(1, (len(self.band_waves), -1))
        return self.band_waves @ outputs

    def forward(self, observation: Tensor, amounts: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the critic's quantiles [B, N, J] of the actions `amounts` [B, N, width], for `observation`."""
        near_low = torch.exp(-LIMIT_SHARPNESS * (1 + amounts))
        near_high = torch.exp(-LIMIT_SHARPNESS * (1 - amounts))
        from_actions = self.amounts(ACTION_GAIN * torch.cat([amounts, near_low, near_high], dim=2))

        linear, norm, relu = self.joining
        from_state = linear(self.state(self.encoder(observation, steps_left)))
        hidden = relu(norm(from_state[:, None] + from_actions))
        return self.critic_head(self.joint(hidden)) @ self.cell_waves.T


# Q-functions that earlier releases pickled know the class by this name.
ActorCritic = ActorCriticMLP
