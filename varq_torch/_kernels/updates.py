"""The same update as `PlainUpdate`, with the targets and the loss worked out on arrays by compiled kernels."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from varq_torch import functional
from varq_torch._kernels import backups
from varq_torch._kernels.adam import FastAdam
from varq_torch._kernels.base import KernelUpdate
from varq_torch._kernels.losses import mean_weighted_loss
from varq_torch._kernels.networks import NetworkMirror, Trace
from varq_torch._kernels.proposing import ActorCriticMirror
from varq_torch._kernels.tables import TableMirror
from varq_torch._kernels.watcher.code import CodeWatch
from varq_torch._kernels.watcher.modules import OverrideWatch
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.algorithms.transitions import Transitions
from varq_torch.config.recipe import Learning
from varq_torch.nn.custom import Holding
from varq_torch.nn.scale import ReturnScale
from varq_torch.training.updates import Batch, PlainUpdate

Descend = Callable[[np.ndarray, float], None]  # moves the weights, given the gradient in a prediction and a step size


class ArrayUpdate(KernelUpdate):
    """Whenever some code has been patched or hooked, the `plain` update is made instead."""

    def __init__(
        self, algorithm: Algorithm, learning: Learning, optimizer: FastAdam, mirror: Any, plain: PlainUpdate
    ) -> None:
        self._algorithm = algorithm
        self._learning = learning
        self._optimizer = optimizer
        self._mirror = mirror
        used = functional, ReturnScale, Transitions, *map(type, algorithm.modules())
        self._plain = plain
        self._code = CodeWatch(*used)
        self.metrics = dict[str, float]()
        self._patches = OverrideWatch(*algorithm.modules() if mirror else (algorithm, algorithm.q))
        grid = algorithm.grid
        self._grid = grid.places.astype(np.float32)
        self._levels_of_cells = grid.levels.astype(np.float32)
        self._masses = np.float32(np.ones(grid.cells) if grid.masses is None else grid.cells * grid.masses)
        self.luck = np.zeros(0, np.float32)  # drawn from torch's generator, and not yet used

    def __call__(self, batch: Batch, lr: float) -> float:
        """Gives the loss. If that is not finite, the weights stay as they were."""
        if self._patches.found() or not self._code.unchanged():
            loss = self._plain(batch, lr)
            self.metrics = self._plain.metrics
            self._moved()
            return loss
        algorithm = self._algorithm
        steps_left = batch["steps_left"]
        span = batch.get("span", 1)
        next_levels = self._levels()
        levels = self._levels()
        next_value, prediction, descend = self._evaluate(batch, np.maximum(steps_left - span, 1), next_levels, levels)
        ended = batch["terminated"] if algorithm.q.horizon is None else batch["terminated"] | (steps_left == span)
        if self._learning.interpolate:
            next_value = backups.between_cells(np.sort(next_value), self._draw(len(next_value)))
        future = backups.decoded(algorithm.scale, next_value)
        scale = algorithm.scale
        kappa = float(algorithm.kappa)
        discount = np.where(ended, 0, algorithm.gamma**span).astype(np.float32)
        backups.add_rewards(future, batch["reward"], discount, *algorithm.bounds or (-math.inf, math.inf))
        if isinstance(algorithm, ShortfallQ):
            loss, slope = backups.shortfall_loss(algorithm, backups.decoded(scale, prediction), future, discount)
        else:
            table = isinstance(self._mirror, TableMirror)
            tau = self._true(levels)
            shape = 1.0 if table else algorithm.least_weight, kappa, kappa * (self._learning.loss == "soft")
            loss, slope = mean_weighted_loss(prediction, backups.encoded(scale, future), tau, self._masses, *shape)
        if math.isfinite(loss):
            descend(slope, lr)
        return loss

    @abstractmethod
    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """The next observations' values [B, J], and those of the actions taken, with the way to move them."""

    def _moved(self) -> None:
        """The weights have moved."""

    def _levels(self) -> np.ndarray | None:
        """A drawn level in each cell; None for the grid's own."""
        cells = len(self._grid)
        return (
            (np.arange(cells, dtype=np.float32) + self._draw(cells)) / cells if self._learning.levels == "tau" else None
        )

    def _true(self, places: np.ndarray | None) -> np.ndarray:
        """The levels at these places among even cells."""
        if places is None or not (grid := self._algorithm.grid).tail:
            return self._levels_of_cells if places is None else places
        return np.interp(places * grid.cells, np.arange(grid.cells + 1), grid.edges).astype(np.float32)

    def _draw(self, count: int) -> np.ndarray:
        """Uniform numbers. They are drawn far ahead, since a call to torch costs a twentieth of an update."""
        if len(self.luck) < count:
            self.luck = np.concatenate([self.luck, torch.rand(64 * count, dtype=torch.float32).numpy()])
        drawn = self.luck[:count]
        self.luck = self.luck[count:]
        return drawn


