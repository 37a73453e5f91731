"""This module mirrors a `ProposingQ` that holds an `ActorCriticMLP`, with the backward passes written out.

In torch, an update of this network takes several times as long. B is the batch, N the number of actions that are
valued for each observation, D the action dimension and J the number of cells.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from varq_torch._kernels import layers
from varq_torch._kernels.encoders import EncoderMirror
from varq_torch._kernels.networks import Activations, TorsoMirror, parameter_arrays
from varq_torch.algorithms.actor_critic import MAX_COSH_ARGUMENT, ActorCritic
from varq_torch.nn import ActorCriticMLP, ProposingQ, proposing
from varq_torch.nn.scale import KNEE
from varq_torch.support.machine import check_memory


class CriticPass(NamedTuple):
    """A critic pass holds the critic's values, and what its backward pass needs."""

    values: np.ndarray  # [B, N, J]
    state_activations: list[Activations]
    action_features: np.ndarray  # [B·N, 3·D]
    joining_activations: Activations  # of the layer at which the actions join; its inputs are the state's features
    joint_activations: list[Activations]
    hidden: np.ndarray  # [B·N, H]
    head_weights: np.ndarray  # [J, H]


class ActorGradients(NamedTuple):
    """These are the gradients of the actor's loss, in the parameters of its torso and of its head."""

    torso: list[np.ndarray]
    head: list[np.ndarray]


