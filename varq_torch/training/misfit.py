"""This statistical test finds out whether a warm start's values fit the task that it is now trained on."""

from itertools import product

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.config.constants import WarmStartConstants
from varq_torch.training.sources.base import Batch
from varq_torch.training.storage.checkpoint import State
from varq_torch.training.updates import transitions_of

# This has a row for each transition, in the columns "value", "pulls", "observation" and "action".
Evidence = dict[str, np.ndarray]


class MisfitTest:
    """The test refutes the values if the loss consistently pulls them one way on some group of similar transitions.

    That happens in a task that has changed. The test is made on the first batches, and again whenever the transitions
    that batches are drawn from have doubled. A wrong verdict changes only how training goes on, and never a measured
    result.

    Args:
        constants: The test's sizes and thresholds.
        effective_horizon: The return from a reward of 1 at every step. An error at each step adds up over this
            horizon, so a long one narrows the margin that is tolerated.
    """

    def __init__(self, constants: WarmStartConstants, effective_horizon: float) -> None:
        self.refuted = False
        self._constants = constants
        self._effective_horizon = effective_horizon
        self._transitions_at_last_test = 0.0
        self._evidence: list[Evidence] = []

    def add(self, algorithm: Algorithm, batch: Batch, distinct_transitions: float) -> None:
        """Take in a batch if a test is due, and set `refuted` once that test has enough batches."""
        if distinct_transitions <= 2 * self._transitions_at_last_test:
            return

        mean_span = float(np.mean(batch.get("span", 1)))
        margin = self._constants.margin * (mean_span / self._effective_horizon) ** 0.5
        self._evidence.append(self._evidence_in(algorithm, batch, margin))

        if len(self._evidence) == self._constants.batches:
            self.refuted = self._fraction_refuting(distinct_transitions) >= self._constants.refuting
            self._transitions_at_last_test = distinct_transitions
            self._evidence = []

    def state(self) -> State:
        """Return the test's progress, for a checkpoint."""
        return {"refuted": self.refuted, "looked_at": self._transitions_at_last_test, "evidence": self._evidence}

    def restore(self, state: State) -> None:
        """Continue from what `state` returned. An entry that is missing stays as it is in a new test."""
        self.refuted = state.get("refuted", False)
        self._transitions_at_last_test = state.get("looked_at", 0.0)
        self._evidence = state.get("evidence", [])

    def _evidence_in(self, algorithm: Algorithm, batch: Batch, margin: float) -> Evidence:
        """Return how hard the loss pulls the lower and the upper half of each transition's quantiles up, and down.

        Each pull is taken with the values already moved that way by the `margin`, so that small errors do not count.
        A large batch is thinned out, in its rows and in the columns of its observations and actions.
        """
        with torch.random.fork_rng(devices=[]):
            values, gradients = algorithm.slopes(transitions_of(batch, algorithm), (margin, -margin))
        gradient_when_raised, gradient_when_lowered = gradients

        pulls = []
        for pull in (-gradient_when_raised, gradient_when_lowered):
            for half in np.array_split(pull, 2, axis=1):
                pulls.append(half.sum(axis=1))
        evidence = {"value": values.mean(axis=1), "pulls": np.column_stack(pulls)}

        for name in ("observation", "action"):
            flat = batch[name].reshape(len(values), -1)
            column_stride = 1 + (flat.shape[1] - 1) // self._constants.most_columns
            evidence[name] = flat[:, ::column_stride]

        row_stride = 1 + len(values) // self._constants.most_rows
        return {name: column[::row_stride].copy() for name, column in evidence.items()}

    def _fraction_refuting(self, distinct_transitions: float) -> float:
        """Return the fraction of the transitions that lie in some group whose mean pull is significantly above 0.

        A grouping crosses the bins of the value or of one observation column with the bins of one action column.
        Either of the two may also be left out.
        """
        rows = {}
        for name in self._evidence[0]:
            rows[name] = np.concatenate([evidence[name] for evidence in self._evidence])
        size = len(rows["value"])

        one_bin = np.zeros(size, np.int64)
        state_binnings = [one_bin, _bins(rows["value"])] + [_bins(column) for column in rows["observation"].T]
        action_binnings = [one_bin] + [_bins(column) for column in rows["action"].T]

        # A transition that is drawn twice tells no more than it did once.
        draws_per_transition = 1 + size / distinct_transitions
        refuting = np.zeros(size, bool)
        for state_bins, action_bins in product(state_binnings, action_binnings):
            _, group = np.unique(state_bins * size + action_bins, return_inverse=True)
            for pull in rows["pulls"].T:
                refuting |= self._significant_groups(group, pull, draws_per_transition)[group]
        return float(refuting.mean())

    def _significant_groups(self, group: np.ndarray, pull: np.ndarray, draws_per_transition: float) -> np.ndarray:
        """Return for each group whether it is large enough, and its mean pull is many standard errors above 0."""
        draws = np.bincount(group)
        effective_size = draws / draws_per_transition
        mean = np.bincount(group, pull) / draws
        variance = np.bincount(group, (pull - mean[group]) ** 2) / draws
        standard_error = np.sqrt(variance / effective_size)

        large_enough = effective_size >= self._constants.least_rows
        return large_enough & (mean > self._constants.standard_errors * standard_error)


def _bins(column: np.ndarray) -> np.ndarray:
    """Return the bin of each entry. Every id has a bin of its own, and other numbers are binned by quartile."""
    if column.dtype == np.int64:
        return np.unique(column, return_inverse=True)[1]
    quartiles = np.quantile(column, [0.25, 0.5, 0.75])
    return np.searchsorted(quartiles, column)
