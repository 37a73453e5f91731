"""This module mirrors `PlainUpdate` for Algorithms 3 and 4 in a sweep of a `QTable`.

Torch passes over the whole table, whereas these kernels touch only the entries that were drawn. B is the batch, A the
number of actions and J that of cells. K levels τ are drawn for a transition, and K' levels τ' for a next state.
"""

import math

import numpy as np
import torch
from numpy import float32

from varq_torch._kernels import backups
from varq_torch._kernels.base import KernelUpdate
from varq_torch._kernels.losses import quantile_loss_rows
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.config.recipe import LearningConfig
from varq_torch.nn.base import CELL_NUDGE
from varq_torch.nn.table import QTable
from varq_torch.support.kernels import FAST, compiled
from varq_torch.training.optimizer import SGD, LazyAdam
from varq_torch.training.sources.base import Batch
from varq_torch.training.updates import PlainUpdate, transitions_of


class SweepUpdate(KernelUpdate):
    """A sweep update makes the update of `PlainUpdate` on a table, from the same random draws.

    Before the first update, both compute the loss of a table of random numbers. If they differ, the algorithm's source
    has been edited, and torch makes all the updates.
    """

    def __init__(self, algorithm: Algorithm, learning: LearningConfig, optimizer: SGD, plain: PlainUpdate) -> None:
        super().__init__(algorithm, learning, plain, algorithm.modules())
        assert isinstance(algorithm.q, QTable)
        self._q = algorithm.q
        self._optimizer = optimizer
        self._source_edited: bool | None = None  # It is not known until the first update.

    def __call__(self, batch: Batch, lr: float) -> float:
        """Make one update and return its loss. If that is not finite, the weights stay as they were."""
        if self._source_edited or self._must_step_aside():
            return self._update_in_torch(batch, lr)

        batch = self._with_levels(batch)
        rows = self._table_rows(batch)
        cells = _cell_indices(batch["tau"], self._q.quantiles)
        if self._source_edited is None:
            self._source_edited = not self._torch_agrees(batch, rows, cells)
        if self._source_edited:
            return self._update_in_torch(batch, lr)

        loss, slope = self._loss_and_slope(batch, rows, cells)
        if math.isfinite(loss):
            self._descend(rows, cells, slope, lr)
        return loss

    @property
    def _table(self) -> np.ndarray:
        """The embedding's weight [layers·states·A, J], as an array that shares its memory."""
        return self._q.embedding.weight.detach().numpy()

    def _with_levels(self, batch: Batch) -> Batch:
        """Return the batch with the levels that the algorithm would draw, unless it has brought its own."""
        if "tau" in batch:
            return batch
        algorithm = self._algorithm
        next_tau = algorithm._draw_levels(len(batch["next_observation"]), algorithm.next_samples)
        tau = algorithm._draw_levels(len(batch["observation"]), algorithm.samples)
        return {**batch, "tau": tau.numpy(), "next_tau": next_tau.numpy()}

    def _table_rows(self, batch: Batch) -> np.ndarray:
        """Return the table's row [B] for each transition's steps left, state and action."""
        layers = batch["steps_left"] - 1 if "steps_left" in batch else 0
        return (layers * self._q.states + batch["observation"]) * self._q.actions + batch["action"]

    def _targets(self, batch: Batch) -> np.ndarray:
        """Return r + γ·value [B, K'] in the table's units, with ascending rows.

        A sweep lists the next states in the order of the table's rows, so they need no looking up.
        """
        algorithm = self._algorithm
        values = self._table.reshape(-1, self._q.actions, self._q.quantiles)
        mask = batch.get("next_mask")
        if isinstance(algorithm, IQN):  # Allow only its greedy action, which every level then takes.
            mask = backups.greedy_actions(algorithm, values, mask) == np.arange(self._q.actions)
        elif mask is None:
            mask = np.ones(values.shape[:2], bool)
        next_values = _best_values(values, mask, _cell_indices(batch["next_tau"], self._q.quantiles))
        next_values.sort()

        ended = batch["terminated"]
        if "steps_left" in batch:
            ended = ended | (batch["steps_left"] == 1)
        lowest, highest = algorithm.bounds or (-math.inf, math.inf)
        next_returns = backups.decode_values(algorithm.scale, next_values).clip(float32(lowest), float32(highest))
        returns = _add_rewards(next_returns, batch["next_row"], batch["reward"], ended, float32(algorithm.gamma))
        return backups.encode_returns(algorithm.scale, returns)

    def _loss_and_slope(self, batch: Batch, rows: np.ndarray, cells: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean loss, and its gradient [B, K] in the entries at these `rows` [B] and `cells` [B, K]."""
        algorithm = self._algorithm
        prediction = _gather_entries(self._table, rows, cells)
        levels = batch["tau"] if self._learning.levels == "tau" else algorithm.levels.numpy().take(cells)
        kappa = float(algorithm.kappa)
        curvature = kappa if self._learning.loss == "soft" else 0.0
        costs = np.empty_like(prediction)
        slope = np.empty_like(prediction)
        loss = quantile_loss_rows(prediction, self._targets(batch), levels, kappa, curvature, costs, slope)

        if self._learning.levels == "lower":  # In cell 0, the squared distance to the worst return replaces the loss.
            worst_values = backups.encode_returns(algorithm.scale, algorithm.floor.numpy())
            pinned = np.nonzero(cells == 0)
            layers = batch["steps_left"][pinned[0]] - 1 if "steps_left" in batch else 0
            error = prediction[pinned] - worst_values[layers]
            loss += float((error**2 - costs[pinned]).sum()) / costs.size
            slope[pinned] = 2 * error

        slope *= float32(1) / slope.size
        return loss, slope

    def _descend(self, rows: np.ndarray, cells: np.ndarray, slope: np.ndarray, lr: float) -> None:
        """Make the optimiser's step on the entries that were drawn."""
        optimizer = self._optimizer
        if not isinstance(optimizer, LazyAdam):
            _sgd_step(self._table, rows, cells, slope, float32(lr * optimizer.lr_factors[self._q.embedding.weight]))
            return

        means, squares, counts = optimizer.memory  # Each has an entry for each weight, and the table is the first.
        sweep = optimizer.next_sweep(counts[0])
        beta1, beta2 = optimizer.betas
        _lazy_adam_step(
            self._table,
            rows,
            cells,
            slope,
            means[0].numpy(),
            squares[0].numpy(),
            sweep,
            lr,
            beta1,
            beta2,
            optimizer.eps,
        )

    def _torch_agrees(self, batch: Batch, rows: np.ndarray, cells: np.ndarray) -> bool:
        """Return whether torch finds the same loss on a random table. The real one starts with equal values."""
        algorithm = self._algorithm
        low, high = np.divide(algorithm.bounds, algorithm.scale.unit) if algorithm.bounds else (-1, 1)
        margin = 0.1 * (high - low) + 0.1  # Some values pass the bounds, so that clipping is compared too.
        real_table = self._table.copy()
        try:
            self._table[:] = np.random.default_rng(0).uniform(low - margin, high + margin, real_table.shape)
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                torch_losses = algorithm.losses(transitions_of(batch, algorithm))
            kernel_loss, _ = self._loss_and_slope(batch, rows, cells)
        finally:
            self._table[:] = real_table

        if list(torch_losses) != ["loss"]:
            return False
        rounding = 1e-6 * max(abs(low), abs(high))
        return math.isclose(float(torch_losses["loss"]), kernel_loss, rel_tol=1e-4, abs_tol=rounding)


@compiled()
def _cell_indices(tau: np.ndarray, quantiles: int) -> np.ndarray:
    """Return the cell [B, K] in which each level lies, as `nn.base.cell_indices` does."""
    cells = np.empty(tau.shape, np.uint32)
    factor = float32(quantiles * CELL_NUDGE)
    for i in range(len(tau)):
        for k in range(tau.shape[1]):
            cells[i, k] = min(np.int32(tau[i, k] * factor), np.int32(quantiles - 1))
    return cells


@compiled()
def _gather_entries(table: np.ndarray, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the table's entries [B, K] at `rows` [B] and `cells` [B, K], as `QTable.of_action` does."""
    entries = np.empty(cells.shape, table.dtype)
    for i, row in enumerate(rows):
        row_values = table[row]
        for k in range(cells.shape[1]):
            entries[i, k] = row_values[cells[i, k]]
    return entries


@compiled()
def _best_values(values: np.ndarray, mask: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Mirror `functional.var_backup`: return the best of `values` [states, A, J] in `cells` [states, K']."""
    best = np.full(cells.shape, -np.inf, values.dtype)
    for state in range(len(cells)):
        for action in range(values.shape[1]):
            if mask[state, action]:
                action_values = values[state, action]
                for k in range(cells.shape[1]):
                    best[state, k] = max(best[state, k], action_values[cells[state, k]])
    return best


@compiled()
def _add_rewards(
    next_returns: np.ndarray, next_row: np.ndarray, reward: np.ndarray, ended: np.ndarray, gamma: np.float32
) -> np.ndarray:
    """Mirror `Algorithm._target_returns`: return r + γ·value [B, K'], from each state's `next_returns` [states, K']."""
    returns = np.empty((len(reward), next_returns.shape[1]), next_returns.dtype)
    for i in range(len(reward)):
        following = next_returns[next_row[i]]
        for k in range(len(following)):
            returns[i, k] = reward[i] if ended[i] else reward[i] + gamma * following[k]
    return returns


@compiled()
def _sgd_step(table: np.ndarray, rows: np.ndarray, cells: np.ndarray, slope: np.ndarray, lr: np.float32) -> None:
    """Mirror `SGD` on the entries at `rows` [B] and `cells` [B, K], whose gradient is `slope` [B, K]."""
    for i, row in enumerate(rows):
        for k in range(cells.shape[1]):
            table[row, cells[i, k]] -= lr * slope[i, k]


@compiled(fastmath=FAST, error_model="numpy")
def _lazy_adam_step(
    table: np.ndarray,
    rows: np.ndarray,
    cells: np.ndarray,
    slope: np.ndarray,
    first_moments: np.ndarray,
    second_moments: np.ndarray,
    sweep: int,
    lr: float,
    beta1: float,
    beta2: float,
    eps: float,
) -> None:
    """Mirror `LazyAdam` on the entries at `rows` [B] and `cells` [B, K], whose gradient is `slope` [B, K].

    The gradients of a cell that was drawn twice add up. No row may come twice.
    """
    corrected_lr = float32(lr / (1 - beta1**sweep))
    square_correction = float32(1 / (1 - beta2**sweep))
    gradients = np.zeros(table.shape[1], np.float32)
    for i, row in enumerate(rows):
        weights = table[row]
        means = first_moments[row]
        squares = second_moments[row]
        for k in range(cells.shape[1]):
            gradients[cells[i, k]] += slope[i, k]
        for cell in cells[i]:
            gradient = gradients[cell]
            if gradient != 0:
                gradients[cell] = 0  # A cell moves once, and the next row starts from zeros.
                means[cell] += float32(1 - beta1) * (gradient - means[cell])
                squares[cell] = float32(beta2) * squares[cell] + float32(1 - beta2) * gradient * gradient
                weights[cell] -= (
                    corrected_lr * means[cell] / (np.sqrt(squares[cell] * square_correction) + float32(eps))
                )
