"""`nn.proposing`, with its backward passes written out. In torch, an update takes several times as long."""

from typing import Any

import numpy as np

from varq_torch._kernels import layers
from varq_torch._kernels.networks import Trace, back_through, encoding, through
from varq_torch.nn import proposing
from varq_torch.nn.scale import KNEE
from varq_torch.support.machine import check_memory

Arrays = list[np.ndarray]


class ActorCriticMirror:
    """Of a `ProposingQ` that holds an `ActorCriticMLP`."""

    def __init__(self, q: Any) -> None:
        pair = q.module
        self._choices = q.choice_columns.numpy() if q.choices > 1 else None
        self.encode = encoding(pair.encoder)
        self.parameters = list(pair.parameters())
        self.arrays = [weight.detach().numpy() for weight in self.parameters]
        own = {name: [weight.detach().numpy() for weight in part.parameters()] for name, part in pair.named_children()}
        self._actor, self._state, self._joint = (
            [own[name][first : first + 4] for first in range(0, len(own[name]), 4)]
            for name in ("actor", "state", "joint")
        )
        self._joining = own["joining"]
        (self._amounts,) = own["amounts"]
        self._actor_head = own["actor_head"]
        self._critic_head = own["critic_head"]
        self._bands = pair.band_waves.numpy()
        self._cells = pair.cell_waves.numpy()
        width = len(self._actor_head[0]) // len(self._bands)
        size = 8 * (len(self._bands) * width) ** 2  # the target network has such a float32 matrix too
        check_memory(f"{width:,} continuous actions", size, "Use fewer, or set --compiled off.")
        self._mixing = np.kron(self._bands, np.eye(width, dtype=np.float32))

    def follow(self) -> None:
        """Nothing is worked out ahead."""

    def values(self, observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """[B, proposals, J]. The `proposals` stay to hand."""
        self.proposals = self.propose(features := self.encode(observation, steps_left))
        return self.critic(features, self.proposals)

    def propose(self, features: np.ndarray) -> np.ndarray:
        return self._actions(np.tanh(self._outputs(features, None)[1]))

    def critic(self, features: np.ndarray, amounts: np.ndarray, traces: list[Trace] | None = None) -> np.ndarray:
        """[B, N, J]. It fills three `traces`, if they are given."""
        first, middle, last = traces or (None, None, None)
        state = through(self._state, features, first)
        flat = np.ascontiguousarray(amounts).reshape(-1, amounts.shape[2])
        near_limits = (np.exp(-proposing.NEARNESS * (1 + side * flat)) for side in (1, -1))
        flat = proposing.LOUDNESS * np.concatenate([flat, *near_limits], axis=1)
        sums = layers.joined(layers.times(state, self._joining[0]), layers.times(flat, self._amounts))
        out, sums, scales = layers.norm_relu(sums, *self._joining[1:], False)
        hidden = through(self._joint, out, last)
        (weights, bias) = (self._cells @ each for each in self._critic_head)
        if middle is not None:
            middle.append((state, flat, sums, out, scales, hidden, weights))
        values = layers.times(hidden, weights)
        values += bias
        return values.reshape(*amounts.shape[:2], -1)

    def gradients(self, slope: np.ndarray, traces: list[Trace], actor: tuple[Arrays, Arrays]) -> Arrays:
        """For all the `parameters`: from the gradient [B, J] in one amount's values a row, and the `actor`'s own."""
        (state, amounts, *_, hidden, _), by_sums, by_norm, by_joint = traces[1][0], *self._to_sums(slope, traces, True)
        by_state = back_through(self._state, by_sums @ self._joining[0], traces[0])[0]
        by_head = [self._cells.T @ each for each in (slope.T @ hidden, slope.sum(axis=0))]
        return [*actor[0], *by_state, by_sums.T @ state, *by_norm, by_sums.T @ amounts, *by_joint, *actor[1], *by_head]

    def climbing(
        self, features: np.ndarray, algorithm: Any, critic: "ActorCriticMirror"
    ) -> tuple[float, tuple[Arrays, Arrays]]:
        """`ActorCritic.actor_loss`, and its gradients in the actor's torso and in its head."""
        aims = algorithm.aims.numpy()
        compress = algorithm.scale.compress
        limit = algorithm.actor_limit
        trace = Trace()
        traces = [Trace(), Trace(), Trace()]
        hidden, outputs = self._outputs(features, trace)
        values = critic.critic(features, self._actions(squashed := np.tanh(outputs)), traces)
        aims = aims * (np.cosh((values / KNEE).clip(-30, 30)) if compress else np.ones_like(values))
        aims /= -(aims @ np.ones(aims.shape[2], np.float32))[:, :, None]
        slope = critic.in_amounts(aims.reshape(-1, aims.shape[2]), traces)[:, : outputs.shape[2]].reshape(outputs.shape)
        slope *= proposing.OVERSHOOT * (1 - squashed**2)
        excess = outputs - outputs.clip(-limit, limit)
        count = np.float32(outputs.shape[0] * outputs.shape[1])
        loss = (np.vdot(values, aims) + algorithm.actor_pull * np.vdot(excess, excess)) / count
        slope += 2 * algorithm.actor_pull * excess
        slope = slope.reshape(len(slope), -1) @ self._mixing / count
        by_torso = back_through(self._actor, slope @ self._actor_head[0], trace)[0]
        return float(loss), (by_torso, [slope.T @ hidden, slope.sum(axis=0)])

    def in_amounts(self, slope: np.ndarray, traces: list[Trace]) -> np.ndarray:
        slope = self._to_sums(slope, traces, False)[0] @ self._amounts
        width = self._amounts.shape[1] // 3
        near = (slope * traces[1][0][1])[:, width:]
        return proposing.LOUDNESS * slope[:, :width] + proposing.NEARNESS * (near[:, width:] - near[:, :width])

    def _actions(self, squashed: np.ndarray) -> np.ndarray:
        amounts = (proposing.OVERSHOOT * squashed).clip(-1, 1)
        if self._choices is None:
            return amounts
        return np.concatenate([amounts, np.broadcast_to(self._choices, (len(amounts), *self._choices.shape))], axis=2)

    def _to_sums(self, slope: np.ndarray, traces: list[Trace], learning: bool) -> tuple[np.ndarray, np.ndarray, Arrays]:
        _, _, sums, out, scales, _, weights = traces[1][0]
        by_joint, slope = back_through(self._joint, slope @ weights, traces[2], learning, further=True)
        return slope, layers.norm_relu_backward(slope, sums, out, scales, self._joining[2]), by_joint

    def _outputs(self, features: np.ndarray, trace: Trace | None) -> tuple[np.ndarray, np.ndarray]:
        hidden = through(self._actor, features, trace)
        outputs = (layers.times(hidden, self._actor_head[0]) + self._actor_head[1]) @ self._mixing.T
        return hidden, outputs.reshape(len(hidden), len(self._bands), -1)