class ActorCriticMirror:
    """An actor-critic mirror computes the built-in actor and critic on views of their weights.

    Attributes:
        parameters: Those of the `ActorCriticMLP`, in the order in which `gradients` gives theirs.
        last_proposals: [B, proposals, D], the actions that the last call of `values` valued.
    """

    def __init__(self, q: ProposingQ) -> None:
        network = q.module
        assert isinstance(network, ActorCriticMLP)
        self.encoder = EncoderMirror(network.encoder)
        self.parameters: list[Tensor] = list(network.parameters())
        self.arrays = parameter_arrays(network)
        self.last_proposals = np.zeros(0, np.float32)

        self._state_torso = TorsoMirror(network.state)
        (self._joining,) = TorsoMirror(network.joining).blocks
        (self._action_weights,) = parameter_arrays(network.amounts)
        self._joint_torso = TorsoMirror(network.joint)
        self._critic_weights, self._critic_bias = parameter_arrays(network.critic_head)
        self._cell_basis = network.cell_waves.numpy()

        self._actor_torso = TorsoMirror(network.actor)
        self._actor_weights, self._actor_bias = parameter_arrays(network.actor_head)
        self._choice_columns = q.choice_columns.numpy() if q.choices > 1 else None

        # The actor's head is stored in a cosine basis over the proposals. One matrix applies it to every dimension.
        proposal_basis = network.band_waves.numpy()
        self._proposal_count = len(proposal_basis)
        dimension = len(self._actor_weights) // self._proposal_count
        size = 8 * (self._proposal_count * dimension) ** 2  # The target network has such a float32 matrix too.
        check_memory(f"{dimension:,} continuous actions", size, "Use fewer, or set --compiled off.")
        self._output_basis = np.kron(proposal_basis, np.eye(dimension, dtype=np.float32))

    def sync(self) -> None:
        """Do nothing, since this mirror caches nothing that depends on the weights."""

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """Return the critic's values [B, proposals, J] of the actor's proposals, which stay in `last_proposals`."""
        features = self.encoder.encode(observation, steps_left)
        _, outputs = self._actor_forward(features, None)
        self.last_proposals = self._to_actions(np.tanh(outputs))
        return self.critic_forward(features, self.last_proposals, save=False).values

    def critic_forward(self, features: np.ndarray, actions: np.ndarray, save: bool = True) -> CriticPass:
        """Mirror `ActorCriticMLP.forward` for `actions` [B, N, D]. Without `save`, no backward pass may follow."""
        state_activations: list[Activations] = []
        state = self._state_torso.forward(features, state_activations if save else None)

        flat = np.ascontiguousarray(actions).reshape(-1, actions.shape[2])
        near_lower_limit = np.exp(-proposing.LIMIT_SHARPNESS * (1 + flat))
        near_upper_limit = np.exp(-proposing.LIMIT_SHARPNESS * (1 - flat))
        action_features = proposing.ACTION_GAIN * np.concatenate([flat, near_lower_limit, near_upper_limit], axis=1)

        joining = self._joining
        state_sums = layers.linear(state, joining.weights)
        sums = layers.add_state_rows(state_sums, layers.linear(action_features, self._action_weights))
        joined, normalised, inverse_stds = layers.norm_relu(sums, joining.bias, joining.gain, joining.shift, False)
        joining_activations = Activations(state, normalised, joined, inverse_stds)

        joint_activations: list[Activations] = []
        hidden = self._joint_torso.forward(joined, joint_activations if save else None)

        head_weights = self._cell_basis @ self._critic_weights
        values = layers.linear(hidden, head_weights)
        values += self._cell_basis @ self._critic_bias
        values = values.reshape(*actions.shape[:2], -1)
        return CriticPass(
            values, state_activations, action_features, joining_activations, joint_activations, hidden, head_weights
        )

    def gradients(self, slope: np.ndarray, critic: CriticPass, actor: ActorGradients) -> list[np.ndarray]:
        """Return the gradients in all `parameters`.

        Args:
            slope: [B, J], the gradient of the critic's loss in its values.
            critic: The forward pass that gave those values, for one action in each row.
            actor: The actor's gradients, from `actor_loss`.
        """
        sums_gradient, norm_gradients, joint_gradients = self._backward_to_joining(slope, critic, to_parameters=True)
        state_gradients, _ = self._state_torso.backward(sums_gradient @ self._joining.weights, critic.state_activations)
        return [
            *actor.torso,
            *state_gradients,
            sums_gradient.T @ critic.joining_activations.inputs,
            *norm_gradients,
            sums_gradient.T @ critic.action_features,
            *joint_gradients,
            *actor.head,
            self._cell_basis.T @ (slope.T @ critic.hidden),
            self._cell_basis.T @ slope.sum(axis=0),
        ]

    def actor_loss(
        self, features: np.ndarray, algorithm: ActorCritic, target: "ActorCriticMirror"
    ) -> tuple[float, ActorGradients]:
        """Return `ActorCritic.actor_loss` and its gradients. The actor climbs the critic of the `target` network."""
        activations: list[Activations] = []
        hidden, outputs = self._actor_forward(features, activations)
        squashed = np.tanh(outputs)
        critic = target.critic_forward(features, self._to_actions(squashed))
        values = critic.values

        # The loss is minus a weighted mean over the cells, so these weights are also its gradient in the values.
        if algorithm.scale.compress:
            weights = algorithm.aims.numpy() * np.cosh((values / KNEE).clip(-MAX_COSH_ARGUMENT, MAX_COSH_ARGUMENT))
        else:
            weights = algorithm.aims.numpy() * np.ones_like(values)
        cells = weights.shape[2]
        weights /= -(weights @ np.ones(cells, np.float32))[:, :, None]

        excess = outputs - outputs.clip(-algorithm.actor_limit, algorithm.actor_limit)
        count = np.float32(outputs.shape[0] * outputs.shape[1])
        loss = (np.vdot(values, weights) + algorithm.actor_pull * np.vdot(excess, excess)) / count

        gradient = target.action_gradient(weights.reshape(-1, cells), critic)
        gradient = gradient[:, : outputs.shape[2]].reshape(outputs.shape)  # The columns of the choices are constants.
        gradient *= proposing.OVERSHOOT * (1 - squashed**2)
        gradient += 2 * algorithm.actor_pull * excess
        gradient = gradient.reshape(len(gradient), -1) @ self._output_basis / count
        torso_gradients, _ = self._actor_torso.backward(gradient @ self._actor_weights, activations)
        return float(loss), ActorGradients(torso_gradients, [gradient.T @ hidden, gradient.sum(axis=0)])

    def action_gradient(self, slope: np.ndarray, critic: CriticPass) -> np.ndarray:
        """Return the gradient [B·N, D] in the actions of a critic pass, from the `slope` [B·N, J] in its values."""
        sums_gradient, _, _ = self._backward_to_joining(slope, critic, to_parameters=False)
        feature_gradient = sums_gradient @ self._action_weights
        dimension = self._action_weights.shape[1] // 3

        # A feature for nearness to a limit is an exponential, so its derivative is a multiple of itself.
        scaled = feature_gradient * critic.action_features
        through_limits = scaled[:, 2 * dimension :] - scaled[:, dimension : 2 * dimension]
        return proposing.ACTION_GAIN * feature_gradient[:, :dimension] + proposing.LIMIT_SHARPNESS * through_limits

    def _backward_to_joining(
        self, slope: np.ndarray, critic: CriticPass, to_parameters: bool
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Backpropagate the `slope` in the critic's values as far as the layer at which the actions join.

        Returns:
            The gradient in that layer's sums; those in its bias, gain and shift; and, if `to_parameters`, those in the
            parameters of the torso above it.
        """
        joint_gradients, gradient = self._joint_torso.backward(
            slope @ critic.head_weights, critic.joint_activations, to_parameters, to_inputs=True
        )
        _, normalised, outputs, inverse_stds = critic.joining_activations
        norm_gradients = layers.norm_relu_backward(gradient, normalised, outputs, inverse_stds, self._joining.gain)
        return gradient, norm_gradients, joint_gradients

    def _actor_forward(self, features: np.ndarray, saved: list[Activations] | None) -> tuple[np.ndarray, np.ndarray]:
        """Mirror `ActorCriticMLP.propose`. Return the last hidden features, and the outputs [B, proposals, ...]."""
        hidden = self._actor_torso.forward(features, saved)
        outputs = (layers.linear(hidden, self._actor_weights) + self._actor_bias) @ self._output_basis.T
        return hidden, outputs.reshape(len(hidden), self._proposal_count, -1)

    def _to_actions(self, squashed: np.ndarray) -> np.ndarray:
        """Mirror `ProposingQ.proposals`: turn the tanh of the actor's outputs into actions [B, proposals, D]."""
        actions = (proposing.OVERSHOOT * squashed).clip(-1, 1)
        if self._choice_columns is None:
            return actions
        choices = np.broadcast_to(self._choice_columns, (len(actions), *self._choice_columns.shape))
        return np.concatenate([actions, choices], axis=2)
