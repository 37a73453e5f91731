"""These classes mirror `PlainUpdate` for a built-in algorithm that learns every cell from replayed transitions.

`ArrayUpdate` computes the targets and the loss on arrays. Each subclass supplies the forward and backward passes of one
kind of Q-function. B is the batch, and J the number of cells.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from varq_torch._kernels import backups
from varq_torch._kernels.adam import FastAdam
from varq_torch._kernels.base import KernelUpdate
from varq_torch._kernels.baseline import baseline_values
from varq_torch._kernels.losses import mean_weighted_loss
from varq_torch._kernels.networks import Activations, NetworkMirror
from varq_torch._kernels.proposing import ActorCriticMirror
from varq_torch._kernels.tables import TableMirror
from varq_torch.algorithms import IQN, ActorCritic, ShortfallQ
from varq_torch.algorithms.base import Algorithm
from varq_torch.config.recipe import LearningConfig
from varq_torch.nn import ImplicitQuantile, QFunction, QuantileMLP
from varq_torch.nn.custom import WrapperQ
from varq_torch.training.sources.base import Batch
from varq_torch.training.updates import PlainUpdate

# A function that moves the weights, given the loss's gradient [B, J] in the predictions and the learning rate.
Descend = Callable[[np.ndarray, float], None]

# Random numbers are drawn for so many uses at once, since one call into torch costs a twentieth of an update.
_DRAWS_AHEAD = 64


class ArrayUpdate(KernelUpdate):
    """An array update mirrors `Algorithm.forward` with compiled kernels. Subclasses write `_forward`.

    A level is held as its position: where it would lie if all cells were made equally wide.
    """

    # Training sets the algorithm's `balance` for every Q-function but a table.
    _balances_levels: ClassVar[bool] = True

    def __init__(
        self, algorithm: Algorithm, learning: LearningConfig, plain: PlainUpdate, mirrored_modules: Iterable[nn.Module]
    ) -> None:
        super().__init__(algorithm, learning, plain, mirrored_modules)
        grid = algorithm.grid
        self._grid_levels = grid.levels.astype(np.float32)
        masses = np.ones(grid.cells) if grid.masses is None else grid.cells * grid.masses
        self._masses = masses.astype(np.float32)

    def __call__(self, batch: Batch, lr: float) -> float:
        """Make one update and return its loss. If that is not finite, the weights stay as they were."""
        if self._must_step_aside():
            loss = self._update_in_torch(batch, lr)
            self._drop_caches()
            return loss

        algorithm = self._algorithm
        steps_left = batch["steps_left"]
        span = batch.get("span", 1)
        next_steps_left = np.maximum(steps_left - span, 1)
        next_positions = self._draw_positions()
        positions = self._draw_positions()
        next_value, prediction, descend = self._forward(batch, next_steps_left, next_positions, positions)
        if self._learning.interpolate:
            next_value = backups.between_cells(np.sort(next_value), self._draw(len(next_value)))

        ended = batch["terminated"]
        if algorithm.q.horizon is not None:
            ended = ended | (steps_left == span)
        discount = np.where(ended, 0, algorithm.gamma**span).astype(np.float32)
        reward = batch["reward"]
        bounds = np.full((len(reward), 2), algorithm.bounds or (-math.inf, math.inf), float)
        if baseline := algorithm.q._return_baseline:  # The mirrors' values are less the baseline.
            next_baseline = baseline_values(baseline, batch["next_observation"], next_steps_left)
            reward = reward + discount * next_baseline - baseline_values(baseline, batch["observation"], steps_left)
            bounds -= next_baseline[:, None]
        returns = backups.decode_values(algorithm.scale, next_value)
        backups.add_rewards(returns, reward, discount, bounds)

        loss, slope = self._loss_and_slope(prediction, returns, discount, positions)
        if math.isfinite(loss):
            descend(slope, lr)
        return loss

    @abstractmethod
    def _forward(
        self, batch: Batch, next_steps_left: np.ndarray, next_positions: np.ndarray | None, positions: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """Run the Q-function at the levels of these positions [J], or at the grid's levels for None.

        Returns:
            The backup's next values [B, J], the values [B, J] of the actions taken, and the function that descends a
            gradient in the latter.
        """

    def _drop_caches(self) -> None:
        """Forget whatever was computed from the weights, which have just moved."""

    def _loss_and_slope(
        self, prediction: np.ndarray, returns: np.ndarray, discount: np.ndarray, positions: np.ndarray | None
    ) -> tuple[float, np.ndarray]:
        """Return the mean of `Algorithm._prediction_loss`, and its gradient [B, J] in the predictions."""
        algorithm = self._algorithm
        scale = algorithm.scale
        if isinstance(algorithm, ShortfallQ):
            return backups.shortfall_loss(algorithm, backups.decode_values(scale, prediction), returns, discount)

        target = backups.encode_returns(scale, returns)
        levels = self._levels_at(positions)
        min_variance = algorithm.least_weight if self._balances_levels else 1.0
        kappa = float(algorithm.kappa)
        curvature = kappa if self._learning.loss == "soft" else 0.0
        return mean_weighted_loss(prediction, target, levels, self._masses, min_variance, kappa, curvature)

    def _draw_positions(self) -> np.ndarray | None:
        """Draw a position in each cell [J], or return None if the run learns the grid's own levels."""
        if self._learning.levels != "tau":
            return None
        cells = len(self._grid_levels)
        return (np.arange(cells, dtype=np.float32) + self._draw(cells)) / cells

    def _levels_at(self, positions: np.ndarray | None) -> np.ndarray:
        """Return the levels [J] at these positions, or the grid's own levels for None."""
        if positions is None:
            return self._grid_levels
        grid = self._algorithm.grid
        if not grid.tail:
            return positions
        return np.interp(positions * grid.cells, np.arange(grid.cells + 1), grid.edges).astype(np.float32)

    def _draw(self, count: int) -> np.ndarray:
        """Return so many uniform random numbers from torch's generator."""
        if len(self.unused_draws) < count:
            fresh = torch.rand(_DRAWS_AHEAD * count, dtype=torch.float32).numpy()
            self.unused_draws = np.concatenate([self.unused_draws, fresh])
        drawn = self.unused_draws[:count]
        self.unused_draws = self.unused_draws[count:]
        return drawn


