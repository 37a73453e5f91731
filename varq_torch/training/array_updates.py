"""The same update as `PlainUpdate`, with the targets and the loss worked out on arrays by compiled kernels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.nn.mirror import Mirror, Trace
from varq_torch.nn.table_mirror import TableMirror
from varq_torch.support.kernels import compiled
from varq_torch.training.optimizer import Adam
from varq_torch.training.updates import Batch

Descend = Callable[[np.ndarray, float], None]  # moves the weights, given the gradient in a prediction and a step size


class ArrayUpdate(ABC):
    def __init__(self, algorithm: Algorithm, optimizer: Adam, target_rate: float) -> None:
        self._algorithm, self._optimizer, self._target_rate = algorithm, optimizer, target_rate
        self._grid = algorithm.grid.levels.astype(np.float32)
        self.luck = np.zeros(0, np.float32)  # drawn from torch's generator, and not yet used

    def __call__(self, batch: Batch, lr: float) -> float:
        """Gives the loss. If that is not finite, the weights stay as they were."""
        algorithm, steps_left, span = self._algorithm, batch["steps_left"], batch.get("span", 1)
        next_levels, levels = self._levels(), self._levels()
        next_value, prediction, descend = self._evaluate(batch, np.maximum(steps_left - span, 1), next_levels, levels)
        ended = batch["terminated"] if algorithm.q.horizon is None else batch["terminated"] | (steps_left == span)
        if algorithm._interpolate:
            next_value = _between_cells(np.sort(next_value), self._draw(len(next_value)))
        future = algorithm.scale.decode_array(next_value)
        discount = np.where(ended, 0, algorithm.gamma**span).astype(np.float32)
        _back_up(future, batch["reward"], discount, *algorithm.bounds or (-math.inf, math.inf))
        loss, slope = algorithm._cost_on_arrays(prediction, future, discount, self._grid if levels is None else levels)
        if math.isfinite(loss):
            descend(slope, lr)
        return loss

    @abstractmethod
    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """The next observations' values [B, J], and those of the actions taken, with the way to move them."""

    def _levels(self) -> np.ndarray | None:
        """A drawn level in each cell; None for the grid's own."""
        cells = len(self._grid)
        return (np.arange(cells, dtype=np.float32) + self._draw(cells)) / cells if self._algorithm._at_tau else None

    def _draw(self, count: int) -> np.ndarray:
        """Uniform numbers. They are drawn far ahead, since a call to torch costs a twentieth of an update."""
        if len(self.luck) < count:
            self.luck = np.concatenate([self.luck, torch.rand(64 * count).numpy()])
        drawn, self.luck = self.luck[:count], self.luck[count:]
        return drawn


class NetworkUpdate(ArrayUpdate):
    """For the built-in networks, whose backward pass is written out."""

    def __init__(self, algorithm: Algorithm, optimizer: Adam, target_rate: float, mirror: Mirror) -> None:
        super().__init__(algorithm, optimizer, target_rate)
        self._network, self._critic = mirror, Mirror(algorithm.target_q, algorithm.grid.levels)  # type: ignore[arg-type]
        self._step = optimizer.on_arrays(mirror.parameters, self._critic.arrays)

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        network, critic, action, size = self._network, self._critic, batch["action"][:, None], len(next_steps)
        features = network.encode(
            np.concatenate([batch["observation"], batch["next_observation"]]),
            np.concatenate([batch["steps_left"], next_steps]),
        )
        trace: Trace = []
        hidden, head = network.hidden(features, trace), network.head(levels)
        next_actions = self._algorithm._next_actions(network.head().values(hidden[size:]), batch.get("next_mask"))

        def descend(slope: np.ndarray, lr: float) -> None:
            self._step(network.gradients(slope, action, head, trace), lr, self._target_rate)
            network.refresh()
            critic.refresh()

        next_value = critic.head(next_levels).chosen(critic.hidden(features[size:]), next_actions)
        return next_value, head.chosen(hidden[:size], action), descend


