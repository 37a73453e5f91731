"""Whether a warm start's batches refute its values, as they do in a task that has changed.

A wrong answer changes only how training goes on, and so never the truth of a figure.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.training.updates import Batch, transitions_of

_BATCHES = 16  # in one look
_MOST_ROWS, _MOST_COLUMNS = 8192, 6  # of a batch, and of its observations or actions
_MARGIN = 0.3  # in the Q-function's units, which are about a quarter of a typical return
_ERRORS = 4.0  # standard errors
_LEAST_ROWS = 8  # in a group
_SHARE = 0.02  # of all rows


@dataclass
class Misfit:
    """Looks at the first batches, and again whenever the transitions that they are drawn from have doubled."""

    refuted: bool = False
    looked_at: float = 0.0  # so many distinct transitions
    evidence: list[Batch] = field(default_factory=list)

    def look(self, algorithm: Algorithm, batch: Batch, distinct: float, worth: float) -> None:
        """`worth` is the effective horizon. An error at each step adds up over it, so a long one narrows the margin."""
        if distinct <= 2 * self.looked_at:
            return
        span = float(np.mean(batch.get("span", 1)))
        self.evidence.append(_evidence(algorithm, batch, _MARGIN * (span / worth) ** 0.5))
        if len(self.evidence) == _BATCHES:
            rows = {name: np.concatenate([each[name] for each in self.evidence]) for name in self.evidence[0]}
            self.refuted, self.looked_at, self.evidence = _share_refuting(rows, distinct) >= _SHARE, distinct, []


def _evidence(algorithm: Algorithm, batch: Batch, margin: float) -> Batch:
    """How hard the loss pulls each transition's lower and upper cells up, and down.

    Each pull is taken with the values already moved that way by the `margin`, so that small errors do not count.
    """
    with torch.random.fork_rng(devices=[]):
        values, (above, below) = algorithm.slopes(transitions_of(batch, algorithm), (margin, -margin))
    pulls = [half.sum(axis=1) for pull in (-above, below) for half in np.array_split(pull, 2, axis=1)]
    rows = {"value": values.mean(axis=1), "pulls": np.column_stack(pulls)}
    for name in ("observation", "action"):
        flat = batch[name].reshape(len(values), -1)
        rows[name] = flat[:, :: 1 + (flat.shape[1] - 1) // _MOST_COLUMNS]
    return {name: each[:: 1 + len(values) // _MOST_ROWS].copy() for name, each in rows.items()}


def _share_refuting(rows: Batch, distinct: float) -> float:
    """The share of the rows that lie in a group of like transitions which is pulled one way, beyond chance."""
    size = len(rows["value"])
    anywhere = np.zeros(size, np.int64)
    places = [anywhere, *map(_bins, (rows["value"], *rows["observation"].T))]
    actions = [anywhere, *map(_bins, rows["action"].T)]
    refuting = np.zeros(size, bool)
    for place, action in product(places, actions):
        group = np.unique(place * size + action, return_inverse=True)[1]
        drawn = np.bincount(group)
        count = drawn / (1 + size / distinct)  # a transition that is drawn twice tells no more
        for pull in rows["pulls"].T:
            mean = np.bincount(group, pull) / drawn
            variance = np.bincount(group, (pull - mean[group]) ** 2) / drawn
            refuting |= ((count >= _LEAST_ROWS) & (mean > _ERRORS * np.sqrt(variance / count)))[group]
    return float(refuting.mean())


def _bins(column: np.ndarray) -> np.ndarray:
    """Ids each by themselves, and numbers by quartile."""
    if column.dtype == np.int64:
        return np.unique(column, return_inverse=True)[1]
    return np.searchsorted(np.quantile(column, [0.25, 0.5, 0.75]), column)
