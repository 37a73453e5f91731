"""One update of the weights, from one batch: through autograd, or compiled for the built-in networks."""

import math

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.transitions import Transitions
from varq_torch.nn.mirror import Mirror, Trace
from varq_torch.training.optimizer import SGD, Adam

Batch = dict[str, np.ndarray]  # the fields of `Transitions`


class PlainUpdate:
    """For any Q-function, on any device."""

    def __init__(self, algorithm: Algorithm, optimizer: SGD, target_rate: float) -> None:
        self._algorithm, self._optimizer, self._target_rate = algorithm, optimizer, target_rate
        algorithm.zero_grad()

    def __call__(self, batch: Batch, lr: float) -> float:
        """Gives the loss. If that is not finite, the weights stay as they were."""
        algorithm, device = self._algorithm, self._algorithm.levels.device
        transitions = Transitions(**{name: torch.from_numpy(column).to(device) for name, column in batch.items()})
        algorithm.q.train()  # only here, so that dropout never reaches a policy
        loss = algorithm(transitions)
        algorithm.q.eval()
        if math.isfinite(value := loss.item()):
            loss.backward()
            self._optimizer.step(lr)
            self._algorithm.update_target(self._target_rate)
        return value


class CompiledUpdate:
    """The same update as `Algorithm.forward` and Adam would make, with the backward pass written out."""

    def __init__(self, algorithm: Algorithm, mirror: Mirror, optimizer: Adam, target_rate: float) -> None:
        self._algorithm, self._network, self._target_rate = algorithm, mirror, target_rate
        self._critic = Mirror(algorithm.target_q, algorithm.grid.levels)  # type: ignore[arg-type]
        self._step = optimizer.on_arrays(mirror.parameters, self._critic.arrays)

    def __call__(self, batch: Batch, lr: float) -> float:
        algorithm, network, size = self._algorithm, self._network, len(batch["action"])
        action, steps_left = batch["action"], batch["steps_left"]
        span = batch["span"] if "span" in batch else np.ones(size, np.int64)
        features = network.encode(
            np.concatenate([batch["observation"], batch["next_observation"]]),
            np.concatenate([steps_left, np.maximum(steps_left - span, 1)]),
        )
        trace: Trace = []
        hidden = network.hidden(features, trace)

        next_actions = algorithm._next_actions(network.head().values(hidden[size:]), batch.get("next_mask"))
        next_value = self._critic.head(self._levels()).chosen(self._critic.hidden(features[size:]), next_actions)
        ended = batch["terminated"] | ((steps_left == span) & (algorithm.q.horizon is not None))
        future = algorithm.scale.decode_array(next_value)
        if algorithm.bounds:
            np.minimum(np.maximum(future, algorithm.bounds[0], out=future), algorithm.bounds[1], out=future)
        future *= (discount := np.where(ended, 0, algorithm.gamma**span).astype(np.float32))[:, None]
        future += batch["reward"][:, None]

        head = network.head(levels := self._levels())
        levels = algorithm.grid.levels.astype(np.float32) if levels is None else levels
        loss, slope = algorithm._cost_on_arrays(head.chosen(hidden[:size], action[:, None]), future, discount, levels)
        if math.isfinite(loss):
            self._step(network.gradients(slope, action, head, trace), lr, self._target_rate)
            network.refresh()
            self._critic.refresh()
        return loss

    def _levels(self) -> np.ndarray | None:
        """A drawn level in each cell; None for the grid's own."""
        levels = self._algorithm._draw_levels(1)
        return None if levels is self._algorithm.levels else levels.numpy()