class TableUpdate(ArrayUpdate):
    """This update trains a table that has no target network. It touches only the rows of the batch."""

    _balances_levels = False

    def __init__(
        self,
        algorithm: Algorithm,
        learning: LearningConfig,
        optimizer: FastAdam,
        table: TableMirror,
        plain: PlainUpdate,
    ) -> None:
        super().__init__(algorithm, learning, plain, algorithm.modules())
        self._table = table
        self._steps = [optimizer.make_sparse_step(weight) for weight in table.parameters]

    def _forward(
        self, batch: Batch, next_steps_left: np.ndarray, next_positions: np.ndarray | None, positions: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """Read the table, which has one value for all the levels of a cell."""
        table = self._table
        next_values = table.values(batch["next_observation"], next_steps_left)
        next_actions = backups.greedy_actions(self._algorithm, next_values, batch.get("next_mask"))
        next_value = backups.gather_actions(next_values, next_actions)

        observation = batch["observation"]
        steps_left = batch["steps_left"]
        action = batch["action"]
        prediction = table.action_values(observation, steps_left, action)

        def descend(slope: np.ndarray, lr: float) -> None:
            sparse_gradients = table.gradients(slope, observation, steps_left, action)
            for step, (rows, gradients) in zip(self._steps, sparse_gradients, strict=True):
                step(rows, gradients, lr)

        return next_value, prediction, descend


class NetworkUpdate(ArrayUpdate):
    """This update trains a `QuantileMLP` or an `ImplicitQuantile` with double Q-learning, wholly on arrays."""

    def __init__(
        self,
        algorithm: Algorithm,
        learning: LearningConfig,
        optimizer: FastAdam,
        network: NetworkMirror,
        plain: PlainUpdate,
    ) -> None:
        super().__init__(algorithm, learning, plain, algorithm.modules())
        assert isinstance(algorithm.target_q, QuantileMLP | ImplicitQuantile)
        self._network = network
        self._target = NetworkMirror(algorithm.target_q, algorithm.grid.positions)
        self._step = optimizer.make_dense_step(network.parameters, self._target.arrays)

    def _drop_caches(self) -> None:
        self._network.drop_cache()
        self._target.drop_cache()

    def _forward(
        self, batch: Batch, next_steps_left: np.ndarray, next_positions: np.ndarray | None, positions: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """Run the network on the observations and the next observations in one pass, and the target on the latter."""
        network = self._network
        size = len(next_steps_left)
        features = network.encoder.encode(
            np.concatenate([batch["observation"], batch["next_observation"]]),
            np.concatenate([batch["steps_left"], next_steps_left]),
        )
        activations: list[Activations] = []
        hidden = network.hidden(features, activations)

        online_values = network.head().values(hidden[size:])
        next_actions = backups.greedy_actions(self._algorithm, online_values, batch.get("next_mask"))
        target_hidden = self._target.hidden(features[size:])
        next_value = self._target.head(next_positions).action_values(target_hidden, next_actions)

        action = batch["action"][:, None]
        head = network.head(positions)
        prediction = head.action_values(hidden[:size], action)

        def descend(slope: np.ndarray, lr: float) -> None:
            self._step(network.gradients(slope, action, head, activations), lr, self._learning.target_rate)
            self._drop_caches()

        return next_value, prediction, descend


class ActorCriticUpdate(ArrayUpdate):
    """This update trains the built-in actor and critic, wholly on arrays."""

    _algorithm: ActorCritic

    def __init__(
        self,
        algorithm: ActorCritic,
        learning: LearningConfig,
        optimizer: FastAdam,
        network: ActorCriticMirror,
        plain: PlainUpdate,
    ) -> None:
        super().__init__(algorithm, learning, plain, algorithm.modules())
        self._network = network
        self._target = ActorCriticMirror(algorithm.target_q)
        self._band_shares = algorithm.shares.numpy()
        self._actor_share = algorithm.actor_share
        self._step = optimizer.make_dense_step(network.parameters, self._target.arrays)

    def _forward(
        self, batch: Batch, next_steps_left: np.ndarray, next_positions: np.ndarray | None, positions: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """Run the critic, which has one value for all the levels of a cell. Descending also trains the actor."""
        network = self._network
        next_value = self._next_value(batch, next_steps_left)
        features = network.encoder.encode(batch["observation"], batch["steps_left"])
        critic_pass = network.critic_forward(features, batch["action"][:, None])

        def descend(slope: np.ndarray, lr: float) -> None:
            actor_features = features[: 1 + len(features) // self._actor_share]
            actor_loss, actor_gradients = network.actor_loss(actor_features, self._algorithm, self._target)
            self.metrics["actor_loss"] = actor_loss
            self._step(network.gradients(slope, critic_pass, actor_gradients), lr, self._learning.target_rate)

        return next_value, critic_pass.values[:, 0], descend

    def _next_value(self, batch: Batch, next_steps_left: np.ndarray) -> np.ndarray:
        """Return the backup [B, J] of `ActorCritic.next_value`, or under IQN that of `IQN.next_value`."""
        by_proposal = self._target.values(batch["next_observation"], next_steps_left)
        by_band = by_proposal.reshape(len(by_proposal), -1, *self._band_shares.shape)  # [B, choices, bands, J]
        by_choice = np.einsum("bcaj,aj->bcj", by_band, self._band_shares)
        if by_choice.shape[1] == 1:
            return by_choice[:, 0]

        if isinstance(self._algorithm, IQN):  # It picks by the online network, as in double Q-learning.
            scores = self._network.values(batch["next_observation"], next_steps_left)
        else:
            scores = by_choice
        choices = backups.greedy_actions(self._algorithm, scores, batch.get("next_mask"))
        return backups.gather_actions(by_choice, choices)


class ModuleUpdate(ArrayUpdate):
    """This update trains any other float32 network on the CPU. Only the network's own passes go through torch."""

    def __init__(self, algorithm: Algorithm, learning: LearningConfig, optimizer: FastAdam, plain: PlainUpdate) -> None:
        q = algorithm.q
        super().__init__(algorithm, learning, plain, [algorithm, q])
        self._optimizer = optimizer
        algorithm.zero_grad()

        modules = q.switching_modules() if isinstance(q, WrapperQ) else list(q.modules())
        self._flagged_modules = modules if all(map(_train_only_sets_a_flag, modules)) else []

    def _forward(
        self, batch: Batch, next_steps_left: np.ndarray, next_positions: np.ndarray | None, positions: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Descend]:
        """Run the network and its target in torch, and pick the actions' values on arrays."""
        algorithm = self._algorithm
        assert algorithm.target_q is not None
        levels = self._level_tensor(positions)
        next_levels = self._level_tensor(next_positions)
        next_observation = torch.from_numpy(batch["next_observation"])
        next_steps = torch.from_numpy(next_steps_left)

        self._set_training(True)  # It lasts only for these passes, so that dropout never reaches a policy.
        with _without_baseline(algorithm.q, algorithm.target_q):
            with torch.no_grad():
                online_values = algorithm.q(next_observation, algorithm.levels, next_steps)
                target_values = algorithm.target_q(next_observation, next_levels, next_steps)
            observation = torch.from_numpy(batch["observation"])
            values = algorithm.q(observation, levels, torch.from_numpy(batch["steps_left"])).mT
        self._set_training(False)

        next_actions = backups.greedy_actions(algorithm, _to_array(online_values.mT), batch.get("next_mask"))
        next_value = backups.gather_actions(_to_array(target_values.mT), next_actions)
        rows = np.arange(len(next_steps_left))
        prediction = _to_array(values.detach())[rows, batch["action"]]

        def descend(slope: np.ndarray, lr: float) -> None:
            """Backpropagate the slope through the actions taken, step, and move the target network."""
            gradient = np.zeros(values.shape, np.float32)
            gradient[rows, batch["action"]] = slope
            values.backward(torch.from_numpy(gradient))
            self._optimizer.step(lr)
            algorithm.update_target(self._learning.target_rate)

        return next_value, prediction, descend

    def _level_tensor(self, positions: np.ndarray | None) -> Tensor:
        """Return the levels [J] at these positions as a tensor, or the grid's own levels for None."""
        if positions is None:
            return self._algorithm.levels
        return torch.from_numpy(self._levels_at(positions))

    def _set_training(self, training: bool) -> None:
        """Set the network's mode. `train` costs as much as a forward pass, so where it can this sets only the flags."""
        if not self._flagged_modules:
            self._algorithm.q.train(training)
        for module in self._flagged_modules:
            object.__setattr__(module, "training", training)


@contextmanager
def _without_baseline(*q_functions: QFunction) -> Iterator[None]:
    """Within the block, have these Q-functions give their weights' own values, as a mirror does."""
    baselines = [vars(q).pop("_return_baseline", None) for q in q_functions]
    try:
        yield
    finally:
        for q, baseline in zip(q_functions, baselines, strict=True):
            vars(q)["_return_baseline"] = baseline


def _train_only_sets_a_flag(module: nn.Module) -> bool:
    """Return whether a module's `train` does no more than set the ordinary attribute `training`."""
    return type(module).train in (nn.Module.train, WrapperQ.train) and "training" in vars(module)


def _to_array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.float().numpy())