class TableUpdate(ArrayUpdate):
    """For a table that is its own critic. It touches only the rows of the batch."""

    def __init__(self, algorithm: Algorithm, optimizer: Adam, mirror: TableMirror) -> None:
        super().__init__(algorithm, optimizer, 1.0)
        self._table, self._steps = mirror, [optimizer.on_rows(weight) for weight in mirror.parameters]

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        table = self._table
        values = table.values(batch["next_observation"], next_steps)
        taken = batch["observation"], batch["steps_left"], batch["action"]

        def descend(slope: np.ndarray, lr: float) -> None:
            for step, (rows, gradients) in zip(self._steps, table.gradients(slope, *taken), strict=True):
                step(rows, gradients, lr)

        next_actions = self._algorithm._next_actions(values, batch.get("next_mask"))
        return _chosen(values, next_actions), table.of_action(*taken), descend


class ModuleUpdate(ArrayUpdate):
    """For any other network in float32 on the CPU. Only its own passes go through torch."""

    def __init__(self, algorithm: Algorithm, optimizer: Adam, target_rate: float) -> None:
        super().__init__(algorithm, optimizer, target_rate)
        algorithm.zero_grad()
        modules = list(algorithm.q.modules())
        usual = all(type(each).train is torch.nn.Module.train and "training" in vars(each) for each in modules)
        self._attributes = [vars(each) for each in modules] if usual else []

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        algorithm, q, critic = self._algorithm, self._algorithm.q, self._algorithm.target_q
        assert critic is not None
        now, later = (algorithm.levels if each is None else torch.from_numpy(each) for each in (levels, next_levels))
        following, steps = torch.from_numpy(batch["next_observation"]), torch.from_numpy(next_steps)
        self._set_training(True)  # only here, so that dropout never reaches a policy
        with torch.no_grad():
            picking, valuing = q(following, algorithm.levels, steps), critic(following, later, steps)
        output = q(torch.from_numpy(batch["observation"]), now, torch.from_numpy(batch["steps_left"])).mT
        self._set_training(False)
        taken = np.arange(len(next_steps)), batch["action"]

        def descend(slope: np.ndarray, lr: float) -> None:
            whole = np.zeros(output.shape, np.float32)
            whole[taken] = slope
            output.backward(torch.from_numpy(whole))
            self._optimizer.step(lr)
            algorithm.update_target(self._target_rate)

        actions = algorithm._next_actions(_array(picking.mT), batch.get("next_mask"))
        return _chosen(_array(valuing.mT), actions), _array(output.detach())[taken], descend

    def _set_training(self, training: bool) -> None:
        """Walking the modules costs as much as a forward pass, so `train` is called only if one has its own."""
        for attributes in self._attributes:
            attributes["training"] = training
        if not self._attributes:
            self._algorithm.q.train(training)


def _array(values: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.float().numpy())


@compiled()
def _chosen(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """[B, J] from `values` [B, actions, J], for an action in each cell [B, J] or for one in all [B, 1]."""
    chosen, stride = np.empty((len(values), values.shape[2]), values.dtype), actions.shape[1] > 1
    for i in range(len(values)):
        for j in range(values.shape[2]):
            chosen[i, j] = values[i, np.uint64(actions[i, j * stride]), j]
    return chosen


@compiled()
def _between_cells(values: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """Each ascending row of `values`, read up to half a cell higher or lower."""
    shifted = values.copy()
    for i in range(len(values)):
        row, result, shift = values[i], shifted[i], luck[i] - np.float32(0.5)
        moved = result[:-1] if shift > 0 else result[1:]
        for j in range(len(moved)):
            moved[j] += shift * (row[j + 1] - row[j])
    return shifted


@compiled()
def _back_up(values: np.ndarray, reward: np.ndarray, discount: np.ndarray, least: float, most: float) -> None:
    """Turn next `values` [B, J], held within their bounds, into returns."""
    low, high = np.float32(least), np.float32(most)
    for i in range(len(values)):
        paid, share = reward[i], discount[i]
        for j in range(values.shape[1]):
            held = low if values[i, j] < low else values[i, j]
            values[i, j] = (high if held > high else held) * share + paid
