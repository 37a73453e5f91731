"""One update of the weights, from one batch: through autograd, or compiled for the built-in networks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.losses.pairwise import mean_loss
from varq_torch.nn.mirror import Mirror, Trace
from varq_torch.training.optimizer import SGD, Adam


class PlainUpdate:
    """For any Q-function, on any device."""

    def __init__(self, algorithm: Algorithm, optimizer: SGD, target_rate: float) -> None:
        self._algorithm, self._optimizer, self._target_rate = algorithm, optimizer, target_rate
        algorithm.zero_grad()

    def __call__(self, batch: Transitions, lr: float) -> float:
        """Gives the loss. If that is not finite, the weights stay as they were."""
        with self._training_mode():
            loss = self._algorithm(batch)
        if math.isfinite(value := loss.item()):
            loss.backward()
            self._optimizer.step(lr)
            self._algorithm.update_target(self._target_rate)
        return value

    @contextmanager
    def _training_mode(self) -> Iterator[None]:
        """Only here, so that dropout never reaches a policy."""
        self._algorithm.q.train()
        try:
            yield
        finally:
            self._algorithm.q.eval()


class CompiledUpdate:
    """The same update as `Algorithm.forward` and Adam would make, with the backward pass written out."""

    def __init__(self, algorithm: Algorithm, mirror: Mirror, optimizer: Adam, target_rate: float) -> None:
        self._algorithm, self._network, self._target_rate = algorithm, mirror, target_rate
        self._critic = Mirror(algorithm.target_q, algorithm.grid.levels)  # type: ignore[arg-type]
        self._step = optimizer.on_arrays(mirror.parameters, self._critic.arrays)

    def __call__(self, batch: Transitions, lr: float) -> float:
        algorithm, network, size = self._algorithm, self._network, len(batch.action)
        assert batch.steps_left is not None
        action, steps_left = batch.action.numpy(), batch.steps_left.numpy()
        span = np.ones(size, np.int64) if batch.span is None else batch.span.numpy()
        features = network.encode(
            np.concatenate([batch.observation.numpy(), batch.next_observation.numpy()]),
            np.concatenate([steps_left, np.maximum(steps_left - span, 1)]),
        )
        trace: Trace = []
        hidden = network.hidden(features, trace)

        mask = None if batch.next_mask is None else batch.next_mask.numpy()
        next_actions = algorithm._next_actions(network.head().values(hidden[size:]), mask)
        next_value = self._critic.head(self._levels()).chosen(self._critic.hidden(features[size:]), next_actions)
        ended = batch.terminated.numpy() | ((steps_left == span) & (algorithm.q.horizon is not None))
        future = algorithm.scale.decode_array(next_value)
        if algorithm.bounds:
            np.minimum(np.maximum(future, algorithm.bounds[0], out=future), algorithm.bounds[1], out=future)
        future *= np.where(ended, 0, algorithm.gamma**span).astype(np.float32)[:, None]
        future += batch.reward.numpy()[:, None]

        head = network.head(levels := self._levels())
        levels = algorithm.grid.levels.astype(np.float32) if levels is None else levels
        balance = 1 / np.maximum(levels * (1 - levels), np.float32(0.25 / len(levels)))
        prediction, target = head.chosen(hidden[:size], action[:, None]), algorithm.scale.encode_array(future)
        loss, slope = mean_loss(prediction, target, levels, balance, float(algorithm.kappa), algorithm._curvature)
        if math.isfinite(loss):
            self._step(network.gradients(slope, action, head, trace), lr, self._target_rate)
            network.refresh()
            self._critic.refresh()
        return loss

    def _levels(self) -> np.ndarray | None:
        """A drawn level in each cell; None for the grid's own."""
        levels = self._algorithm._draw_levels(1)
        return None if levels is self._algorithm.levels else levels.numpy()
