"""Algorithm 3's update of a table in a sweep. Torch passes over the whole table; this touches only what was drawn."""

import math

import numpy as np
import torch

from varq_torch import functional
from varq_torch._kernels import backups
from varq_torch._kernels.base import KernelUpdate
from varq_torch._kernels.losses import quantile_loss_rows
from varq_torch._kernels.watcher.code import CodeWatch
from varq_torch._kernels.watcher.modules import OverrideWatch
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.transitions import Transitions
from varq_torch.config.recipe import Learning
from varq_torch.nn.base import CELL_NUDGE
from varq_torch.nn.scale import ReturnScale
from varq_torch.nn.table import QTable
from varq_torch.support.kernels import FAST, compiled
from varq_torch.training.optimizer import SGD, LazyAdam
from varq_torch.training.updates import Batch, PlainUpdate, transitions_of

_f = np.float32


class SweepUpdate(KernelUpdate):
    """The same update as `PlainUpdate`, from the same draws.

    That one is made instead while some code is patched or hooked. Before the first update, both compute the loss of a
    table of random numbers. If they differ, the source has been edited, and torch makes all the updates.
    """

    def __init__(self, algorithm: Algorithm, learning: Learning, optimizer: SGD, plain: PlainUpdate) -> None:
        q = algorithm.q
        assert isinstance(q, QTable)
        self._algorithm = algorithm
        self._q = q
        self._learning = learning
        self._optimizer = optimizer
        self._plain = plain
        self._code = CodeWatch(functional, ReturnScale, Transitions, *map(type, algorithm.modules()))
        self._patches = OverrideWatch(*algorithm.modules())
        self._edited: bool | None = None  # not known until the first update
        self.luck = plain.luck
        self.metrics: dict[str, float] = {}

    def __call__(self, batch: Batch, lr: float) -> float:
        """Make one update and return its loss. If that is not finite, the weights stay as they were."""
        if self._edited or self._patches.found() or not self._code.unchanged():
            return self._in_torch(batch, lr)
        batch = self._with_levels(batch)
        rows = self._rows(batch["observation"], batch.get("steps_left")) + batch["action"]
        cells = _cells_of(batch["tau"], self._q.quantiles)
        if self._edited is None:
            self._edited = not self._torch_agrees(batch, rows, cells)
        if self._edited:
            return self._in_torch(batch, lr)
        loss, slope = self._loss(batch, rows, cells)
        if math.isfinite(loss):
            self._descend(rows, cells, slope, lr)
        return loss

    def _in_torch(self, batch: Batch, lr: float) -> float:
        loss = self._plain(batch, lr)
        self.metrics = self._plain.metrics
        return loss

    @property
    def _table(self) -> np.ndarray:
        return self._q.embedding.weight.detach().numpy()

    def _torch_agrees(self, batch: Batch, rows: np.ndarray, cells: np.ndarray) -> bool:
        """Return whether torch finds the same loss. The table's own values would not do, since they start equal."""
        algorithm = self._algorithm
        low, high = np.divide(algorithm.bounds, algorithm.scale.unit) if algorithm.bounds else (-1, 1)
        margin = 0.1 * (high - low) + 0.1
        kept = self._table.copy()
        try:
            self._table[:] = np.random.default_rng(0).uniform(low - margin, high + margin, kept.shape)
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                losses = algorithm.losses(transitions_of(batch, algorithm))
            own = self._loss(batch, rows, cells)[0]
        finally:
            self._table[:] = kept
        rounding = 1e-6 * max(abs(low), abs(high))
        return list(losses) == ["loss"] and math.isclose(float(losses["loss"]), own, rel_tol=1e-4, abs_tol=rounding)

    def _with_levels(self, batch: Batch) -> Batch:
        """Return the batch with the levels that the algorithm would draw, unless it has brought its own."""
        if "tau" in batch:
            return batch
        algorithm = self._algorithm
        next_tau = algorithm._draw_levels(len(batch["next_observation"]), algorithm.next_samples)
        tau = algorithm._draw_levels(len(batch["observation"]), algorithm.samples)
        return batch | {"tau": tau.numpy(), "next_tau": next_tau.numpy()}

    def _rows(self, states: np.ndarray, steps_left: np.ndarray | None) -> np.ndarray:
        """Return the table's row for the first action of each state."""
        layers = 0 if steps_left is None else steps_left - 1
        return (layers * self._q.states + states) * self._q.actions

    def _targets(self, batch: Batch) -> np.ndarray:
        """Return r + γ·value [B, K'] in the table's units, with ascending rows.

        A sweep lists the next states in the order of the table's rows, so they need no looking up.
        """
        algorithm = self._algorithm
        values = self._table.reshape(-1, self._q.actions, self._q.quantiles)
        mask = batch.get("next_mask")
        if isinstance(algorithm, IQN):  # only one action is left to choose from
            mask = backups.next_actions(algorithm, values, mask) == np.arange(self._q.actions)
        elif mask is None:
            mask = np.ones(values.shape[:2], bool)
        next_values = _best_values(values, mask, _cells_of(batch["next_tau"], self._q.quantiles))
        next_values.sort()
        ended = batch["terminated"]
        if "steps_left" in batch:
            ended = ended | (batch["steps_left"] == 1)
        low, high = algorithm.bounds or (-math.inf, math.inf)
        future = backups.decoded(algorithm.scale, next_values).clip(_f(low), _f(high))
        returns = _returns(future, batch["next_row"], batch["reward"], ended, _f(algorithm.gamma))
        return backups.encoded(algorithm.scale, returns)

    def _loss(self, batch: Batch, rows: np.ndarray, cells: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean loss, and its gradient [B, K] in the entries that were drawn."""
        algorithm = self._algorithm
        prediction = _entries(self._table, rows, cells)
        levels = batch["tau"] if self._learning.levels == "tau" else algorithm.levels.numpy().take(cells)
        kappa = float(algorithm.kappa)
        curvature = kappa if self._learning.loss == "soft" else 0.0
        costs = np.empty_like(prediction)
        slope = np.empty_like(prediction)
        loss = quantile_loss_rows(prediction, self._targets(batch), levels, kappa, curvature, costs, slope)
        if self._learning.levels == "lower":
            floors = backups.encoded(algorithm.scale, algorithm.floor.numpy())
            pinned = np.nonzero(cells == 0)
            layers = batch["steps_left"][pinned[0]] - 1 if "steps_left" in batch else 0
            error = prediction[pinned] - floors[layers]
            loss += float((error**2 - costs[pinned]).sum()) / costs.size
            slope[pinned] = 2 * error
        slope *= _f(1) / slope.size
        return loss, slope

    def _descend(self, rows: np.ndarray, cells: np.ndarray, slope: np.ndarray, lr: float) -> None:
        optimizer = self._optimizer
        if isinstance(optimizer, LazyAdam):
            first, second = (moments[0].numpy() for moments in optimizer.memory[:2])
            sweep = optimizer.next_sweep(optimizer.memory[2][0])
            _lazy_adam(self._table, rows, cells, slope, first, second, sweep, lr, *optimizer.betas, optimizer.eps)
        else:
            _sgd(self._table, rows, cells, slope, _f(lr * optimizer.lr_factors[self._q.embedding.weight]))


@compiled()
def _cells_of(tau: np.ndarray, quantiles: int) -> np.ndarray:
    cells = np.empty(tau.shape, np.uint32)
    factor = _f(quantiles * CELL_NUDGE)
    for i in range(len(tau)):
        for k in range(tau.shape[1]):
            cells[i, k] = min(np.int32(tau[i, k] * factor), np.int32(quantiles - 1))
    return cells


@compiled()
def _entries(table: np.ndarray, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    entries = np.empty(cells.shape, table.dtype)
    for i, row in enumerate(rows):
        own = table[row]
        for k in range(cells.shape[1]):
            entries[i, k] = own[cells[i, k]]
    return entries


@compiled()
def _best_values(values: np.ndarray, mask: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each state's best value [states, K'] in each of its `cells`, from `values` [states, actions, J]."""
    best = np.full(cells.shape, -np.inf, values.dtype)
    for state in range(len(cells)):
        for action in range(values.shape[1]):
            if mask[state, action]:
                own = values[state, action]
                for k in range(cells.shape[1]):
                    best[state, k] = max(best[state, k], own[cells[state, k]])
    return best


@compiled()
def _returns(
    future: np.ndarray, next_row: np.ndarray, reward: np.ndarray, ended: np.ndarray, gamma: np.float32
) -> np.ndarray:
    returns = np.empty((len(reward), future.shape[1]), future.dtype)
    for i in range(len(reward)):
        own = future[next_row[i]]
        for k in range(len(own)):
            returns[i, k] = reward[i] if ended[i] else reward[i] + gamma * own[k]
    return returns


@compiled()
def _sgd(table: np.ndarray, rows: np.ndarray, cells: np.ndarray, slope: np.ndarray, lr: np.float32) -> None:
    for i, row in enumerate(rows):
        for k in range(cells.shape[1]):
            table[row, cells[i, k]] -= lr * slope[i, k]


@compiled(fastmath=FAST, error_model="numpy")
def _lazy_adam(
    table: np.ndarray,
    rows: np.ndarray,
    cells: np.ndarray,
    slope: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    sweep: int,
    lr: float,
    beta1: float,
    beta2: float,
    eps: float,
) -> None:
    """Step the entries that have a gradient. That of a cell which was drawn twice adds up; no row comes twice."""
    pace = _f(lr / (1 - beta1**sweep))
    steadied = _f(1 / (1 - beta2**sweep))
    gradients = np.zeros(table.shape[1], np.float32)
    for i, row in enumerate(rows):
        weights = table[row]
        means = first[row]
        squares = second[row]
        for k in range(cells.shape[1]):
            gradients[cells[i, k]] += slope[i, k]
        for cell in cells[i]:
            gradient = gradients[cell]
            if gradient != 0:
                gradients[cell] = 0
                means[cell] += _f(1 - beta1) * (gradient - means[cell])
                squares[cell] = _f(beta2) * squares[cell] + _f(1 - beta2) * gradient * gradient
                weights[cell] -= pace * means[cell] / (np.sqrt(squares[cell] * steadied) + _f(eps))