class NetworkUpdate(ArrayUpdate):
    """For the built-in networks, whose backward pass is written out."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._critic = NetworkMirror(self._algorithm.target_q, self._grid)  # type: ignore[arg-type]
        self._step = self._optimizer.on_arrays(self._mirror.parameters, self._critic.arrays)

    def _moved(self) -> None:
        self._mirror.refresh()
        self._critic.refresh()

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        network = self._mirror
        critic = self._critic
        action = batch["action"][:, None]
        size = len(next_steps)
        features = network.encode(
            np.concatenate([batch["observation"], batch["next_observation"]]),
            np.concatenate([batch["steps_left"], next_steps]),
        )
        trace: Trace = []
        hidden = network.hidden(features, trace)
        head = network.head(levels)
        next_actions = backups.next_actions(
            self._algorithm, network.head().values(hidden[size:]), batch.get("next_mask")
        )

        def descend(slope: np.ndarray, lr: float) -> None:
            self._step(network.gradients(slope, action, head, trace), lr, self._learning.target_rate)
            self._moved()

        next_value = critic.head(next_levels).chosen(critic.hidden(features[size:]), next_actions)
        return next_value, head.chosen(hidden[:size], action), descend


class ActorCriticUpdate(ArrayUpdate):
    """For the built-in actor and critic."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        algorithm: Any = self._algorithm
        self._slow = ActorCriticMirror(algorithm.target_q)
        self._shares = algorithm.shares.numpy()
        self._actor_share = algorithm.actor_share
        self._step = self._optimizer.on_arrays(self._mirror.parameters, self._slow.arrays)

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        pair = self._mirror
        traces = [Trace(), Trace(), Trace()]
        features = pair.encode(batch["observation"], batch["steps_left"])

        def descend(slope: np.ndarray, lr: float) -> None:
            some = features[: 1 + len(features) // self._actor_share]
            self.metrics["actor_loss"], actor = pair.climbing(some, self._algorithm, self._slow)
            self._step(pair.gradients(slope, traces, actor), lr, self._learning.target_rate)

        algorithm = self._algorithm
        later = (batch["next_observation"], next_steps)
        values = self._slow.values(*later)
        values = np.einsum("bcaj,aj->bcj", values.reshape(len(values), -1, *self._shares.shape), self._shares)
        next_value = values[:, 0]
        if values.shape[1] > 1:
            picking = pair.values(*later) if isinstance(algorithm, IQN) else values
            next_value = backups.chosen(values, backups.next_actions(algorithm, picking, batch.get("next_mask")))
        return next_value, pair.critic(features, batch["action"][:, None], traces)[:, 0], descend


class TableUpdate(ArrayUpdate):
    """For a table that is its own critic. It touches only the rows of the batch."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._steps = [self._optimizer.on_rows(weight) for weight in self._mirror.parameters]

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        table = self._mirror
        values = table.values(batch["next_observation"], next_steps)
        taken = batch["observation"], batch["steps_left"], batch["action"]

        def descend(slope: np.ndarray, lr: float) -> None:
            for step, (rows, gradients) in zip(self._steps, table.gradients(slope, *taken), strict=True):
                step(rows, gradients, lr)

        next_actions = backups.next_actions(self._algorithm, values, batch.get("next_mask"))
        return backups.chosen(values, next_actions), table.of_action(*taken), descend


class ModuleUpdate(ArrayUpdate):
    """For any other network in float32 on the CPU. Only its own passes go through torch."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._algorithm.zero_grad()
        q: Any = self._algorithm.q
        modules = q.switching_modules() if isinstance(q, Holding) else list(q.modules())
        plain = all(
            type(each).train in (torch.nn.Module.train, Holding.train) and "training" in vars(each) for each in modules
        )
        self._modules = modules if plain else []

    def _set_training(self, training: bool) -> None:
        """`train` costs as much as a forward pass, so it is called only if some module has its own."""
        for module in self._modules:
            object.__setattr__(module, "training", training)
        if not self._modules:
            self._algorithm.q.train(training)

    def _evaluate(
        self, batch: Batch, next_steps: np.ndarray, next_levels: np.ndarray | None, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        algorithm = self._algorithm
        q = self._algorithm.q
        critic = self._algorithm.target_q
        assert critic is not None
        now, later = (
            algorithm.levels if each is None else torch.from_numpy(self._true(each)) for each in (levels, next_levels)
        )
        following = torch.from_numpy(batch["next_observation"])
        steps = torch.from_numpy(next_steps)
        self._set_training(True)  # only here, so that dropout never reaches a policy
        with torch.no_grad():
            picking = q(following, algorithm.levels, steps)
            valuing = critic(following, later, steps)
        output = q(torch.from_numpy(batch["observation"]), now, torch.from_numpy(batch["steps_left"])).mT
        self._set_training(False)
        taken = np.arange(len(next_steps)), batch["action"]

        def descend(slope: np.ndarray, lr: float) -> None:
            whole = np.zeros(output.shape, np.float32)
            whole[taken] = slope
            output.backward(torch.from_numpy(whole))
            self._optimizer.step(lr)
            algorithm.update_target(self._learning.target_rate)

        actions = backups.next_actions(algorithm, _array(picking.mT), batch.get("next_mask"))
        return backups.chosen(_array(valuing.mT), actions), _array(output.detach())[taken], descend


def _array(values: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.float().numpy())
