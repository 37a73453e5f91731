"""Learned quantiles, as the ways to act read them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varq_torch.support.kernels import FAST, compiled


@dataclass(frozen=True)
class Quantiles:
    values: np.ndarray  # [B, actions, J] in the rewards' units, ascending in J
    valid: np.ndarray  # [B, actions]
    offsets: np.ndarray | None = None  # [J], set if the cells are shortfalls and not levels; the values include them

    @cached_property
    def means(self) -> np.ndarray:
        """[B, actions]. So large a shortfall as the top cell's is about the target less the mean."""
        return _means(self.values) if self.offsets is None else self.values[:, :, -1] - self.offsets[-1]

    @cached_property
    def best(self) -> np.ndarray:
        """[B, J]: the best value at each level."""
        return _best(self.values, self.valid)

    @cached_property
    def spread(self) -> np.ndarray:
        """[B], above 0: how far the best values lie apart, from level 1/8 to 7/8 unless the tails are far longer."""
        return _spread(self.best if self.offsets is None else np.sort(self.best - self.offsets))

    def cells(self, targets: np.ndarray) -> np.ndarray:
        """For `targets` [B, K], the lowest cell whose best value reaches each, or else has the top value."""
        return _first_reaching(self.best, np.minimum(targets, self.best[:, -1:]))

    def greedy(self, worth: np.ndarray) -> np.ndarray:
        """[B]: the valid action with the most `worth` [B, actions]."""
        return np.where(self.valid, worth, -np.inf).argmax(axis=1)


@compiled(fastmath=FAST)
def _means(values: np.ndarray) -> np.ndarray:
    means = np.empty(values.shape[:2])
    for i in range(len(values)):
        for action in range(values.shape[1]):
            total = 0.0
            for j in range(values.shape[2]):
                total += values[i, action, j]
            means[i, action] = total / values.shape[2]
    return means


@compiled()
def _spread(best: np.ndarray) -> np.ndarray:
    spread, eighth = np.empty(len(best)), best.shape[1] // 8
    for i, row in enumerate(best):
        spread[i] = max(row[-1 - eighth] - row[eighth], (row[-1] - row[0]) / 4, 1e-6 * abs(row[0]) + 1e-30)
    return spread


@compiled()
def _best(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    best = np.full((len(values), values.shape[2]), -np.inf)
    for i in range(len(values)):
        for action in range(values.shape[1]):
            if valid[i, action]:
                for j in range(values.shape[2]):
                    own, top = values[i, action, j], best[i, j]
                    best[i, j] = own if own > top else top
    return best


@compiled()
def _first_reaching(ladders: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """[B, K]: where each ascending row of `ladders` first reaches each of its `targets`; its end if it never does."""
    places = np.empty(targets.shape, np.int64)
    for i in range(len(targets)):
        for k in range(targets.shape[1]):
            places[i, k] = min(np.searchsorted(ladders[i], targets[i, k]), ladders.shape[1] - 1)
    return places
